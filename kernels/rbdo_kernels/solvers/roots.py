"""Roots of increasing functions by Newton's method, x ← x - f / f', for a whole array at once."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

_Function = Callable[[Array], Array]
_MAX_STEPS = 200  # enough for bisection alone to close a very wide bracket
# Newton's method squares the error, so a step this small leaves only rounding.
_LAST_STEP = 1e-11


def bracketed_newton(
    with_derivative: Callable[[Array], tuple[Array, Array]], guess: Array, lower: ArrayLike, upper: ArrayLike
) -> Array:
    """Newton's method, bisecting when a step leaves the bracket. NaN if it fails. Not differentiable."""

    def step(state: tuple[Array, ...]) -> tuple[Array, ...]:
        count, done, x, low, high = state
        value, derivative = with_derivative(x)
        low, high = jnp.where(value < 0, x, low), jnp.where(value > 0, x, high)
        newton = jnp.where(value == 0, x, x - value / derivative)
        small = jnp.minimum(jnp.abs(newton - x), high - low) <= _LAST_STEP * jnp.maximum(1, jnp.abs(x))
        inside = (newton > low) & (newton < high)
        moved = jnp.where(inside, newton, jnp.where(small, x, 0.5 * (low + high)))
        moved = jnp.where(jnp.isnan(value), jnp.nan, moved)
        return count + 1, done | small | jnp.isnan(moved), jnp.where(done, x, moved), low, high

    bracket = (jnp.full_like(guess, bound) for bound in (lower, upper))
    start: tuple[Array, ...] = (jnp.array(0), jnp.zeros(guess.shape, bool), guess, *bracket)
    _, done, root, _, _ = lax.while_loop(lambda s: (s[0] < _MAX_STEPS) & ~s[1].all(), step, start)
    return jnp.where(done, root, jnp.nan)


def increasing_root(function: _Function, guess: Array, lower: ArrayLike, upper: ArrayLike) -> Array:
    """The root of an elementwise function, differentiable in whatever the function closes over."""

    def solve(f: _Function, start: Array) -> Array:
        return bracketed_newton(lambda x: jax.jvp(f, (x,), (jnp.ones_like(x),)), start, lower, upper)

    guess = lax.stop_gradient(guess)
    return lax.custom_root(function, guess, solve, lambda linear, y: y / linear(jnp.ones_like(y)))
