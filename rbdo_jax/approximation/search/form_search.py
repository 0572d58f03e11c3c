"""The driver of FORM: run a solver, check what it found, and restart it if the check fails.

A design point has ``g = 0`` and ``u`` parallel to ``∇g``, is no saddle, and has no nearer failure beside it.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from rbdo_jax.approximation.search.curvature import along_axis, second_order_check
from rbdo_jax.approximation.search.loop import RUNNING, Found, Point, Solver, iterate
from rbdo_jax.approximation.search.solvers import bounded_sqp
from rbdo_jax.approximation.search.solvers.hlrf_anderson import opening
from rbdo_jax.results.status import Code
from rbdo_kernels.arrays.vectors import norm, reject, scattered_directions, spread_directions
from rbdo_kernels.autodiff.derivatives import Scalar
from rbdo_kernels.tracing.pytree import first_match, select

_RESTART_RADII = np.array([1.0, 2.0, 3.0, 4.0, 5.0, 6.0, 4.0, 5.0, 6.0, 7.0, 8.0, 8.0])  # the usual β
_PROBES = 6  # directions tried for a nearer failure; each adds a call to every analysis
_BISECTIONS = 6  # these bring a restart to within 1/64 of its radius from the surface
MARGIN = 1e-4  # probes stand this far, relative to β, from the surface and from the sphere that touches it
_BEYOND_ANY_PROBABILITY = 40.0  # Φ(-40) is 0 in float64


class _Witness(NamedTuple):
    """The nearest point seen on the far side of the surface. The design point cannot be farther."""

    u: Array
    radius: Array


class _Search(NamedTuple):
    found: Found
    witness: _Witness
    start: Point
    from_witness: Array
    steps: Array
    attempts: Array
    cause: Array


def value_at_origin(g: Scalar, dimension: int) -> Array:
    """``g`` just beside the origin, because at the origin itself it may be 0/0."""
    return g(jnp.asarray(1e-13 * scattered_directions(1, dimension)[0]))


def is_across(origin: Array, value: Array) -> Array:
    """Whether a value of g lies on the other side of the surface from its value at the origin."""
    return jnp.where(origin > 0, value <= 0, value > 0)


def is_nearer(radius: Array, than: Array) -> Array:
    """Whether it is nearer by more than the error of a converged point."""
    return radius < (1 - MARGIN / 2) * than - 1e-9


class _Surface(NamedTuple):
    g: Scalar
    origin: Array

    @property
    def side(self) -> Array:
        return jnp.where(self.origin > 0, 1.0, -1.0)

    def evaluate(self, u: Array) -> Point:
        return Point.of(self.g, u)

    def residual(self, point: Point) -> Array:
        return (jnp.abs(point.distance) + norm(reject(point.u, point.normal))) / jnp.maximum(1, norm(point.u))

    def observe(self, witness: _Witness, point: Point) -> _Witness:
        radius = norm(point.u)
        nearer = is_across(self.origin, point.value) & (radius < witness.radius)
        return select(nearer, _Witness(point.u, radius), witness)

    def bisect(self, far: Array, steps: Array) -> Array:
        """Move a point that is across towards the origin, keeping it across."""

        def halve(bracket: tuple[Array, Array]) -> tuple[Array, Array]:
            count, top = bracket
            middle = top - 0.5 ** (count + 1)
            return count + 1, jnp.where(is_across(self.origin, self.g(middle * far)), middle, top)

        return far * lax.while_loop(lambda b: b[0] < steps, halve, (jnp.zeros(()), jnp.ones(())))[1]

    def probe(
        self, point: Point, stationary: Array, witness: _Witness, look_around: bool
    ) -> tuple[Array, _Witness, int]:
        """The value just beyond the point, which keeps its sign at a double root, and what else is near."""
        radius, dimension = norm(point.u), point.u.size
        just_beyond = point.u - self.side * MARGIN * jnp.maximum(radius, 0.1) * point.normal
        # After a stall, a look far ahead may still find the surface.
        points = [jnp.where(stationary, just_beyond, point.u * (2 + 8 / radius))]
        if look_around:
            around = spread_directions(_PROBES, dimension) if dimension > 1 else np.empty((0, 1))
            points += [(1 - MARGIN) * u for u in (-point.u, *(radius * ray for ray in around))]
        stacked = jnp.stack(points)
        values = jax.vmap(self.g)(stacked)
        radii = jnp.where(is_across(self.origin, values), norm(stacked), jnp.inf)
        nearest = _Witness(stacked[jnp.argmin(radii)], radii.min())
        return values[0], select(nearest.radius < witness.radius, nearest, witness), len(points)

    def verdict(self, point: Point, saddle: Array, beyond: Array, witness: _Witness) -> Array:
        """Whether a stationary point is a design point."""
        beaten = is_nearer(witness.radius, jnp.abs(point.beta)) | (self.side * point.beta < -1e-6)
        cases = [jnp.isnan(self.origin), saddle | beaten, is_across(self.origin, beyond), jnp.isnan(beyond)]
        codes = [Code.NAN_LIMIT_STATE, Code.NOT_A_MINIMUM, Code.CONVERGED, Code.NAN_LIMIT_STATE]
        return first_match(cases, codes, Code.NO_DESIGN_POINT)


def _main_cause(so_far: Array, code: Array, point: Point) -> Array:
    """The first failure explains the most, unless it was only a flat start or a saddle on the way."""
    ran_off = (code == Code.MAX_ITER) & (norm(point.u) > _BEYOND_ANY_PROBABILITY)
    faded = (code == Code.FLAT) & point.usable
    # At a kink the gradient stays large, so the surface looks near; at the bottom of a trough it does not.
    bottomed = (code == Code.STALLED) & (jnp.abs(point.distance) > 10 * _BEYOND_ANY_PROBABILITY)
    minor = (so_far == Code.FLAT) | ((so_far == Code.NOT_A_MINIMUM) & (code != Code.FLAT))
    return first_match([~minor, ran_off | faded | bottomed], [so_far, Code.NO_DESIGN_POINT], code).astype(int)


def polished(g: Scalar, start: Array, tol: Array, max_calls: Array) -> Found:
    """One run of the default solver, with no checks."""
    surface = _Surface(g, jnp.ones(()))
    return iterate(surface, bounded_sqp, Point.unknown(start), tol, max_calls, lambda *_: None, None)[0]


def find_design_point(
    g: Scalar, solver: Solver, start: Array, tol: Array, max_iter: Array, look_around: bool
) -> tuple[Found, Array]:
    """A local minimum of the distance to ``g = 0``. No point seen across the surface is nearer.

    With ``look_around``, a few points just inside the sphere through the answer are tried as well.
    The second result is the least radius at which a point across the surface was seen.
    """
    surface = _Surface(g, value_at_origin(g, start.size))
    directions = scattered_directions(len(_RESTART_RADII) + 2, start.size)[2:]
    restarts = jnp.asarray(directions * _RESTART_RADII[:, None])

    def attempt(search: _Search) -> _Search:
        bisections = jnp.where(search.from_witness, _BISECTIONS, 0)
        begin = search.start._replace(u=surface.bisect(search.start.u, bisections))
        left = max_iter - search.steps
        run, witness = iterate(surface, solver, begin, tol, left, surface.observe, search.witness)
        point, stationary = run.point, run.code == Code.CONVERGED
        multiplier = point.beta / point.gradient_norm
        curvature = second_order_check(g, point.u, along_axis(point.normal), 1.0, multiplier, stationary)
        saddle = stationary & ~curvature.is_minimum
        beyond, witness, probes = surface.probe(point, stationary, witness, look_around)
        code = jnp.where(stationary, surface.verdict(point, saddle, beyond, witness), run.code)

        cause, steps = _main_cause(search.cause, code, point), search.steps + run.n_calls
        crossed = (cause == Code.NO_DESIGN_POINT) & (witness.radius < _BEYOND_ANY_PROBABILITY)
        undefined = jnp.isnan(surface.origin)
        failure = first_match([undefined, crossed], [Code.NAN_LIMIT_STATE, Code.STALLED], cause)
        exhausted = (steps >= max_iter) | (search.attempts >= len(restarts)) | undefined
        code = first_match([code == Code.CONVERGED, exhausted], [code, failure], RUNNING).astype(int)
        derivatives = run.n_calls + curvature.products
        calls = search.found.n_calls + derivatives + bisections + probes
        found = Found(point, code, calls, search.found.n_grads + derivatives)

        # Restart beside a saddle; else from the witness, unless that was just tried; else somewhere new.
        fresh = ~search.from_witness | is_nearer(witness.radius, search.witness.radius)
        from_witness = ~saddle & jnp.isfinite(witness.radius) & fresh
        untried = restarts[jnp.minimum(search.attempts, len(restarts) - 1)]
        elsewhere = jnp.where(from_witness, witness.u, untried)
        start = jnp.where(saddle, point.u + 0.5 * jnp.abs(point.beta) * curvature.escape, elsewhere)
        return _Search(found, witness, Point.unknown(start), from_witness, steps, search.attempts + 1, cause)

    zero = jnp.array(0)
    begin, steps = opening(g, start, tol, max_iter) if solver is bounded_sqp else (Point.unknown(start), zero)
    begun = _Search(
        found=Found(begin, jnp.array(RUNNING), steps + 1, steps),
        witness=_Witness(start, jnp.array(jnp.inf)),
        start=begin,
        from_witness=jnp.array(False),
        steps=steps,
        attempts=zero,
        cause=zero + Code.FLAT,
    )
    end = lax.while_loop(lambda search: search.found.code == RUNNING, attempt, begun)
    return end.found, end.witness.radius
