"""The driver of FORM: run a solver, check what it found, and start it again if that does not hold."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from rbdo_jax.approximation.curvature import along_axis, second_order_check
from rbdo_jax.approximation.iteration import RUNNING, Found, Point, Solver, iterate
from rbdo_jax.approximation.solvers import auto
from rbdo_jax.approximation.sprint import sprint
from rbdo_jax.core.status import Code
from rbdo_kernels.derivatives import Scalar, value_and_gradient
from rbdo_kernels.pytree import select
from rbdo_kernels.vectors import norm, reject, scattered_directions, spread_directions

_RESTART_RADII = np.array([1.0, 2.0, 3.0, 4.0, 5.0, 6.0, 4.0, 5.0, 6.0, 7.0, 8.0, 8.0])
_PROBES = 6
_BISECTIONS = 6
# Probes stand this far, relative to β, from the surface and from the sphere that touches it.
MARGIN = 1e-4
_BEYOND_ANY_PROBABILITY = 40.0


class _Surface(NamedTuple):
    g: Scalar

    def evaluate(self, u: Array) -> Point:
        return Point.at(u, *value_and_gradient(self.g, u))

    def residual(self, point: Point) -> Array:
        return (jnp.abs(point.distance) + norm(reject(point.u, point.normal))) / jnp.maximum(1, norm(point.u))


class _Witness(NamedTuple):
    """The nearest point seen on the far side of the surface. The design point cannot be farther."""

    u: Array
    radius: Array


class _Search(NamedTuple):
    found: Found
    witness: _Witness
    start: Point
    bisect: Array
    steps: Array
    attempts: Array
    cause: Array


def value_at_origin(g: Scalar, dimension: int) -> Array:
    """``g`` a hair from the origin, where it may be 0/0."""
    return g(jnp.asarray(1e-13 * scattered_directions(1, dimension)[0]))


def is_across(origin: Array, value: Array) -> Array:
    """Whether a value of g lies on the other side of the surface from its value at the origin."""
    return jnp.where(origin > 0, value <= 0, value > 0)


def nearest_point(
    g: Scalar, solver: Solver, start: Array, tol: Array, max_iter: Array, look_around: bool
) -> tuple[Found, Array]:
    """A local minimum of the distance to ``g = 0``, than which no point seen on the way is nearer.

    With ``look_around``, a few points just inside the sphere through the answer are tried as well.
    The second result is the least radius at which a point across the surface was seen.
    """
    dimension = start.size
    restarts = jnp.asarray(
        scattered_directions(len(_RESTART_RADII) + 2, dimension)[2:] * _RESTART_RADII[:, None]
    )
    origin = value_at_origin(g, dimension)
    side = jnp.where(origin > 0, 1.0, -1.0)

    def observe(witness: _Witness, point: Point) -> _Witness:
        radius = norm(point.u)
        return select(
            is_across(origin, point.value) & (radius < witness.radius), _Witness(point.u, radius), witness
        )

    def towards_surface(far: Array, steps: Array) -> Array:
        def halve(bracket: tuple[Array, Array]) -> tuple[Array, Array]:
            count, top = bracket
            middle = top - 0.5 ** (count + 1)
            return count + 1, jnp.where(is_across(origin, g(middle * far)), middle, top)

        return far * lax.while_loop(lambda b: b[0] < steps, halve, (jnp.zeros(()), jnp.ones(())))[1]

    def probe(point: Point, stationary: Array, witness: _Witness) -> tuple[Array, _Witness, int]:
        """The value just beyond the point, which keeps its sign at a double root, and what else is near."""
        radius = norm(point.u)
        just_beyond = point.u - side * MARGIN * jnp.maximum(radius, 0.1) * point.normal
        # After a stall, a look far ahead tells a kink from a surface that is not there.
        points = [jnp.where(stationary, just_beyond, point.u * (2 + 8 / radius))]
        if look_around:
            points += [-(1 - MARGIN) * point.u]
            points += [
                (1 - MARGIN) * radius * d for d in spread_directions(_PROBES, dimension) if dimension > 1
            ]
        stacked = jnp.stack(points)
        values = jax.vmap(g)(stacked)
        across = is_across(origin, values)
        radii = jnp.where(across, norm(stacked), jnp.inf)
        nearest = _Witness(stacked[jnp.argmin(radii)], radii.min())
        return values[0], select(nearest.radius < witness.radius, nearest, witness), len(points)

    def attempt(search: _Search) -> _Search:
        bisections = jnp.where(search.bisect, _BISECTIONS, 0)
        begin = search.start._replace(u=towards_surface(search.start.u, bisections))
        run, witness = iterate(
            _Surface(g), solver, begin, tol, max_iter - search.steps, observe, search.witness
        )
        point, stationary, beta = run.point, run.code == Code.CONVERGED, run.point.beta
        curvature = second_order_check(
            g, point.u, along_axis(point.normal), 1.0, beta / point.slope, stationary
        )
        beyond, witness, probes = probe(point, stationary, witness)

        beaten = (witness.radius < (1 - MARGIN / 2) * jnp.abs(beta) - 1e-9) | (side * beta < -1e-6)
        saddle = stationary & ~curvature.is_minimum
        verdict = jnp.select(
            [saddle | beaten, is_across(origin, beyond), jnp.isnan(beyond)],
            [Code.NOT_A_MINIMUM, Code.CONVERGED, Code.NAN_LIMIT_STATE],
            Code.STALLED,
        )
        code = jnp.where(stationary, verdict, run.code)
        far_out = (code == Code.MAX_ITER) & (norm(point.u) > _BEYOND_ANY_PROBABILITY)
        lost = (code == Code.STALLED) | ((code == Code.FLAT) & point.usable) | far_out
        # The first failure explains the most, unless it was only a flat start or a saddle on the way.
        replace = (search.cause == Code.FLAT) | (search.cause == Code.NOT_A_MINIMUM) & (code != Code.FLAT)
        cause = jnp.where(replace, jnp.where(lost, Code.STALLED, code), search.cause)

        steps = search.steps + run.n_calls
        exhausted = (steps >= max_iter) | (search.attempts >= len(_RESTART_RADII)) | jnp.isnan(origin)
        failure = jnp.where(
            (cause == Code.STALLED) & (witness.radius > _BEYOND_ANY_PROBABILITY), Code.NO_DESIGN_POINT, cause
        )
        failure = jnp.where(jnp.isnan(origin), Code.NAN_LIMIT_STATE, failure)
        code = jnp.where(
            (code == Code.CONVERGED) & ~jnp.isnan(origin), code, jnp.where(exhausted, failure, RUNNING)
        )

        bisect = ~saddle & jnp.isfinite(witness.radius) & ~search.bisect
        bisect |= ~saddle & (witness.radius < (1 - MARGIN) * search.witness.radius)
        elsewhere = jnp.where(bisect, witness.u, restarts[jnp.minimum(search.attempts, len(restarts) - 1)])
        start = jnp.where(saddle, point.u + 0.5 * jnp.abs(beta) * curvature.escape, elsewhere)
        derivatives = run.n_calls + curvature.products
        calls = search.found.n_calls + derivatives + bisections + probes
        found = Found(point, code.astype(int), calls, search.found.n_grads + derivatives)
        return _Search(
            found, witness, Point.unknown(start), bisect, steps, search.attempts + 1, cause.astype(int)
        )

    zero = jnp.array(0)
    begin, steps = sprint(g, start, tol, max_iter) if solver is auto else (Point.unknown(start), zero)
    begun = Found(begin, jnp.array(RUNNING), steps + 1, steps)
    search = _Search(
        begun, _Witness(start, jnp.array(jnp.inf)), begin, jnp.array(False), steps, zero, zero + Code.FLAT
    )
    end = lax.while_loop(lambda s: s.found.code == RUNNING, attempt, search)
    return end.found, end.witness.radius
