"""The hybrid multi-objective particle swarm of Kogiso et al. (2012), as one compiled loop.

Equations 6 and 7 move the particles: ``v = w v + C1 r1 (own best - x) + C2 r2 (guide - x)``. A particle's own
best is its latest position that the one before does not dominate. It flies in the unit cube, and stops at its
faces.

The sigma method draws particles together, so that parts of the front stay empty. Its authors add turbulence,
and so does this, unless it is turned off.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from rbdo_jax.design.multiobjective.archive import Archive
from rbdo_jax.design.multiobjective.mopso_guides import guides, scaled, thinned
from rbdo_jax.design.multiobjective.mopso_repair import Particle, evaluate_particle, placed
from rbdo_jax.design.multiobjective.scalarisation import Candidate
from rbdo_jax.design.problem.traced_problem import TracedProblem
from rbdo_jax.design.problem.variables import from_cube
from rbdo_kernels.arrays.dominance import dominates, non_dominated
from rbdo_kernels.backend.control_flow import fetch
from rbdo_kernels.backend.dispatch import staged_jit
from rbdo_kernels.random.philox import uniform_rows
from rbdo_kernels.tracing.pytree import first_match, select

INERTIA, C1, C2 = 0.4, 2.0, 2.0  # w, C1 and C2 of the equation above
# The shares of the swarm that turbulence draws afresh, puts near the front, and gives a random guide.
_REDRAWN, _RELAUNCHED, _MISLED = 0.1, 0.3, 0.2


class _Swarm(NamedTuple):
    particles: Particle
    velocities: Array
    bests: Particle
    front: Particle  # rows that are not feasible are empty
    calls: Array  # of each mode


def _blank(traced: TracedProblem, rows: int) -> Particle:
    directions = jnp.zeros((traced.skeleton.targets.size, traced.layout.dimension))
    shapes = jax.eval_shape(evaluate_particle, traced, traced.space.start, directions)
    blank = jax.tree.map(lambda shape: jnp.zeros((rows, *shape.shape), shape.dtype), shapes)
    return blank._replace(margins=blank.margins * jnp.nan)


def _archived(front: Particle, particles: Particle) -> Particle:
    both, capacity = jax.tree.map(lambda *parts: jnp.concatenate(parts), front, particles), len(front.shares)
    live = thinned(both.objectives, non_dominated(both.objectives, both.feasible), capacity)
    both = both._replace(margins=jnp.where(live[:, None], both.margins, jnp.nan))
    rows = jnp.nonzero(live, size=capacity, fill_value=jnp.argmin(live))[0]
    return jax.tree.map(lambda leaf: leaf[rows], both)


def _disturbed(moved: Array, sources: Array, dice: Array, fresh: Array, picks: Array) -> tuple[Array, Array]:
    """Turbulence: the new positions, and which of them it has changed."""
    redrawn, relaunched = dice[0] < _REDRAWN, (dice[0] >= _REDRAWN) & (dice[0] < _REDRAWN + _RELAUNCHED)
    # From one variable to all, and from a thousandth of the bounds to their whole width.
    some, reach = picks < moved.shape[1] ** -dice[1], 1e-3 ** dice[1]
    near = jnp.clip(sources + reach * (2 * fresh - 1), 0, 1)
    return first_match([redrawn & some, relaunched], [fresh, near], moved), redrawn | relaunched


@functools.partial(staged_jit, static_argnames=("capacity",))
def _fly(
    traced: TracedProblem, starts: Array, key: Array, generations: Array, turbulent: Array, *, capacity: int
) -> _Swarm:
    count, size = starts.shape

    def generation(number: Array, swarm: _Swarm) -> _Swarm:
        particles, _, bests, front, _ = swarm
        draws = 4 * size + 3 + front.objectives.shape[1]
        random = uniform_rows(key, number * count + jnp.arange(count), draws).T
        r1, r2, fresh, picks, dice, rays = jnp.split(random, np.cumsum([size] * 4 + [3]), axis=1)
        dice = jnp.where(turbulent & (number > 0), dice.T[..., None], 1.0)

        def member(objectives: Array) -> Array:
            nearest = front.shares[guides(objectives, front.objectives, front.feasible)]
            return jnp.where(front.feasible.any(), nearest, bests.shares[jnp.argmin(bests.violation)])

        anywhere = member(rays)
        own = member(scaled(particles.objectives, front.objectives, front.feasible))
        guide = jnp.where(dice[2] < _MISLED, anywhere, own)
        pull = C1 * r1 * (bests.shares - particles.shares) + C2 * r2 * (guide - particles.shares)
        velocities = jnp.where(number == 0, 0.0, INERTIA * swarm.velocities + pull)
        moved = jnp.clip(particles.shares + velocities, 0, 1)
        moved, shaken = _disturbed(moved, anywhere, dice, fresh, picks)
        if traced.layout.external:  # a batch would go on calling the solver for particles that are placed
            particles, calls = lax.map(lambda one: placed(traced, *one), (moved, particles))
        else:
            particles, calls = jax.vmap(functools.partial(placed, traced))(moved, particles)
        stays = jnp.where(
            bests.feasible & particles.feasible,
            dominates(bests.objectives, particles.objectives) & ~shaken[:, 0],
            bests.violation < particles.violation,
        )
        bests, velocities = jax.vmap(select)(stays, bests, particles), jnp.where(shaken, 0.0, velocities)
        return _Swarm(particles, velocities, bests, _archived(front, particles), swarm.calls + calls.sum())

    particles = _blank(traced, count)._replace(shares=starts)
    swarm = _Swarm(particles, 0 * starts, particles, _blank(traced, capacity), jnp.zeros((), int))
    return lax.fori_loop(0, generations + 1, generation, swarm)


def fly(
    archive: Archive, starts: np.ndarray, key: np.ndarray, generations: int, turbulent: bool, points: int
) -> bool:
    """Fill the archive with what a swarm finds from starts in the cube, and say whether it was misled.

    One direction for each mode can miss a second failure region. Designs that only seem safe then push the
    safe ones out of the swarm's front, and correcting them does not bring those back.
    """
    options = np.int64(generations), np.bool_(turbulent)
    swarm = fetch(_fly(archive.traced, starts, key, *options, capacity=points))
    archive.cost += swarm.calls * archive.mode_count
    space, kept = archive.space, ~np.isnan(swarm.front.margins).any(axis=1)
    found = jax.tree.map(lambda leaf: leaf[kept], swarm.front) if kept.any() else swarm.bests
    vectors = np.clip(from_cube(space, found.shares), space.lower, space.upper)
    shortfalls = np.minimum(found.margins, 0) / (np.linalg.norm(found.gradients, axis=-1) + 1e-300)
    multipliers, live = np.zeros(2 * archive.mode_count), archive.first_slots
    directions = np.concatenate([found.directions, 0 * found.directions], axis=1)
    each = zip(vectors, found.objectives, directions, np.linalg.norm(shortfalls, axis=1), strict=True)
    archive.offer([Candidate(x, f, alpha, live, multipliers, off, 0) for x, f, alpha, off in each])
    return bool(kept.any()) and archive.falls_short_of(found.objectives)
