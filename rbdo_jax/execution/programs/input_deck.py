"""A program with its input files, as a function of the inputs and the design."""

import hashlib
import os
import re
import shutil
import tempfile
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from rbdo_jax.aliases import Design
from rbdo_jax.checks import ModelError
from rbdo_jax.execution.programs.process import STDERR, STDOUT, run_program
from rbdo_jax.execution.programs.template import Template

# Bytes of any encoding and any line ending pass through unchanged.
AS_IT_IS = "utf-8", "surrogateescape"


def by_name(x: Mapping[str, object], design: Design) -> dict[str, object]:
    """What placeholders can name. A design that is not a dict has the name ``design``."""
    return {**x, **(design if isinstance(design, Mapping) else {} if design is None else {"design": design})}


@dataclass(frozen=True, eq=False)
class Deck:
    """It holds the templates' text, so a worker on another machine needs only the program and ``files``."""

    arguments: list[Template]
    templates: dict[str, Template]
    files: list[Path]
    output: str
    read: Callable[..., object] | None
    reads: int  # how many of (output, x, design) it takes
    folder: Path | None
    keep: str
    env: dict[str, str]
    timeout: float | None

    def __call__(self, x: Mapping[str, object], design: Design = None) -> object:
        if self.folder:
            self.folder.mkdir(parents=True, exist_ok=True)
        folder, stays = Path(tempfile.mkdtemp(prefix="run-", dir=self.folder)), self.keep == "all"
        try:
            return self._run(folder, x, design)
        except Exception as error:
            stays = self.keep != "none"
            timed_out = isinstance(error, TimeoutError)
            is_plain = timed_out or type(error) is RuntimeError
            cause = str(error) if is_plain else f"{type(error).__name__}: {error}"
            message = cause + _last_words(folder) + f"; its files are in {folder}" * stays
            raise (TimeoutError if timed_out else RuntimeError)(message) from error
        finally:
            if not stays:
                shutil.rmtree(folder, ignore_errors=True)

    def _run(self, folder: Path, x: Mapping[str, object], design: Design) -> object:
        values = by_name(x, design)
        for path in self.files:
            (shutil.copytree if path.is_dir() else shutil.copy)(path, folder / path.name)
        for name, template in self.templates.items():
            (folder / name).parent.mkdir(parents=True, exist_ok=True)
            (folder / name).write_bytes(template.filled(values).encode(*AS_IT_IS))
        arguments = [argument.filled(values) for argument in self.arguments]
        program, output = Path(arguments[0]).name, folder / self.output
        if output.is_file():  # it came with a folder of `files`, and would pass for the answer
            output.unlink()
        if code := run_program(arguments, folder, self.env, self.timeout):
            raise RuntimeError(f"{program} ended with " + (f"code {code}" if code > 0 else f"signal {-code}"))
        if not output.exists():
            raise RuntimeError(f"{program} wrote no {self.output}")
        found = output if output.is_dir() else output.read_text("utf-8", "replace")
        return self.read(*(found, x, design)[: self.reads]) if self.read else _numbers(str(found))

    def digest(self) -> str:
        """A digest of the templates, files and arguments, but not of their locations."""
        parts: list[object] = [(name, own.text) for name, own in sorted(self.templates.items())]
        for path in sorted(self.files, key=lambda path: path.name):
            inside = sorted(path.rglob("*")) if path.is_dir() else [path]
            parts += [(p.relative_to(path.parent).as_posix(), _digest_of(p)) for p in inside if p.is_file()]
        words = [argument.text for argument in self.arguments[1:]]
        parts += [os.path.basename(word) if os.path.isabs(word) else word for word in words]
        return hashlib.sha256(ascii(parts).encode()).hexdigest()[:16]

    def check(self, x: Mapping[str, object], design: Design) -> set[str]:
        """The names that the placeholders use, all of which must be there."""
        templates = [*self.arguments, *self.templates.values()]
        for template in templates:
            template.check(by_name(x, design))
        names = set().union(*(template.names for template in templates))
        for name in names & x.keys() & by_name({}, design).keys():
            raise ModelError(
                f"The placeholder {name!r} could be the input or the design variable. Rename one of them."
            )
        return names

    def __repr__(self) -> str:
        return f"command({[argument.text for argument in self.arguments]!r})"


def _digest_of(path: Path) -> str:
    with open(path, "rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def _numbers(text: str) -> float | np.ndarray:
    """Guessing which number of a report is meant could give a wrong answer, so there may be nothing else."""
    try:
        numbers = [float(re.sub("[dD]", "e", word)) for word in text.split()]
    except ValueError:
        numbers = []
    if not numbers:
        raise RuntimeError(
            f"the output is {text.strip()[:60]!r}, not only numbers; give read=, a function of that text"
        )
    return numbers[0] if len(numbers) == 1 else np.array(numbers)


def _last_words(folder: Path) -> str:
    for path in (folder / STDERR, folder / STDOUT):
        if path.is_file():
            with open(path, "rb") as file:
                file.seek(max(path.stat().st_size - 400, 0))
                if words := file.read().decode(errors="replace").split():
                    return f"; it last printed {' '.join(words)!r}"
    return ""
