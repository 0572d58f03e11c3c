"""The driver of inverse FORM: search the sphere for the MPTP from every start that may lead to a lower g.

It works on unit vectors ``a``, with ``u = beta * a``, and minimises ``sign(beta) * g``.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from rbdo_jax.approximation.search.curvature import along_axis, second_order_check
from rbdo_jax.approximation.search.loop import RUNNING, Found, Point, Solver, iterate
from rbdo_jax.results.status import Code
from rbdo_kernels.arrays.vectors import dot, norm, reject, scattered_directions, spread_directions
from rbdo_kernels.autodiff.derivatives import Scalar
from rbdo_kernels.tracing.pytree import select

_MAX_ATTEMPTS = 8  # local searches; more would find more minima, at more calls
MAX_PROBES = 32  # points of the sphere at which g is sampled first, at one call each
# A probe is searched from if it lies within this share of the way from the best value to the median,
_PROMISING = 0.35
# unless a search has already ended within this cosine of it.
_COVERED = 0.7


class _Sphere(NamedTuple):
    g: Scalar
    beta: Array
    scale: Array

    def value(self, a: Array) -> Array:
        return jnp.sign(self.beta) * self.g(self.beta * a)

    def evaluate(self, a: Array) -> Point:
        return Point.of(self.value, a / norm(a))

    def unit(self, point: Point) -> Array:
        """The gradient norm that counts as 1. The floor is for a trough of g that meets the sphere."""
        return jnp.maximum(point.gradient_norm, 1e-4 * self.scale)

    def residual(self, point: Point) -> Array:
        return norm(reject(point.normal, point.u)) * point.gradient_norm / self.unit(point)


class _Search(NamedTuple):
    found: Found
    lowest_seen: Array
    start: Array
    unvisited: Array
    steps: Array
    attempts: Array
    cause: Array


def find_mptp(
    g: Scalar,
    solver: Solver,
    beta: Array,
    start: Array,
    explore: Array | bool,
    tol: Array,
    max_iter: Array,
    most_probes: int = MAX_PROBES,
) -> Found:
    """The MPTP. The point's ``u`` is a unit vector, and its value is the performance measure.

    With ``explore`` it probes the whole sphere for other minima, and a zero ``start`` stands for the
    direction of steepest descent at the origin.
    """
    dimension, at_origin, zero = start.size, beta == 0, jnp.array(0)
    beta = jnp.where(at_origin, 1e-30, beta)
    fallbacks = jnp.asarray(scattered_directions(_MAX_ATTEMPTS + 3, dimension)[2:])
    probes = jnp.asarray(spread_directions(min(8 * dimension, most_probes), dimension))

    def survey() -> tuple[Array, ...]:
        centre = Point.of(g, jnp.zeros(dimension))
        scale = jnp.where(centre.usable, jnp.abs(beta) * centre.gradient_norm, jnp.abs(centre.value))
        heights = jax.vmap(_Sphere(g, beta, scale).value)(probes)
        heights = jnp.where(jnp.isnan(heights), jnp.inf, heights)
        first = jnp.where(norm(start) > 0, start, -centre.normal)
        return first, jnp.nan_to_num(scale, posinf=0.0), heights, zero + 1 + len(probes), zero + 1

    def trust() -> tuple[Array, ...]:
        return start, jnp.zeros(()), jnp.full(len(probes), jnp.inf), zero, zero

    if isinstance(explore, bool):
        start, scale, heights, calls, grads = survey() if explore else trust()
    else:
        start, scale, heights, calls, grads = lax.cond(explore, survey, trust)
    start = jnp.where(norm(start) > 0, start, fallbacks[-1])
    sphere = _Sphere(g, beta, scale)
    median = jnp.sort(heights)[(jnp.isfinite(heights).sum() - 1) // 2]

    def observe(lowest: Array, point: Point) -> Array:
        return jnp.fmin(lowest, point.value)

    def attempt(search: _Search) -> _Search:
        first, left = Point.unknown(search.start), max_iter - search.steps
        run, lowest_seen = iterate(sphere, solver, first, tol, left, observe, search.lowest_seen)
        point, stationary, unit = run.point, run.code == Code.CONVERGED, sphere.unit(run.point)
        pull = -dot(point.normal, point.u) * point.gradient_norm / unit
        along = along_axis(point.u)
        curvature = second_order_check(sphere.value, point.u, along, pull, 1 / unit, stationary, g)
        saddle = stationary & ~curvature.is_minimum
        so_far = search.found.point
        best = select(curvature.is_minimum & ~(so_far.usable & (so_far.value <= point.value)), point, so_far)
        slack = 1e-7 * sphere.unit(best) + 1e-13 * jnp.abs(best.value)
        stands = best.usable & (best.value <= lowest_seen + slack)

        covered = (dot(probes, point.u) > _COVERED) & curvature.is_minimum & (heights >= point.value - slack)
        unvisited = search.unvisited & ~covered & (dot(probes, search.start) < 1 - 1e-9)
        waiting = jnp.where(unvisited, heights, jnp.inf)
        promising = waiting.min() < best.value + _PROMISING * jnp.maximum(median - best.value, 0) - slack
        next_probe = probes[jnp.argmin(waiting)]
        elsewhere = jnp.where(jnp.isfinite(waiting.min()), next_probe, fallbacks[search.attempts])

        steps = search.steps + run.n_calls
        exhausted = (steps >= max_iter) | (search.attempts + 1 >= _MAX_ATTEMPTS)
        failed = ~stationary & ((search.cause == Code.NOT_A_MINIMUM) | (search.cause == Code.FLAT))
        cause = jnp.where(failed, run.code, search.cause)
        settled = stands & (exhausted | ~(promising | saddle))
        code = jnp.where(settled, Code.CONVERGED, jnp.where(exhausted, cause, RUNNING))
        used = run.n_calls + curvature.products
        found = Found(best, code.astype(int), search.found.n_calls + used, search.found.n_grads + used)
        start = jnp.where(saddle, point.u + 0.3 * curvature.escape, elsewhere)
        return _Search(found, lowest_seen, start, unvisited, steps, search.attempts + 1, cause.astype(int))

    begun, cause = Found(Point.unknown(start), jnp.array(RUNNING), calls, grads), zero + Code.NOT_A_MINIMUM
    search = _Search(begun, heights.min(), start, jnp.isfinite(heights), zero, zero, cause)
    end = lax.while_loop(lambda s: s.found.code == RUNNING, attempt, search)
    # A sphere of radius 0 is one point, so there the direction does not matter.
    trivial = at_origin & jnp.isfinite(end.lowest_seen)
    value = jnp.sign(beta) * jnp.where(trivial, end.lowest_seen, end.found.point.value)
    code = jnp.where(trivial, Code.CONVERGED, end.found.code).astype(int)
    return end.found._replace(point=end.found.point._replace(value=value), code=code)
