"""Small convex quadratic programs: minimise x·A x / 2 - b·x over x ≥ 0 (Lawson and Hanson, 1974)."""

import jax.numpy as jnp
from jax import Array, lax


def solve_on(active: Array, matrix: Array, rhs: Array) -> Array:
    """Solve the rows and columns that are ``active``, with 0 for the rest. Equal rows share the load."""
    block = jnp.where(active[:, None] & active, matrix, 0.0)
    ridge = jnp.where(active, 1e-13 * jnp.diag(matrix), 1.0)
    return jnp.linalg.solve(block + jnp.diag(ridge), jnp.where(active, rhs, 0.0))


def minimise_nonnegative(matrix: Array, linear: Array) -> Array:
    """The minimiser of ``x·matrix x / 2 - linear·x`` with ``x >= 0``, by an active-set method."""
    if len(linear) == 1:
        return jnp.where(linear > 1e-11, linear / matrix[0], 0.0)

    def step(state: tuple[Array, ...]) -> tuple[Array, ...]:
        count, _, x, active = state
        target = solve_on(active, matrix, linear)
        blocked = active & (target <= 0)
        room = jnp.where(blocked, x / jnp.maximum(x - target, 1e-300), 1.0)
        x += room.min() * (target - x)
        gain = jnp.where(active, -jnp.inf, linear - matrix @ x)
        adds = ~blocked.any() & (gain.max() > 1e-11)
        index = jnp.arange(len(x))
        active = (active & ~(blocked & (room == room.min()))) | (adds & (index == jnp.argmax(gain)))
        return count + 1, blocked.any() | adds, jnp.where(active, x, 0.0), active

    none_active = jnp.zeros(len(linear), bool)
    start: tuple[Array, ...] = jnp.array(0), jnp.array(True), jnp.zeros_like(linear), none_active
    return lax.while_loop(lambda s: s[1] & (s[0] < 10 + 6 * len(linear)), step, start)[2]
