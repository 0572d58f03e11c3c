"""A program that reads and writes files, as a limit-state function."""

import os
import reprlib
import shutil
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import Executor
from pathlib import Path, PurePath
from typing import Any, Literal, TypedDict, Unpack

from rbdo_jax.aliases import Design, Numbers
from rbdo_jax.checks import ModelError, choose
from rbdo_jax.execution.external.executors import DaskClient
from rbdo_jax.execution.external.external import External, external, read_name, read_timeout
from rbdo_jax.execution.programs.input_deck import AS_IT_IS, Deck, by_name
from rbdo_jax.execution.programs.process import STDERR, STDOUT
from rbdo_jax.execution.programs.template import Template
from rbdo_jax.model.user_function import positional_parameters
from rbdo_jax.runtime.atomic_write import Path as _Path


class _ExternalOptions(TypedDict, total=False):
    gradient: Callable[..., object] | bool | None
    noise: float
    modes: Sequence[str] | int | None
    workers: int | None
    executor: Executor | DaskClient | None
    max_failures: int
    journal: _Path | None
    name: str | None


class _Command(External):
    def __init__(self, solver: External, deck: Deck) -> None:
        vars(self).update(vars(solver))
        self._deck = deck
        if journal := self._runner.journal:
            journal.agree("input files", deck.digest())

    def __call__(self, x: Mapping[str, Numbers], design: Design = None) -> Any:
        """What neither the program nor ``read`` sees is left out, so that it costs no runs."""
        if not isinstance(x, Mapping):
            return super().__call__(x, design)
        names, reads = self._deck.check(x, design), self._deck.reads
        if not self._runner.job.gradient:  # which may name any input
            x = x if reads > 1 else {name: value for name, value in x.items() if name in names}
        uses_design = reads > 2 or not names.isdisjoint(by_name({}, design))
        return super().__call__(x, design if uses_design else None)

    def __repr__(self) -> str:
        return repr(self._deck)


def command(
    arguments: Sequence[_Path],
    *,
    template: _Path | Sequence[_Path] | Mapping[str, _Path] = (),
    files: _Path | Sequence[_Path] = (),
    output: str | None = None,
    read: Callable[..., object] | None = None,
    timeout: float | None = None,
    folder: _Path | None = None,
    keep: Literal["failed", "all", "none"] = "failed",
    env: Mapping[str, str] | None = None,
    **options: Unpack[_ExternalOptions],
) -> External:
    """A program as a limit-state function. Each run fills in the templates in a new folder, and runs there.

    A placeholder names an input or a design variable: ``{{load}}`` gives all its digits, ``{{load:.12e}}``
    takes a Python format, and ``{{sizes[2]}}`` an element. A run fails if the program ends with a code other
    than 0, leaves no output, or ``read`` raises.

    Args:
        arguments: The program and its arguments, which may hold placeholders. No shell reads them.
        template: The path of an input file with placeholders, or several. Each is written under its own name.
            Or a dict from the name to write to the text itself, or to a ``pathlib.Path``.
        files: Files and folders that are copied as they are, such as a mesh.
        output: The file to read in the run's folder; by default what the program prints. With ``"."``,
            ``read`` gets the folder's ``Path``, for binary results or several files.
        read: A function of ``(text)``, ``(text, x)`` or ``(text, x, design)`` that returns a number, a dict
            of modes or a 1-D array. Without it, the output must hold only numbers.
        timeout: The seconds after which the program and its children are killed, and the run has failed.
        folder: Where the runs' folders are made; by default among the temporary files.
        keep: Which of them stay: ``"failed"``, ``"all"`` or ``"none"``.
        env: Environment variables to add.
        **options: ``workers``, ``executor``, ``journal``, ``name``, ``max_failures``, ``noise``, ``modes``
            and ``gradient``, as for ``external``. A journal is refused once the templates, files or
            arguments have changed.

    Examples:
        >>> import sys, rbdo_jax as rb
        >>> solver = rb.command([sys.executable, "-S", "bar.py"], template={"bar.py": "print(9 - {{load}})"})
        >>> round(float(rb.form(rb.Model({"load": rb.Normal(mean=3, std=2)}, solver)).beta), 4)
        3.0
    """
    env = {} if env is None else env
    if not isinstance(env, Mapping) or not all(isinstance(text, str) for text in (*env, *env.values())):
        raise ModelError(f"env must be a dict of strings by name, but is {reprlib.repr(env)}.")
    templates, copied = _read_templates(template), [_existing(path, "files") for path in _listed(files)]
    words = _read_arguments(arguments, options.get("executor") is None, env)
    if not any(own.names for own in (*words, *templates.values())):
        raise ModelError(
            "No template or argument has a placeholder such as {{load}}, so every run would be the same. "
            "In a dict of templates a str is the text itself; give a file as a pathlib.Path."
        )
    given = [*templates, *(path.name for path in copied), STDOUT, STDERR]
    for name in {name for name in given if given.count(name) > 1}:
        raise ModelError(f"Two files of a run would be called {name!r}. Rename one of them.")
    output = STDOUT if output is None else _inside(output, "output")
    if output in given[:-2] and not any(path.name == output and path.is_dir() for path in copied):
        raise ModelError(f"The output {output!r} is also an input file, and so could pass for an answer.")
    if not (callable(read) or (read is None and output != ".")):
        raise ModelError(f"read must be a function of the output's text or folder, but is {read!r}.")
    choose("keep", keep, dict.fromkeys(("failed", "all", "none")))
    parent = None if folder is None else Path(folder).absolute()
    if parent and (parent.is_file() or any(parent.resolve().is_relative_to(p.resolve()) for p in copied)):
        raise ModelError(f"folder must be a folder outside those in files, but is {str(parent)!r}.")
    reads, seconds = _count_arguments(read), read_timeout(timeout)
    deck = Deck(words, templates, copied, output, read, reads, parent, keep, dict(env), seconds)
    if options.get("journal") is not None and options.get("name") is None:
        options["name"] = read_name(None, read) if read else Path(words[0].text).name
    return _Command(external(deck, **options), deck)


def _listed(paths: object) -> list[object]:
    return list(paths) if isinstance(paths, list | tuple) else [paths]


def _existing(path: object, option: str) -> Path:
    if not isinstance(path, str | os.PathLike) or not os.path.exists(path):
        hint = ' Give a template\'s text as {"name.inp": text}.' * (option == "template")
        raise ModelError(f"In {option}, {reprlib.repr(path)} is not the path of a file that exists.{hint}")
    return Path(os.path.abspath(path))


def _inside(name: object, what: str) -> str:
    path = PurePath(name) if isinstance(name, str | os.PathLike) else None
    if path is None or path.anchor or ".." in path.parts:
        raise ModelError(f"{what} must be a name within the run's own folder, but is {name!r}.")
    return path.as_posix()


def _read_templates(template: object) -> dict[str, Template]:
    if not isinstance(template, Mapping):
        paths = [_existing(path, "template") for path in _listed(template)]
        template = {path.name: path for path in paths}
        if len(template) < len(paths):
            raise ModelError("Two templates have the same name. Give a dict by the names to write.")
    templates = {}
    for name, text in template.items():
        try:
            if not isinstance(text, str):
                text = _existing(text, "template").read_bytes().decode(*AS_IT_IS)
        except OSError as error:
            raise ModelError(f"The template {name!r} cannot be read: {error}.") from error
        templates[_inside(name, "A template's name")] = Template(text, f"The template {name!r}")
    return templates


def _read_arguments(arguments: Sequence[_Path], is_local: bool, env: Mapping[str, str]) -> list[Template]:
    is_list = isinstance(arguments, list | tuple) and len(arguments) > 0
    if not is_list or not all(isinstance(word, str | os.PathLike) for word in arguments):
        raise ModelError(
            'command takes the program and its arguments as a list of strings, as ["ccx", "-i", "beam"], '
            f"since no shell splits them. It was given {reprlib.repr(arguments)}."
        )
    # A run starts in another folder, so paths must not depend on this one.
    program, *rest = (word if isinstance(word, str) else os.path.abspath(word) for word in arguments)
    program = os.path.abspath(program) if os.path.dirname(program) else program
    # An executor's workers may have what this machine lacks.
    if is_local and not shutil.which(program, path=env.get("PATH")):
        raise ModelError(f"The program {program!r} was not found, or cannot be run. Give its full path.")
    return [Template(word, f"The argument {word!r}") for word in (program, *rest)]


def _count_arguments(read: Callable[..., object] | None) -> int:
    required = [p for p in positional_parameters(read) if p.default is p.empty] if read else []
    if len(required) > 3:
        raise ModelError("read must take (text), (text, x) or (text, x, design).")
    return max(len(required), 1)
