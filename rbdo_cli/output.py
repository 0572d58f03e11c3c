"""Where results go, and in what form."""

import contextlib
import importlib.util
import json
import math
import os
import sys
from argparse import Namespace
from collections.abc import Callable
from typing import BinaryIO

import rbdo_jax as rb
from rbdo_cli.errors import InputError, say
from rbdo_cli.tables.writing import Named, side_by_side, write_csv
from rbdo_jax.results.result import Result
from rbdo_jax.runtime.atomic_write import replacing

Draw = Callable[..., object]  # it takes ``ax``
_PICTURES = ".png", ".svg", ".pdf", ".jpg", ".jpeg"


def check_files(arguments: Namespace) -> None:
    """Refuse, before the work, a file that cannot be written or would replace another."""
    taken: dict[str, str] = {}
    for name in "study", "designs", "output", "plot", "save", "checkpoint":
        path = getattr(arguments, name, None)
        if path is None or (path == "-" and name in ("designs", "output")):
            continue
        real = os.path.realpath(path)
        if taken.setdefault(real, name) != name:
            raise InputError(f"{path!r} is both the {taken[real]} and the --{name} file. Give another name.")
        is_writable = not os.path.isdir(real) and os.access(os.path.dirname(real), os.W_OK)
        if name not in ("study", "designs") and not is_writable:
            raise InputError(f"Cannot write {path!r}: it is a folder, or its folder is missing or read-only.")
    if str(arguments.output).lower().endswith((".xlsx", ".xls")):
        raise InputError("The output is CSV, which spreadsheets open. Give it a name that ends in .csv.")
    if arguments.plot and not arguments.plot.lower().endswith(_PICTURES):
        raise InputError(f"--plot needs a name that ends in one of {', '.join(_PICTURES)}.")
    if arguments.plot and not importlib.util.find_spec("matplotlib"):
        raise InputError("--plot needs matplotlib. Install it with: pip install matplotlib")


def _strict(value: object) -> object:
    """JSON has no NaN and no infinity."""
    if isinstance(value, dict):
        return {str(key): _strict(item) for key, item in value.items()}
    if isinstance(value, list):
        return [*map(_strict, value)]
    if isinstance(value, float) and not math.isfinite(value):
        return None if math.isnan(value) else str(value)
    return value


def _columns(arguments: Namespace, result: Result, table: Named | None) -> Named:
    labels, own = result._columns()
    if table is not None and not arguments.all_columns:
        own = {name: column for name, column in own.items() if name.isidentifier()}
    return side_by_side(table or ([("name", labels)] if labels else []), [*own.items()])


def _destination(path: str | None, data: BinaryIO) -> contextlib.AbstractContextManager[BinaryIO]:
    if path is None or path in ("-", "/dev/stdout"):
        return contextlib.nullcontext(data)
    return open(path, "wb") if os.path.exists(path) and not os.path.isfile(path) else replacing(path)


def write(arguments: Namespace, data: BinaryIO, result: Result, table: Named | None) -> None:
    """A table or a file gets CSV, and a single result text, unless JSON was asked for."""
    is_front = isinstance(result, rb.ParetoResult)
    with _destination(arguments.output, data) as file:
        if arguments.json or str(arguments.output).lower().endswith(".json"):
            given = {} if table is None else {"designs": {n: [*c] for n, c in side_by_side(table, [])}}
            file.write(json.dumps(_strict(given | result.to_dict()), allow_nan=False).encode() + b"\n")
        elif arguments.output or table is not None or is_front:
            write_csv(file, _columns(arguments, result, table))
        else:
            file.write(f"{result}\n".encode(sys.stderr.encoding or "utf-8", "backslashreplace"))
    data.flush()
    if is_front or (arguments.output and table is None):
        say(result)
    if arguments.save:
        rb.save(result, arguments.save)


def write_plot(path: str, draw: Draw) -> None:
    """Draw into a file. This needs no screen."""
    from matplotlib.figure import Figure

    figure = Figure(layout="constrained")
    draw(ax=figure.subplots())
    with replacing(path) as file:
        figure.savefig(file, format=path.rpartition(".")[2].lower(), dpi=150)
