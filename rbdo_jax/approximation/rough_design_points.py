"""The design points of a whole system, roughly, for samplers to centre on.

A sampler needs every region, but no point exactly. So each cut set is tunnelled with a short run of SQP
that has no checks, and a run that stalls on a kink or a jump still gives its point.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from rbdo_jax.approximation.branches.all_design_points import branch_points
from rbdo_jax.approximation.branches.screening import MOST_PLANES
from rbdo_jax.approximation.search.cut_set_search import CutSet, descend, padded
from rbdo_jax.approximation.search.form_search import value_at_origin
from rbdo_jax.approximation.search.loop import Found
from rbdo_jax.approximation.search.tunneling import survey_calls, tunnel_through
from rbdo_jax.checks import ModelError
from rbdo_jax.evaluation.branches import branches_of, table_of
from rbdo_jax.evaluation.standard_space import StandardModel
from rbdo_jax.evaluation.traced_model import Layout
from rbdo_jax.model.failure_modes import minimal_cut_sets
from rbdo_jax.results.status import Code
from rbdo_kernels.arrays.vectors import dot, norm
from rbdo_kernels.autodiff.derivatives import Scalar
from rbdo_kernels.backend.dispatch import interpreted
from rbdo_kernels.special.normal import log_ndtr
from rbdo_kernels.tracing.pytree import first_match

_MAX_CUT_SETS = 500  # each takes some hundreds of calls
_STEPS, _TOL = 50, 1e-3  # of each run; a centre need only be right to a fraction of a standard deviation
_NEAR, _SAME_POINT = 0.05, 0.05  # in u: near enough to the surface, and to another point
_APART = 2.0  # unit normal densities this far apart no longer cover the ground between them
_NEGLIGIBLE = 1e-3  # the probability that the points left out may hold, as a share of the nearest one's
_HALVINGS = 9  # these locate a jump to 1 part in 256
_BESIDE_BRANCHES = 8  # room for the points that no branch shows


class RoughPoints(NamedTuple):
    """Points, nearest first. ``directions`` point away from the origin, or towards failure if it fails."""

    u: Array
    directions: Array
    real: Array
    code: Array
    n_calls: Array
    n_grads: Array


def require_few_cut_sets(layout: Layout, analysis: str) -> None:
    """Refuse a system with too many cut sets to search one by one."""
    count = len(minimal_cut_sets(layout.system, len(layout.modes)))
    if count > _MAX_CUT_SETS:
        raise ModelError(
            f"{analysis} searches at most {_MAX_CUT_SETS} modes or cut sets, but the model has {count}. "
            "Use subset_simulation or analyze."
        )


def _edge_towards(g: Scalar, origin: Array, far: Array) -> tuple[Array, Array, Array]:
    """Where failure begins on the way to a failing point, whether g jumps there, and the calls."""

    def halve(state: tuple[Array, ...]) -> tuple[Array, ...]:
        calls, top, safe, failing, whole = state
        middle = jnp.where(calls == 0, 1.0, top - 0.5**calls)
        value = g(middle * far)
        safe, failing = jnp.where(value > 0, value, safe), jnp.where(value > 0, failing, value)
        whole = jnp.where(calls == 0, value, whole)
        return calls + 1, jnp.where(value > 0, top, middle), safe, failing, whole

    start: tuple[Array, ...] = jnp.zeros((), int), jnp.ones(()), origin, origin, -origin
    calls, top, safe, failing, whole = lax.while_loop(
        lambda state: (origin > 0) & (state[4] <= 0) & (state[0] < _HALVINGS), halve, start
    )
    return top * far, (origin > 0) & (whole <= 0) & (safe - failing >= 0.1 * (origin - whole)), calls


def _search_cut(cut: CutSet, capacity: int, max_calls: Array) -> tuple[Array, ...]:
    def g(u: Array) -> Array:
        return cut.values(u).max()

    def search(start: Array, _: Array) -> tuple[Found, Array]:
        run = descend(cut, start, jnp.array(_TOL), jnp.array(_STEPS))
        useful = jnp.all((run.base.value <= 0) | (run.base.distance < _NEAR))
        governing = jnp.argmax(jnp.nan_to_num(run.base.distance, nan=-jnp.inf))
        point = jax.tree.map(lambda leaf: leaf[governing], run.base)
        # A gradient search does not stay in a region behind a jump, so the region's edge stands for it.
        edge, jumps, calls = _edge_towards(g, origin, start)
        aligned = dot(point.u, edge) > 0.8 * norm(point.u) * norm(edge)
        found_its_own = useful & (norm(point.u) < norm(edge)) & aligned
        point = point._replace(u=jnp.where(jumps & ~found_its_own, edge, point.u))
        code = jnp.where(useful | jumps, Code.CONVERGED, Code.NO_DESIGN_POINT).astype(int)
        return Found(point, code, run.calls + calls, run.calls), jnp.array(jnp.inf)

    start = jnp.zeros(cut.model.layout.dimension)
    origin = value_at_origin(g, start.size)
    (found, total), _ = tunnel_through(g, origin, search, start[None], 1, capacity, _SAME_POINT, max_calls)
    u = found.point.u
    radii = jnp.where(jnp.arange(capacity) < total, norm(u), jnp.inf)
    # With every place taken and the last point on its own, others like it were left out.
    overflow = jnp.where(norm(u[:-1] - u[-1]).min() > _APART, radii[-1], jnp.inf)
    return u, found.point.normal, radii, overflow, found.n_calls, found.n_grads


def _with_branches(cut: CutSet, capacity: int, max_calls: Array) -> tuple[Array, ...]:
    """A mode that fails the system by itself gets a point for each of its branches and corners."""
    branches = None if cut.model.layout.discrete else branches_of(cut.model.mode(cut.members[0]))
    if branches is None:
        return _search_cut(cut, capacity, max_calls)
    own = branch_points(branches, max_calls)
    counts = jnp.all(cut.members == cut.members[0]) & jnp.isfinite(own.radii).any()
    # Tunnelling is left only the regions that no branch shows.
    u, normals, radii, overflow, calls, grads = _search_cut(cut, _BESIDE_BRANCHES, max_calls - own.n_calls)
    known = counts & jnp.any((norm(u[:, None] - own.u) < _APART / 2) & jnp.isfinite(own.radii), axis=1)
    own_overflow = jnp.where(counts | (own.overflow == -jnp.inf), own.overflow, jnp.inf)
    overflow = jnp.minimum(jnp.where(known[-1], jnp.inf, overflow), own_overflow)
    u, normals = jnp.concatenate([u, own.u]), jnp.concatenate([normals, -own.u])
    radii = jnp.concatenate([jnp.where(known, jnp.inf, radii), jnp.where(counts, own.radii, jnp.inf)])
    return u, normals, radii, overflow, calls + own.n_calls, grads + own.n_grads


@interpreted
def rough_design_points(model: StandardModel, max_calls: Array) -> RoughPoints:
    """The points that matter of all cut sets, within ``max_calls``."""
    layout = model.layout
    cuts = minimal_cut_sets(layout.system, len(layout.modes))
    members = padded(cuts)
    capacity, kept = (32 if len(cuts) <= 4 else 8), max(32, 2 * len(cuts))
    allowed = max_calls / len(cuts) - survey_calls(layout.dimension) - _STEPS - _HALVINGS
    u, normals, radii, overflow, calls, grads = lax.map(
        lambda cut: _with_branches(CutSet(model, cut), capacity, allowed), members
    )
    kept = min(radii.size, max(kept, MOST_PLANES) if table_of(model) else kept)
    order = jnp.argsort(radii.ravel())
    u, normals = (rows.reshape(-1, layout.dimension)[order[:kept]] for rows in (u, normals))
    radii = radii.ravel()[order]
    shares = jnp.exp(log_ndtr(-jnp.concatenate([radii[kept:], overflow])) - log_ndtr(-radii[0]))
    radii = radii[:kept]

    directions = jnp.where(radii[:, None] > _SAME_POINT, u, -normals)
    directions = jnp.where(norm(directions)[:, None] > 0, directions, 1.0)
    # Where the origin fails, no shift helps. Modes may also share a point.
    repeated = jnp.tril(norm(u[:, None] - u) < 1e-2, -1).any(axis=1) if kept <= 64 else False
    real = jnp.isfinite(radii) & ~jnp.array(repeated) & ((radii[0] > 0) | (jnp.arange(kept) == 0))
    too_many = (shares.sum() > _NEGLIGIBLE) & (radii[0] > 0)
    spent = jnp.any((calls >= allowed) | (overflow == -jnp.inf))
    code = first_match([spent, too_many], [Code.MAX_CALLS, Code.TOO_MANY_POINTS], Code.CONVERGED)
    u, directions = jnp.where(real[:, None], u, 0.0), directions / norm(directions)[:, None]
    return RoughPoints(u, directions, real, code.astype(int), calls.sum(), grads.sum())
