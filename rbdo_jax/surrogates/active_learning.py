"""Active learning: ``Pf ≈ P[μ(X) <= 0]``, where μ is the mean of a Gaussian process that gains runs until
the uncertainty in that probability is small (after Echard et al., 2011)."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from rbdo_jax.aliases import Design, KeyLike, NanOption
from rbdo_jax.checks import ModelError, count, positive, require, scalar
from rbdo_jax.evaluation.keys import read_key
from rbdo_jax.evaluation.standard_space import bind, diagnose
from rbdo_jax.evaluation.system_margin import read_nan_rule
from rbdo_jax.model.failure_modes import as_output
from rbdo_jax.model.model import Model
from rbdo_jax.results.errors import deliver
from rbdo_jax.results.result import Result
from rbdo_jax.results.status import Code, Status
from rbdo_jax.runtime import progress
from rbdo_jax.runtime.entry_point import entry_point
from rbdo_jax.sampling.automatic.analyze import AnalyzeResult, analyze
from rbdo_jax.surrogates.experiment import modes_of, random_columns, require_host, run_at
from rbdo_jax.surrogates.gaussian_process import GaussianProcess
from rbdo_jax.surrogates.gp_updating import MOST_INPUTS, Learner, read_budget
from rbdo_jax.surrogates.learning_function import Doubt, Survey, initial_points
from rbdo_jax.surrogates.training_data import by_column
from rbdo_kernels.backend.control_flow import special

_MOST_BATCH = 128  # half the number of candidates from which a batch is chosen
# The shares of target_cov that the surrogate and its sampling may take. Their squares sum to under 1.
_SURROGATE_SHARE, _SAMPLING_SHARE = 0.9, 0.35
# If the final Pf is this many times the one that guided the runs, it comes from a region they left out.
_UNSEEN = 2.5
# Every so many runs, one is a scout: it looks for a failure region that the process does not predict.
_SCOUT_EVERY = 6
# Before the end come at least 2 such runs. With few inputs they go on until no gap in u is wider than 1.5.
_LAST_SCOUTS, _MOST_LAST_SCOUTS, _FEW_INPUTS, _HARMLESS_GAP = 2, 16, 3, 1.5

_History = list[tuple[int, Doubt]]  # the calls so far, and the bounds on Pf, after each batch


class ActiveLearningResult(Result):
    """What ``active_learning`` returns.

    Attributes:
        pf: The failure probability of the surrogate.
        beta: ``-Φ⁻¹(pf)``.
        cov: The coefficient of variation of ``pf``, from the surrogate's uncertainty and from sampling it.
        ci: The 95% interval, with both. It is kept if the run did not converge, and is then only a guide.
        surrogate_cov: The surrogate's part of ``cov``.
        surrogate: The ``GaussianProcess``, accurate near the failure surface; ``None`` after an early NaN.
        runs: The points that were run, as a column for each random input.
        values: g at those.
        history: ``"n_calls"``, and a rough ``"pf"`` with its ``"low"`` and ``"high"`` ends, after each batch.
    """

    _title = "Active learning"
    _summary = ("pf", "ci", "beta", "cov", "surrogate_cov")
    _not_in_rows = ("runs", "values", "history")

    pf: np.float64
    beta: np.float64
    cov: np.float64
    ci: tuple[np.float64, np.float64]
    surrogate_cov: np.float64
    surrogate: GaussianProcess | None
    runs: dict[str, np.ndarray]
    values: Any
    history: dict[str, np.ndarray]
    _undefined: dict[str, np.ndarray] | None

    def _failure_details(self) -> str:
        if self._undefined:
            return f" (g is NaN at x = { {name: value.tolist() for name, value in self._undefined.items()} })"
        return f" (after {int(self.n_calls):,} calls, ci is {self.ci[0]:.3g} to {self.ci[1]:.3g})"


@entry_point
def active_learning(
    model: Model,
    design: Design = None,
    *,
    key: KeyLike = 0,
    target_cov: float = 0.03,
    max_calls: int | None = None,
    batch_size: int = 1,
    gradients: bool = False,
    nan: NanOption = None,
    throw: bool = True,
) -> ActiveLearningResult:
    """The failure probability of a costly limit state, from some tens of calls to it.

    Each mode gets a Gaussian process. Each new run is the one that most reduces the uncertainty in Pf, among
    points that subset simulation finds on the process, so rare events cost little more. Some runs go where
    nothing has been run, to look for other failure regions. ``analyze`` then samples the process.

    It suits limit states that are smooth or have a few kinks, with up to about ten inputs that matter; it
    takes 100. A small failure region of which no run gives a sign can be missed. Call it outside ``jit``.

    Args:
        model: The model.
        design: The values that the model's functions receive.
        key: An int or a JAX key.
        target_cov: The coefficient of variation of ``pf`` to reach, the surrogate's part included.
        max_calls: The most calls; 300 by default. Values and derivatives together may number 5,000.
        batch_size: The runs that are chosen together, for a solver that runs in parallel; up to 128.
        gradients: Whether to learn from the gradient of g too. It is nearly free from autodiff or an adjoint
            solver, but not worth the calls that finite differences take.
        nan: Count a run that gives NaN as ``"fail"`` or ``"safe"``. By default it ends the analysis.
        throw: Whether an unconverged run raises ``ConvergenceError``.

    Examples:
        >>> import rbdo_jax as rb
        >>> model = rb.Model({"load": rb.Normal(mean=4, std=2)}, lambda x: 8 - x["load"])
        >>> round(float(rb.active_learning(model).beta), 1)
        2.0
    """
    require_host("active_learning")
    bound, words, gradients = bind(model, design), np.asarray(read_key(key)), bool(gradients)
    size, target = bound.layout.dimension, float(positive(scalar(target_cov, "target_cov"), "target_cov"))
    if size > MOST_INPUTS:
        raise ModelError(f"active_learning takes at most {MOST_INPUTS} random elements, not {size:,}.")
    most, asked = read_budget(max_calls, 1 + size * gradients), count(batch_size, "batch_size")
    batch = int(require(asked, asked <= _MOST_BATCH, f"batch_size must be at most {_MOST_BATCH}"))
    learner = Learner(random_columns(bound.layout), modes_of(bound.layout), read_nan_rule(nan))
    random = np.random.default_rng(words)

    def run(u: np.ndarray) -> None:
        *runs, valid = jax.device_get(run_at(bound, u, gradients=gradients))
        if not valid:
            diagnose(model, design)
            raise ModelError(f"active_learning: {Status(np.int64(Code.INVALID_MODEL))}.")
        learner.add(u, *runs)

    progress.show("calls", 0)
    opening = 6 if gradients else max(10, min(2 * size, size + 10))
    run(initial_points(random, min(-(-opening // batch) * batch, most), size))
    code, history = _learn(learner, run, lambda: Survey(learner, model, design, random), target, batch, most)
    final = None
    if code != Code.NAN_SAMPLES:
        precision = _SAMPLING_SHARE * target if code == Code.CONVERGED else max(target, 0.05)
        surrogate = learner.stand_in(model)
        final = analyze(surrogate, design, key=words, target_cov=precision, max_calls=2e7, throw=False)
    result = _report(learner, code, history, final, gradients)
    return deliver(result, "active_learning", throw, lambda: None)


def _learn(
    learner: Learner,
    run: Callable[[np.ndarray], None],
    survey: Callable[[], Survey],
    target: float,
    batch: int,
    most: int,
) -> tuple[Code, _History]:
    history: _History = []
    last_scouts = 0
    while learner.undefined is None:
        seen, done = survey(), len(learner)
        history.append((done, seen.doubt))
        progress.show("calls", done, note=functools.partial(progress.estimate, seen.doubt.pf, seen.doubt.cov))
        settled = seen.doubt.cov <= _SURROGATE_SHARE * target or seen.doubt.upper == 0
        room = min(batch, most - done)
        blind = seen.u.shape[1] <= _FEW_INPUTS and last_scouts < _MOST_LAST_SCOUTS
        if settled and last_scouts >= _LAST_SCOUTS and not (blind and seen.widest_gap > _HARMLESS_GAP):
            return Code.CONVERGED, history
        if not room:
            return Code.MAX_CALLS, history
        scouts = room if settled else (done + room) // _SCOUT_EVERY - done // _SCOUT_EVERY
        last_scouts += scouts * settled
        run(np.vstack([seen.most_telling(room - scouts), seen.least_known(scouts)]))
    return Code.NAN_SAMPLES, history


def _report(
    learner: Learner, code: Code, history: _History, final: AnalyzeResult | None, gradients: bool
) -> ActiveLearningResult:
    pf, cov, own, ci = np.nan, np.nan, np.nan, (0.0, 1.0)
    if final is not None:
        doubt, (low, high) = history[-1][1], np.array(final.ci)
        code = Code(int(final.status.code)) if code == Code.CONVERGED else code
        pf, own = float(final.pf) if final.converged else np.sqrt(low * high), doubt.cov
        if code == Code.CONVERGED and pf > _UNSEEN * doubt.upper:
            code = Code.METHODS_DISAGREE
        cov, ci = np.hypot(own, float(final.cov)), (0.0, max(high, doubt.upper))
        if pf > 0 and doubt.pf > 0:
            of_surrogate = np.array([doubt.lower, doubt.upper]) / doubt.pf - 1
            below, above = np.hypot(of_surrogate, np.array([low, high]) / pf - 1)
            ci = pf * max(1 - below, 0), min(pf * (1 + above), 1)
    pf = np.float64(pf if code == Code.CONVERGED else np.nan)
    rows = np.array([(calls, *doubt) for calls, doubt in history]).reshape(-1, 4).T
    return ActiveLearningResult(
        Status(np.int64(code)),
        np.int64(len(learner)),
        np.int64(len(learner) * gradients),
        pf=pf,
        beta=-special().ndtri(pf),
        cov=np.float64(cov),
        ci=(np.float64(ci[0]), np.float64(ci[1])),
        surrogate_cov=np.float64(own),
        surrogate=getattr(learner, "process", None),
        runs=by_column(learner.columns, learner.points),
        values=as_output(learner.values, learner.modes),
        history={"n_calls": rows[0].astype(int), "pf": rows[1], "low": rows[2], "high": rows[3]},
        _undefined=None if learner.undefined is None else by_column(learner.columns, learner.undefined),
    )
