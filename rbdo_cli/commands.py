"""What each command does."""

import contextlib
import inspect
import sys
from argparse import Namespace
from collections.abc import Callable, Mapping
from functools import partial
from typing import TYPE_CHECKING, Any, BinaryIO

import numpy as np

import rbdo_jax as rb
from rbdo_cli import errors, output
from rbdo_cli.arguments import SAMPLERS
from rbdo_cli.errors import InputError, say
from rbdo_cli.study_file import read_design, read_pairs, read_study
from rbdo_cli.tables.designs import Wanted, read_designs
from rbdo_cli.tables.sources import open_table
from rbdo_cli.tables.writing import Named
from rbdo_jax.aliases import Design
from rbdo_jax.checks import unknown_name
from rbdo_jax.design.problem.problem import objective_count
from rbdo_jax.evaluation.standard_space import bind
from rbdo_jax.model.design_usage import names_read
from rbdo_jax.results.result import R, Result
from rbdo_jax.runtime.external_scope import SessionNeeded

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_FLAGS = "key", "n", "target_cov", "max_calls", "checkpoint"
_NOT_OPTIONS = {"model", "design", "problem", "start", "method", "throw", "devices", "analysis"}
# A sampler's plot of convergence runs it again with these shares of its calls, a third more in all.
_SHARES = 1 / 256, 1 / 64, 1 / 16, 1 / 4


def run(arguments: Namespace, data: BinaryIO) -> int:
    """Do the work, write its results, and give the exit status."""
    output.check_files(arguments)
    return {"analyze": _analyze, "sweep": _sweep, "optimize": _optimize}[arguments.command](arguments, data)


def _options(arguments: Namespace, method: Callable[..., Result], but: str = "") -> dict[str, Any]:
    flags = {name: getattr(arguments, name, None) for name in _FLAGS if name != but}
    options = read_pairs(arguments.option, "--option") | {n: v for n, v in flags.items() if v is not None}
    parameters = {n: p for n, p in inspect.signature(method).parameters.items() if n not in _NOT_OPTIONS}
    if "key" not in parameters:  # scripts give one seed to every method
        options.pop("key", None)
    for name in options.keys() - parameters.keys():
        raise InputError(f"{method.__name__}: {unknown_name(name, parameters, 'option')}")
    for name in [n for n, p in parameters.items() if p.default is p.empty and n not in options]:
        raise InputError(f"{method.__name__} needs --option {name}=VALUE.")
    return options


def _model(arguments: Namespace) -> tuple[rb.Model, list[str]]:
    """The model, and the design variables that its problem names."""
    model, problem = read_study(arguments.study)
    return model if arguments.mode is None else model.mode(arguments.mode), [*getattr(problem, "bounds", ())]


def _method(name: str, model: rb.Model, design: Design) -> Callable[..., Any]:
    """FORM of a model with several modes is that of the system."""
    with contextlib.suppress(SessionNeeded):  # an external solver's modes are not known before it runs
        if name == "form" and len(bind(model, design).layout.modes) > 1:
            return rb.system_form
    return getattr(rb, name)


def _check_design(model: rb.Model, named: list[str], given: Mapping[str, object], complete: bool) -> None:
    reads = names_read(model, given)
    known = dict.fromkeys(reads.all + named)
    for name in [name for name in given if reads.complete and name not in known]:
        raise InputError(f"--design: {unknown_name(name, known, 'design variable')}")
    if complete and (missing := [name for name in reads.required if name not in given]):
        pairs = " ".join(f"{name}=VALUE" for name in missing)
        raise InputError(f"The model needs a design. Add --design {pairs}")


def _solved(method: Callable[..., R], /, *args: object, **options: object) -> R:
    """The result, even if it did not converge."""
    try:
        return method(*args, **options)
    except rb.ConvergenceError as error:
        if error.result is None:
            raise
        say(str(error).partition(" Pass throw=False")[0].removesuffix("\n."))
        return error.result


def _finish(
    arguments: Namespace, data: BinaryIO, result: Result, draw: output.Draw, table: Named | None = None
) -> int:
    converged = bool(np.all(result.converged))
    output.write(arguments, data, result, table)
    try:
        if arguments.plot:
            output.write_plot(arguments.plot, draw)
    except rb.ModelError as error:
        if converged:
            raise InputError(f"--plot: {error}") from None
        say(f"there is no plot: {error}")
    return errors.DONE if converged else errors.NOT_CONVERGED


def _analyze(arguments: Namespace, data: BinaryIO) -> int:
    given, (model, named) = read_design(arguments.design, "--design"), _model(arguments)
    _check_design(model, named, given, complete=True)
    design = given or ({} if names_read(model, ()).optional else None)
    method = _method(arguments.method, model, design)
    options = _options(arguments, method)
    result = _solved(method, model, design, **options)
    again = partial(method, model, design, **options | {"checkpoint": None, "throw": False})
    draw = partial(_draw_analysis, method.__name__, model, design, result, again)
    return _finish(arguments, data, result, draw)


def _draw_analysis(
    name: str, model: rb.Model, design: Design, result: Any, again: Callable[..., Result], *, ax: "Axes"
) -> None:
    if name == "active_learning":
        rb.plot.convergence(result, ax=ax)
    elif name in SAMPLERS:
        cov = float(np.nan_to_num(result.cov, nan=0.1, posinf=0.1))
        shorter = []
        for share in _SHARES:
            most = 4 * max(int(share * result.n_calls), 1000)
            shorter.append(again(n=None, target_cov=cov / share**0.5, max_calls=most))
        rb.plot.convergence([*(one for one in shorter if one.n_calls < result.n_calls), result], ax=ax)
    elif name in ("form", "sorm", "system_form"):
        rb.plot.importance(result, ax=ax)
    elif name == "design_points":
        rb.plot.limit_state(model, design, ax=ax)
    elif name == "analyze":
        rb.plot.evidence(result, ax=ax)
    else:
        rb.plot.importance(_method("form", model, design)(model, design, throw=False), ax=ax)


def _sweep(arguments: Namespace, data: BinaryIO) -> int:
    fixed = read_design(arguments.design, "--design")
    piped = sys.stdin.buffer if arguments.designs == "-" else None
    sheets = open_table(arguments.designs, piped, arguments.encoding, arguments.sheet, say)
    model, named = _model(arguments)
    _check_design(model, named, fixed, complete=False)

    def wanted(present: list[str]) -> Wanted:
        reads = names_read(model, [*present, *fixed])
        required = reads.required if reads.complete else [*dict.fromkeys(reads.required + named)]
        required = [name for name in required if name not in fixed]
        return Wanted(required, [*reads.optional, *fixed], reads.complete or bool(named))

    table = read_designs(sheets, wanted, arguments.decimal, say, arguments.all_rows)
    for name in fixed.keys() & table.designs.keys():
        raise InputError(f"{name!r} is both a column of the table and in --design. Leave one out.")
    constant = {n: np.broadcast_to(v, (len(table.rows), *np.shape(v))) for n, v in fixed.items()}
    designs = table.designs | constant
    method = _method(arguments.method, model, {name: column[0] for name, column in designs.items()})
    options = _options(arguments, method, but="checkpoint")
    if arguments.plot and sum(np.ptp(column) > 0 for column in table.designs.values()) not in (1, 2):
        raise InputError("--plot draws β over one or two design variables, so just those may vary.")
    result = rb.sweep(method, model, designs, checkpoint=arguments.checkpoint, **options)
    if len(failed := np.flatnonzero(~np.asarray(result.converged))):
        say(
            f"{len(failed):,} of {len(table.rows):,} designs did not converge. The first is in row "
            f"{table.rows[failed[0]]:,}: {result.status[int(failed[0])]}."
        )
    return _finish(arguments, data, result, partial(rb.plot.beta_map, table.designs, result), table.columns)


def _optimize(arguments: Namespace, data: BinaryIO) -> int:
    start, (_, problem) = read_design(arguments.start, "--start"), read_study(arguments.study)
    if problem is None:
        raise InputError(f"To optimise, {arguments.study!r} must define problem = rb.DesignProblem(...).")
    if objective_count(problem) > 1:
        if start:
            raise InputError("The search for a Pareto front covers all the bounds, so it takes no --start.")
        front = _solved(rb.pareto, problem, method=arguments.method, **_options(arguments, rb.pareto))
        return _finish(arguments, data, front, partial(rb.plot.pareto, front))
    options = _options(arguments, rb.optimize)
    result = _solved(rb.optimize, problem, start or None, method=arguments.method, **options)
    return _finish(arguments, data, result, partial(rb.plot.history, result))
