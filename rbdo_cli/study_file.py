"""The user's study file, and the values given for it on the command line."""

import contextlib
import json
import sys
import types
from pathlib import Path

import numpy as np

import rbdo_jax as rb
from rbdo_cli.errors import InputError


def read_study(path: str) -> tuple[rb.Model, rb.DesignProblem | None]:
    """Run the file as a module, and take its ``model`` and ``problem``."""
    file = Path(path)
    try:
        code = compile(file.read_bytes(), path, "exec")
    except OSError as error:
        raise InputError(f"Cannot read the study {path!r}: {error.strerror}.") from None
    except (SyntaxError, ValueError) as error:
        raise InputError(f"The study {path!r} is not valid Python: {error}.") from None
    # Under its own name, the workers of a process pool can import its solver.
    is_free = file.stem.isidentifier() and file.stem not in {*sys.modules, *sys.stdlib_module_names}
    module = types.ModuleType(file.stem if is_free else "rbdo_study")
    vars(module).update(__file__=path, __study__=True)
    sys.modules[module.__name__] = module
    sys.path.append(str(file.resolve().parent))
    try:
        exec(code, vars(module))
    except SystemExit as error:
        raise InputError(f"The study {path!r} ended the program: {error.code!r}.") from None
    problem = getattr(module, "problem", None)
    problem = problem if isinstance(problem, rb.DesignProblem) else None
    model = getattr(module, "model", None)
    if isinstance(model, rb.Model):
        return model, problem
    if problem is None:
        raise InputError(f"{path!r} must define model = rb.Model(...) or problem = rb.DesignProblem(...).")
    return problem.model, problem


def read_pairs(pairs: list[str], flag: str) -> dict[str, object]:
    """Values are numbers, JSON, or else text."""
    values: dict[str, object] = {}
    for pair in pairs:
        name, equals, text = (part.strip() for part in pair.partition("="))
        if not (name and equals and text):
            raise InputError(f"{flag} takes NAME=VALUE with no spaces, but got {pair!r}.")
        if name in values:
            raise InputError(f"{flag} gives {name!r} twice.")
        values[name] = _value(text)
    return values


def _value(text: str) -> object:
    for read in json.loads, float, lambda word: {"True": True, "False": False, "None": None}[word]:
        with contextlib.suppress(KeyError, ValueError, RecursionError):
            return read(text)
    return text


def read_design(pairs: list[str], flag: str) -> dict[str, np.ndarray | float]:
    """Finite numbers, or arrays of them."""
    design: dict[str, np.ndarray | float] = {}
    for name, value in read_pairs(pairs, flag).items():
        try:
            design[name] = np.asarray(None if isinstance(value, str | bool) else value, float)[()]
        except (TypeError, ValueError, OverflowError):
            design[name] = np.nan
        if not np.isfinite(design[name]).all():
            raise InputError(f"{flag}: {name} must be a number (2.5) or a list ([1,2]), not {value!r}.")
    return design
