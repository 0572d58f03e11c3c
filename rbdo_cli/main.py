"""The command's entry point: its streams, its errors and its exit status."""

import contextlib
import io
import os
import sys
import traceback
import warnings
from collections.abc import Iterator, Sequence
from typing import BinaryIO

from rbdo_cli import errors
from rbdo_cli.arguments import parser
from rbdo_cli.errors import say

_PACKAGES = {"rbdo_cli", "rbdo_jax", "rbdo_kernels", "jax", "jaxlib", "numpy", "scipy"}
_LIBRARIES = _PACKAGES | sys.stdlib_module_names


@contextlib.contextmanager
def _data_stream() -> Iterator[BinaryIO]:
    """Standard output. Whatever a study prints, or a program that it starts, goes to standard error."""
    sys.stdout.flush()
    with contextlib.ExitStack() as stack:
        try:
            ours, theirs = sys.stdout.fileno(), sys.stderr.fileno()
        except io.UnsupportedOperation:
            data = sys.stdout.buffer
        else:
            data = stack.enter_context(os.fdopen(os.dup(ours), "wb"))
            stack.callback(os.dup2, data.fileno(), ours)
            os.dup2(theirs, ours)
        with contextlib.redirect_stdout(sys.stderr):
            yield data


def _in_users_code(error: BaseException) -> str | None:
    """The innermost place in the traceback that is not in a library."""
    place = None
    for frame, line in traceback.walk_tb(error.__traceback__):
        file, package = frame.f_code.co_filename, frame.f_globals.get("__name__", "").partition(".")[0]
        if (package not in _LIBRARIES or frame.f_globals.get("__study__")) and "site-packages" not in file:
            place = f"{file}, line {line}"
    return place


def _report(error: Exception) -> int:
    """Say what went wrong, and give the exit status."""
    kinds = {kind.__name__ for kind in type(error).__mro__}  # by name, since JAX may not be loaded
    place, message = _in_users_code(error), str(error).strip()
    if "ConvergenceError" in kinds:
        say(message.replace(" Pass throw=False to get the result instead of this error.", ""))
        return errors.NOT_CONVERGED
    if kinds & {"InputError", "ModelError"}:
        say(f"error: {f'{place}: ' if place else ''}{message}")
    elif place:
        say(f"error: {place}: {type(error).__name__}: {message}")
    else:
        say(f"unexpected {type(error).__name__}: {message}\nRun it with --traceback to see where.")
        return 1
    return errors.BAD_INPUT


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command, and give its exit status."""
    for stream in sys.stdout, sys.stderr:
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")  # a console may lack β
    arguments = parser().parse_args(argv)
    try:
        with _data_stream() as data, warnings.catch_warnings():
            warnings.showwarning = lambda message, *_, **__: say(f"warning: {message}")
            from rbdo_cli.commands import run

            return run(arguments, data)
    except KeyboardInterrupt:
        say("interrupted" + "; run it again to resume" * bool(getattr(arguments, "checkpoint", None)))
        return errors.INTERRUPTED
    except BrokenPipeError:
        return errors.BROKEN_PIPE
    except Exception as error:
        if arguments.traceback:
            traceback.print_exc()
        return _report(error)
