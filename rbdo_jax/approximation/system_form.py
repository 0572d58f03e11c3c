"""First-order reliability of systems: ``Pf = P(∪ ∩ αᵢ·u ≥ βᵢ)`` (Hohenbichler and Rackwitz, 1983)."""

import functools
from typing import Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import ndtri
from jax.typing import ArrayLike

from rbdo_jax.aliases import Design, Numbers
from rbdo_jax.approximation.branches.series_system import OUT_OF_REACH, Regions, regions_of
from rbdo_jax.approximation.form import form_of_mode
from rbdo_jax.approximation.form_options import Search, SearchName, read_search
from rbdo_jax.approximation.form_result import WORTH_A_REMARK, FormResult
from rbdo_jax.approximation.search.cut_set_search import CutSet, joint_design_point, padded
from rbdo_jax.approximation.search.options import MAX_ITER, TOL, Limits
from rbdo_jax.approximation.search.solvers import SolverName
from rbdo_jax.checks import ModelError, choose
from rbdo_jax.evaluation.branches import table_of
from rbdo_jax.evaluation.standard_space import Bound, StandardModel, bind, diagnose, opened
from rbdo_jax.model.failure_modes import ModeName, minimal_cut_sets
from rbdo_jax.model.model import Model
from rbdo_jax.results.errors import deliver
from rbdo_jax.results.formatting import as_lines, by_name
from rbdo_jax.results.result import Result, nan_unless
from rbdo_jax.results.status import Code, Status
from rbdo_jax.runtime.entry_point import entry_point
from rbdo_kernels.backend.dispatch import interpreted, throughput_jit
from rbdo_kernels.mvn.bivariate import ditlevsen_bounds
from rbdo_kernels.mvn.union import union_of_half_spaces, union_of_polyhedra
from rbdo_kernels.solvers.nonnegative_qp import minimise_nonnegative
from rbdo_kernels.tracing.pytree import is_traced, static

_MAX_PLANES = 200  # this bounds the cost of the integral
_ACCEPTED_ERROR = 3.3e-4  # a standard error, which puts 1e-3 three of them away
# The integral's cost grows with the square of the planes, so with more branches than this it is less exact.
_MANY_BRANCHES, _LOOSER = 32, 10.0


class SystemFormResult(Result):
    """What ``system_form`` returns.

    Attributes:
        pf: The failure probability of the linearised system.
        beta: ``-Φ⁻¹(pf)``.
        pf_lower: Ditlevsen's lower bound for a series system; else the likeliest cut set's probability.
        pf_upper: His upper bound; else the sum over the cut sets. Both bound the linearised system only.
        modes: Each mode's own ``FormResult``, by name.
    """

    _title = "System FORM"
    _summary = ("beta", "pf", "pf_lower", "pf_upper")
    _derived = ("modes",)

    pf: Array
    beta: Array
    pf_lower: Array
    pf_upper: Array
    _modes: FormResult
    _names: tuple[ModeName, ...] = static()

    @property
    def modes(self) -> dict[ModeName, FormResult]:
        # Held as one stack, since a separate output for each field of each mode is slow to compile.
        stack = self._modes if is_traced(self._modes) else jax.device_get(self._modes)
        batch = (slice(None),) * np.ndim(self.pf)
        return {name: stack[(*batch, index)] for index, name in enumerate(self._names)}

    def _table(self) -> list[str]:
        betas = {name: mode.beta for name, mode in self.modes.items()}
        return as_lines(by_name({"mode's beta": betas}, bool(np.ndim(self.pf))))

    def _failure_details(self) -> str:
        failed = [repr(name) for name, mode in self.modes.items() if not mode.converged]
        return f" (the search failed for mode {', '.join(failed)})" if failed else ""


class _Estimate(NamedTuple):
    pf: Array
    lower: Array
    upper: Array
    error: Array
    code: Array
    n_calls: Array


@entry_point
def system_form(
    model: Model,
    design: Design = None,
    *,
    combine: Literal["mvn", "ditlevsen"] = "mvn",
    solver: SolverName = "auto",
    search: SearchName = "local",
    u0: "Numbers | None" = None,
    tol: ArrayLike = TOL,
    max_iter: ArrayLike = MAX_ITER,
    throw: bool = True,
) -> SystemFormResult:
    """The failure probability of a system whose modes are replaced by tangent planes.

    In a series system each mode is linearised at its own design point, and ``Pf = P(∪ αᵢ·u ≥ βᵢ)``. The
    modes of a parallel system, or of a cut set, are linearised at their joint design point, the nearest
    point at which all of them fail (Hohenbichler and Rackwitz, 1983). If that is the origin, their own
    design points serve. A cut set with no joint point, whose own planes exclude each other too, counts as
    impossible.

    In a series system, or a single mode, each branch of a ``min``, ``max`` or the like that matters counts as
    a mode, and each corner as a cut set. Beyond 32 such planes the integral is good to 1e-2. In a cut set a
    mode has one plane only, and the status is ``too_many_points`` if its other branches matter.

    Args:
        combine: ``"mvn"`` integrates the multivariate normal distribution to a relative 1e-3, or reports
            that it could not; it has first derivatives only. ``"ditlevsen"``, for series systems, takes the
            upper bound ``Σ Pᵢ - Σ max_{j<i} Pᵢⱼ`` (Ditlevsen, 1979) with the modes in their given order.
            It is cheaper, and smooth. The limit for both is 200 modes, counted over all cut sets.
        solver: With the other arguments, as for ``form``. It applies to the modes' own design points.

    Examples:
        >>> import rbdo_jax as rb
        >>> inputs = {"a": rb.Normal(mean=0, std=1), "b": rb.Normal(mean=0, std=1)}
        >>> model = rb.Model(inputs, lambda x: {"a": -x["a"], "b": -x["b"]})
        >>> round(float(rb.system_form(model).pf), 6)
        0.75
    """
    bound = bind(model, design)
    integrate = choose("combine", combine, {"mvn": True, "ditlevsen": False})
    cuts = minimal_cut_sets(bound.layout.system, len(bound.layout.modes))
    if max(sum(map(len, cuts)), len(bound.layout.modes)) > _MAX_PLANES:
        raise ModelError(
            f"system_form takes at most {_MAX_PLANES} modes, counted over all cut sets. Use monte_carlo."
        )
    if not integrate and max(map(len, cuts)) > 1:
        raise ModelError('Ditlevsen\'s bounds are for series systems. Use combine="mvn" for this one.')
    how = read_search(bound.layout, solver, search, u0, tol, max_iter)
    if max(map(len, cuts)) == 1 and table_of(bound.skeleton):
        result = _with_branches(opened(bound), how, np.ravel(cuts), integrate)
    else:
        result = _system_form(bound, how, cuts=cuts, integrate=integrate)
    return deliver(result, "system_form", throw, lambda: diagnose(model, design))


def _first_failure(codes: Array) -> Array:
    return codes[jnp.argmax(codes != Code.CONVERGED)]


def _series(normals: Array, levels: Array, code: Array, integrate: bool, looser: float = 1.0) -> _Estimate:
    lower, upper = ditlevsen_bounds(normals, levels)
    pf, error = upper, jnp.zeros(())
    if integrate and len(levels) > 2:
        pf, error = union_of_half_spaces(normals, levels, (lower, upper), looser)
    return _Estimate(pf, lower, upper, error / looser, code, jnp.array(0))


def _polyhedra(normals: Array, levels: Array, code: Array) -> _Estimate:
    pf, each, error = union_of_polyhedra(normals, levels)
    return _Estimate(pf, jnp.minimum(each.max(), pf), jnp.minimum(each.sum(), 1.0), error, code, jnp.array(0))


def _cut_sets(
    model: StandardModel, modes: FormResult, cuts: tuple[tuple[int, ...], ...], limits: Limits
) -> _Estimate:
    members, width = padded(cuts), max(map(len, cuts))
    real = np.arange(width) < np.array([[len(cut)] for cut in cuts])

    def planes(members: Array) -> tuple[Array, ...]:
        own, cut = modes[members], CutSet(model, members)
        # All must fail, so the joint point is no nearer than the farthest of their own.
        farthest = jnp.argmax(jnp.where(own.converged, own.beta, -jnp.inf))
        start = jnp.where(own.beta[farthest] > 0, own.u[farthest], 0.0)
        u, found = joint_design_point(cut, start, limits)
        at = cut.linearise(u)
        alone = jnp.all(members == members[0]) | jnp.all(own.converged & (own.beta <= 0))
        empty = (found.code == Code.NO_DESIGN_POINT) & ~alone & _exclude_each_other(own)
        normals, levels = lax.cond(
            alone | empty, lambda: (own.alpha, own.beta), lambda: (-at.normal, at.distance - at.normal @ u)
        )
        levels = jnp.where(empty, jnp.full(width, -jnp.inf).at[0].set(OUT_OF_REACH), levels)
        code = jnp.where(alone | empty, _first_failure(own.status.code), found.code)
        return normals, levels, code, empty, found.n_calls + 1

    normals, levels, codes, empty, calls = lax.map(planes, members)
    code = jnp.where(empty.all(), Code.NO_DESIGN_POINT, _first_failure(codes))
    hides_branches = jnp.any(jnp.asarray(modes.branch_factor)[members] > WORTH_A_REMARK)
    code = jnp.where(hides_branches & (code == Code.CONVERGED), Code.TOO_MANY_POINTS, code)
    return _polyhedra(normals, jnp.where(real, levels, -jnp.inf), code)._replace(n_calls=calls.sum())


def _exclude_each_other(modes: FormResult) -> Array:
    """Whether the modes' own tangent planes leave no point within reach at which all fail."""
    normals, levels = lax.stop_gradient((modes.alpha, modes.beta))
    multipliers = minimise_nonnegative(normals @ normals.T, levels)
    return multipliers @ levels > OUT_OF_REACH**2


@functools.partial(throughput_jit, static_argnames=("cuts", "integrate"))
def _system_form(
    bound: Bound, search: Search, *, cuts: tuple[tuple[int, ...], ...], integrate: bool
) -> SystemFormResult:
    model = bound.open()
    modes = _each_mode.function(model, search)
    if max(map(len, cuts)) == 1:
        own = modes[np.ravel(cuts)]
        estimate = _series(own.alpha, own.beta, _first_failure(own.status.code), integrate)
    else:
        estimate = _cut_sets(model, modes, cuts, search.limits)
    return _concluded.function(model, modes, estimate, search.limits)


@interpreted
def _each_mode(model: StandardModel, search: Search) -> FormResult:
    return lax.map(lambda index: form_of_mode(model.mode(index), search), jnp.arange(len(model.layout.modes)))


def _with_branches(
    model: StandardModel, search: Search, members: np.ndarray, integrate: bool
) -> SystemFormResult:
    modes = _each_mode.step(model, search)
    regions = regions_of(model, members, modes, search.limits)
    estimate = _union.step(regions, modes.status.code[members], integrate=integrate)
    return _concluded(model, modes, estimate, search.limits)


@functools.partial(throughput_jit, static_argnames=("integrate",))
def _union(regions: Regions, codes: Array, *, integrate: bool) -> _Estimate:
    normals, levels, code = regions.normals, regions.levels, _first_failure(jnp.append(codes, regions.code))
    if levels.shape[1] == 1:
        looser = _LOOSER if len(levels) > _MANY_BRANCHES else 1.0
        estimate = _series(normals[:, 0], levels[:, 0], code, integrate, looser)
    else:
        estimate = _polyhedra(normals, levels, code)
    return estimate._replace(n_calls=regions.n_calls)


@interpreted
def _concluded(
    model: StandardModel, modes: FormResult, estimate: _Estimate, limits: Limits
) -> SystemFormResult:
    linearised, names = limits.judge(estimate.code, model.valid), model.layout.modes
    inaccurate = (linearised == Code.CONVERGED) & ~(estimate.error <= _ACCEPTED_ERROR)
    code = jnp.where(inaccurate, Code.INTEGRAL_INACCURATE, linearised)
    pf = nan_unless(code == Code.CONVERGED, jnp.minimum(estimate.pf, 1.0))
    lower, upper = nan_unless(linearised == Code.CONVERGED, (estimate.lower, estimate.upper))
    calls = modes.n_calls.sum() + estimate.n_calls, modes.n_grads.sum() + estimate.n_calls
    return SystemFormResult(Status(code), *calls, pf, -ndtri(pf), lower, upper, modes, names)
