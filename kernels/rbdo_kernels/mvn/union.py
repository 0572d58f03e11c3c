"""The probability of a union of polyhedra, with first derivatives.

A derivative is an integral over the exposed faces: moving a face changes the probability by the density
on it. Differentiating the sampled estimate instead would miss every jump in its integrand.
"""

import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple, NoReturn

import jax
import jax.numpy as jnp
from jax import Array, lax

from rbdo_kernels.autodiff.derivatives import Push, with_derivative
from rbdo_kernels.mvn import half_spaces, lattice, polyhedron
from rbdo_kernels.special.normal import log_density, rough_ndtri

# The relative standard errors to aim at. The first puts an error of 1e-3 four of them away.
_VOLUME_GOAL = 2.5e-4
_FACE_GOAL = 3e-4
# The most points to use, which bounds the time. Faces get fewer, since each may need its own integral.
_MOST_FOR_VOLUME, _MOST_FOR_FACES = 2**23, 2**18
# Equal planes would each hide the other's face, or both claim it. This puts them in a strict order.
_TIE_BREAK = 1e-11


class Integral(NamedTuple):
    """The union's probability, each polyhedron's own, and the relative standard error of the first."""

    union: Array
    each: Array
    error: Array


def _in_own_span(normals: Array, levels: Array) -> tuple[Array, Array, Array]:
    """The normals in a basis of their span, with that basis and the untied levels."""
    flat = normals.reshape(-1, normals.shape[-1])
    q, r = jnp.linalg.qr(flat.T)
    # With its signs fixed, the basis and so the sampling error vary smoothly with the normals.
    basis = jnp.where(jnp.diag(r) < 0, -q, q).T
    return normals @ basis.T, basis, levels + _TIE_BREAK * jnp.arange(levels.size).reshape(levels.shape)


def _volume_error(mean: Sequence[Array], error: Sequence[Array]) -> Array:
    return jnp.where(mean[0] > 0, error[0] / mean[0], jnp.where(mean[0] == 0, 0.0, jnp.nan))


def _attach(
    value: Array, faces: Callable[[Array, Array], tuple[Array, Array]], normals: Array, levels: Array
) -> Array:
    """``faces`` gives the face integrals of 1 and of ``u``, with the shape of ``value`` in front."""

    def rule(value: Array, push: Push, normals: Array, levels: Array) -> Array:
        def refuse(*_: object) -> NoReturn:
            raise NotImplementedError(
                "A multivariate normal integral has only first derivatives. For second ones of a series "
                'system, use combine="ditlevsen".'
            )

        reduced, basis, untied = _in_own_span(*lax.stop_gradient((normals, levels)))
        area, moment = with_derivative(faces(reduced, untied), refuse, normals, levels)
        normals_dot, levels_dot = push(lambda *both: both)
        by_row = jnp.sum(moment * (normals_dot @ basis.T), axis=-1) - area * levels_dot
        return by_row.reshape(*value.shape, -1).sum(axis=-1)

    return with_derivative(value, rule, normals, levels)


def union_of_half_spaces(
    normals: Array, levels: Array, bounds: tuple[Array, Array], looser: float = 1.0
) -> tuple[Array, Array]:
    """``P(normals[i]·u >= levels[i] for some i)``, kept within known bounds, and its relative error.

    It aims at an error that is so many times ``looser`` than usual.
    """
    reduced, _, untied = _in_own_span(*lax.stop_gradient((normals, levels)))
    lower, upper = lax.stop_gradient(bounds)
    gap = (upper - lower) / upper

    def error_of(mean: Array, error: Array) -> Array:
        return jnp.minimum(_volume_error([mean], [error]), gap / 4)

    def faces(normals: Array, levels: Array) -> tuple[Array, Array]:
        def relative(mean: Sequence[Array], error: Sequence[Array]) -> Array:
            return error[0].sum() / mean[0].sum()

        block = functools.partial(half_spaces.faces, normals, levels)
        return lattice.integrate(block, normals.shape[1], relative, looser * _FACE_GOAL, _MOST_FOR_FACES)[0]

    volume, goal = functools.partial(half_spaces.volume, reduced, untied), looser * _VOLUME_GOAL
    mean, error = lattice.integrate(volume, reduced.shape[1], error_of, goal, _MOST_FOR_VOLUME)
    return _attach(jnp.clip(mean, lower, upper), faces, normals, levels), error


def union_of_polyhedra(normals: Array, levels: Array) -> Integral:
    """Polyhedron ``k`` is ``normals[k]·u >= levels[k]`` in every row; ``-inf`` pads the short ones.

    Each is sampled in turn, and a sample that lies in several is shared among them (Karp and Luby, 1983).
    """
    reduced, _, untied = _in_own_span(*lax.stop_gradient((normals, levels)))
    plans = jax.vmap(polyhedron.plan)(reduced, untied)

    def volumes(points: Array) -> tuple[Array, Array]:
        def one(index: Array, plan: polyhedron.Plan) -> tuple[Array, Array]:
            u, weight = _draw(plan, points, fill=len(levels) > 1)
            return jnp.mean(weight / (1 + _others_holding(reduced, untied, index, u))), weight.mean()

        shared, each = lax.map(lambda item: one(*item), (jnp.arange(len(levels)), plans))
        return shared.sum(), each

    size = _dimension(reduced)
    (union, each), error = lattice.integrate(volumes, size, _volume_error, _VOLUME_GOAL, _MOST_FOR_VOLUME)
    probabilities = _attach(jnp.append(union, each), _polyhedron_faces, normals, levels)
    return Integral(probabilities[0], probabilities[1:], error)


def _dimension(normals: Array) -> int:
    count, rows, span = normals.shape
    return min(rows, span) + (span if count > 1 else 0)


def _draw(
    plan: polyhedron.Plan, points: Array, fill: bool, fixed_axis: Array | None = None
) -> tuple[Array, Array]:
    """With ``fill``, the directions that the polyhedron leaves free are sampled too, not set to 0."""
    u, weight = polyhedron.sample(plan, points[: len(plan.tilt)])
    if fill:
        used = plan.basis if fixed_axis is None else jnp.vstack([plan.basis, fixed_axis])
        free = rough_ndtri(points[len(plan.tilt) :])
        u += free - used.T @ (used @ free)
    return u, weight


def _others_holding(normals: Array, levels: Array, index: Array, u: Array) -> Array:
    if len(levels) == 1:
        return jnp.zeros(u.shape[1])
    inside = jnp.all(normals @ u >= levels[..., None], axis=1)
    return jnp.sum(inside & (jnp.arange(len(levels)) != index)[:, None], axis=0)


def _polyhedron_faces(normals: Array, levels: Array) -> tuple[Array, Array]:
    """Face integrals for the union, then for each polyhedron alone, along the first axis."""
    count, rows, span = normals.shape

    def face(flat_index: Array) -> tuple[Array, Array]:
        index, row = flat_index // rows, flat_index % rows
        real = jnp.isfinite(levels[index, row])
        axis, level = normals[index, row], jnp.where(real, levels[index, row], 0.0)
        cosines = normals[index] @ axis
        rest = (levels[index] - cosines * level).at[row].set(-jnp.inf)
        plan = polyhedron.plan(normals[index] - cosines[:, None] * axis, jnp.where(real, rest, -jnp.inf))

        def block(points: Array) -> tuple[Array, Array]:
            u, weight = _draw(plan, points, count > 1, axis)
            u += level * axis[:, None]
            weights = jnp.stack([weight * (_others_holding(normals, levels, index, u) == 0), weight])
            return weights.mean(axis=1), weights @ u.T / u.shape[1]

        def relative(mean: Sequence[Array], error: Sequence[Array]) -> Array:
            return jnp.where(real, error[0].max() / mean[0][1], 0.0)

        area, moment = lattice.integrate(block, _dimension(normals), relative, _FACE_GOAL, _MOST_FOR_FACES)[0]
        density = jnp.where(real, jnp.exp(log_density(level)), 0.0)
        return density * area, density * moment

    area, moment = lax.map(face, jnp.arange(count * rows))
    area, moment = area.reshape(count, rows, 2), moment.reshape(count, rows, 2, span)
    alone = jnp.eye(count)[:, :, None]
    areas = jnp.concatenate([area[None, :, :, 0], alone * area[:, :, 1]])
    return areas, jnp.concatenate([moment[None, :, :, 0], alone[..., None] * moment[:, :, 1]])
