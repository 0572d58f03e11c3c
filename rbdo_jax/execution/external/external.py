"""A Python function that JAX cannot trace, as a limit-state function."""

import itertools
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import Executor
from typing import Any

import jax.numpy as jnp
import numpy as np

from rbdo_jax.aliases import Design, Numbers
from rbdo_jax.checks import ModelError, count, positive, require, scalar
from rbdo_jax.execution.external.executors import DaskClient, read_workers
from rbdo_jax.execution.external.job import Job
from rbdo_jax.execution.external.journal import Journal
from rbdo_jax.execution.external.noise import Steps
from rbdo_jax.execution.external.primitive import RUNNERS, Call, solve
from rbdo_jax.execution.external.runner import Runner
from rbdo_jax.execution.external.signature import Signature
from rbdo_jax.model.failure_modes import Modes, as_output
from rbdo_jax.model.user_function import takes_design
from rbdo_jax.results.errors import SolverError, SolverFailure
from rbdo_jax.runtime.atomic_write import Path
from rbdo_jax.runtime.external_scope import Session, SessionNeeded, current_tracing, session_of
from rbdo_kernels.tracing.pytree import is_traced

# A design variable or a constant has no standard deviation, so its steps scale with this share of its size.
_NOMINAL_COV = 0.1
_numbers = itertools.count()


class External:
    """What ``external`` and ``command`` return. Call it with the inputs, alone or inside a JAX function.

    Attributes:
        n_runs: How often the function has been run in this process.
        failures: Each run that failed, with its ``x``, ``design``, ``reason`` and ``error``.
    """

    def __init__(self, runner: Runner, steps: Steps) -> None:
        self._number, self._runner, self._steps = next(_numbers), runner, steps
        RUNNERS[self._number] = runner

    @property
    def n_runs(self) -> int:
        return self._runner.n_runs

    @property
    def failures(self) -> list[SolverFailure]:
        return list(self._runner.failures)

    def table(self) -> tuple[dict[str, np.ndarray], Any]:
        """The finished runs so far, as columns by name and their values: what a surrogate's ``fit`` takes."""
        finished = self._runner.finished.items()
        runs = [(signature, run) for (signature, _), run in finished if np.isfinite(run[1]).all()]
        if len({signature for signature, _ in runs}) != 1:
            raise ModelError("The solver has no finished runs, or has run with different inputs.")
        x, *design = runs[0][0].arguments(np.array([run[0] for _, run in runs]))
        named = {} if not design else design[0] if isinstance(design[0], dict) else {"design": design[0]}
        return named | x, as_output(np.array([run[1] for _, run in runs]), self._runner.modes)

    def __call__(self, x: Mapping[str, Numbers], design: Design = None) -> Any:
        runner, context = self._runner, current_tracing()
        if context and context.ticket is None:
            raise SessionNeeded(runner.knows_modes)
        function = runner.job.function
        assert function is not None
        signature, leaves = Signature.of((x, design) if takes_design(function, design) else (x,))
        runner.meet(signature)
        if not is_traced(leaves):
            ticket = context.ticket if context else None
            session = Session() if ticket is None or is_traced(ticket) else session_of(ticket)
            return self._at_once(session, signature, np.concatenate([np.ravel(leaf) for leaf in leaves]))
        scales = []
        for leaf in leaves:
            own = context.scale_of(leaf) if context else None
            nominal = -jnp.where(leaf == 0, 1.0, _NOMINAL_COV * abs(leaf))
            scales.append(jnp.ravel(nominal if own is None else jnp.where(own > 0, own, nominal)))
        if context:
            context.solvers.append(self)
        (values,) = solve.bind(
            jnp.asarray(context.ticket if context else 0, np.int64),
            jnp.concatenate(scales),
            *(jnp.ravel(leaf).astype(np.float64) for leaf in leaves),
            call=Call(self._number, signature, runner.modes, self._steps),
        )
        return as_output(values, runner.modes)

    def _at_once(self, session: Session, signature: Signature, point: np.ndarray) -> object:
        runner, guess = self._runner, self._runner.modes
        (run,) = runner.run(session, signature, point[None].astype(np.float64), gradients=False, scales=0.0)
        session.learnt_modes |= runner.modes != guess
        if run is None and not session.failures:
            raise ModelError(f"The solver's inputs must be finite, but are {signature.arguments(point)}.")
        if run is None:
            failure = session.failures[-1]
            raise SolverError(f"T{str(failure)[1:]}.", None, [failure]) from failure.error
        return as_output(run[1].copy(), runner.modes)

    def __repr__(self) -> str:
        return f"external({self._runner.job.function!r})"


def external(
    function: Callable[..., object],
    *,
    gradient: Callable[..., object] | bool | None = None,
    noise: float = 0.0,
    modes: Sequence[str] | int | None = None,
    workers: int | None = None,
    executor: Executor | DaskClient | None = None,
    timeout: float | None = None,
    max_failures: int = 0,
    journal: Path | None = None,
    name: str | None = None,
) -> External:
    """A limit-state function that JAX cannot trace, for every analysis and optimiser.

    No point is run twice, and a result's ``n_calls`` is the number of runs that it took. A run that raises or
    times out stops the analysis with ``SolverError``, which names the point. One that gives NaN is reported
    too, and counts as any other NaN value of g. Finished runs are kept, so a second call resumes from them.

    Args:
        function: It takes ``(x)`` or ``(x, design)`` with plain floats and NumPy arrays, and returns a
            number, a dict of modes or a 1-D array.
        gradient: A function of the same arguments, or ``True`` if ``function`` returns ``(value, gradient)``.
            A gradient is a dict by input name, or a pair of dicts for the inputs and the design; for named
            modes, a dict of those. Whatever it leaves out comes from finite differences.
        noise: The solver's scatter from rounding, meshing or tolerances, as a share of the standard deviation
            of g, up to 0.01. It sets the steps of the differences: ``3 √noise`` standard deviations, and at
            least 1e-5. Above 1e-8 they are central. An analysis that meets more noise than this measures it.
        modes: The modes' names, or their number. It is needed only if there are several and the first run is
            under ``jit``, ``vmap`` or ``grad``.
        workers: How many runs go at once, on threads. With ``executor``, the number of its workers, if
            it does not report that itself.
        executor: A ``concurrent.futures`` executor or a Dask ``Client``. With neither, runs take turns.
        timeout: The seconds after which a run counts as failed. Python cannot stop it, so its worker stays
            taken until it ends. ``command`` kills a program.
        max_failures: The runs of one analysis that may raise or time out, and are then treated as NaN.
            None may if NaN is to count as safe.
        journal: The path of an SQLite file that keeps every finished run, so that a study can resume.
        name: What the journal calls the solver; by default the function's name. Change it with the solver.

    Examples:
        >>> import math, rbdo_jax as rb
        >>> solver = rb.external(lambda x: 20 - math.exp(x["load"]))
        >>> result = rb.form(rb.Model({"load": rb.Normal(mean=0, std=1)}, solver))
        >>> round(float(result.beta), 4), int(result.n_calls) == solver.n_runs
        (2.9957, True)
    """
    if not callable(function):
        raise ModelError(f"external takes a function of (x) or (x, design), but was given {function!r}.")
    if not (callable(gradient) or isinstance(gradient, bool | None)):
        raise ModelError(f"gradient must be a function or True, but is {gradient!r}.")
    level = scalar(noise, "noise")
    level = require(level, 0 <= level <= 0.01, "noise must be from 0 to 0.01; above that use active_learning")
    allowed = int(count(max_failures, "max_failures")) if max_failures != 0 else 0
    declared = None if modes is None else _read_modes(modes)
    job = Job(function, gradient or None, read_timeout(timeout))
    pool = read_workers(executor, workers, job)
    book = None if journal is None else Journal(journal, read_name(name, function))
    runner = Runner(job, pool, book, allowed)
    if declared is not None:
        runner.set_modes(declared)
    return External(runner, Steps.for_noise(float(level)))


def _read_modes(modes: object) -> Modes:
    if isinstance(modes, list | tuple) and modes and all(isinstance(name, str) for name in modes):
        return tuple(dict.fromkeys(modes))
    if isinstance(modes, int):
        return int(count(modes, "modes"))
    raise ModelError(f"modes must be a list of names or a number, but is {modes!r}.")


def read_timeout(timeout: object) -> float | None:
    return None if timeout is None else float(positive(scalar(timeout, "timeout"), "timeout"))


def read_name(name: object, function: Callable[..., object]) -> str:
    """What a journal calls the solver."""
    name = getattr(function, "__name__", None) if name is None else name
    if not isinstance(name, str) or name == "<lambda>":
        raise ModelError('A journal records which solver wrote it. Give this one a name, as name="frame v2".')
    return name
