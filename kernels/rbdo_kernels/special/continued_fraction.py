"""Continued fractions that can be differentiated to any order, in either mode."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

_MAX_TERMS = 200_000  # near the mode, the terms needed grow with the shape parameters

Terms = Callable[[Array], tuple[Array, Array, Array]]


def continued_fraction(first: Array, terms: Terms) -> Array:
    """``first + a1 / (b1 + a2 / (b2 + ...))`` by Steed's recurrence, NaN if it does not settle.

    ``terms(m)`` gives ``(p, q, b)`` with ``a_m = p * q``. The factor ``q`` is the one that may be zero.
    That ends the fraction but not its derivative, so the stopping rule counts ``|q|`` as at least 1.
    """

    def add_term(state: tuple[Array, ...]) -> tuple[Array, ...]:
        m, total, change, bound, ratio = state
        p, q, b = terms(m)
        new_ratio = 1 / (b + p * q * ratio)
        gain = p * ratio * new_ratio
        change = -gain * q * change
        bound = bound * jnp.abs(gain) * jnp.maximum(jnp.abs(q), 1)
        return m + 1, total + change, change, bound, new_ratio

    def unsettled(state: tuple[Array, ...]) -> Array:
        return state[3] > 1e-16 * jnp.abs(state[1])

    p, q, b = terms(jnp.array(1.0))
    change, bound = p * q / b, jnp.abs(p / b) * jnp.maximum(jnp.abs(q), 1)
    start: tuple[Array, ...] = (jnp.array(2.0), first + change, change, bound, 1 / b)
    end = lax.while_loop(lambda s: (s[0] < _MAX_TERMS) & unsettled(s).any(), add_term, start)
    return jnp.where(unsettled(end), jnp.nan, end[1])


def elementwise(function: Callable[..., Array]) -> Callable[..., Array]:
    """Give reverse-mode derivatives to an elementwise loop over arrays of one shape."""
    wrapped = jax.custom_jvp(function)

    def partial(index: int) -> Callable[..., Array]:
        def derivative(*args: Array) -> Array:
            def of_one(x: Array) -> Array:
                return function(*args[:index], x, *args[index + 1 :])

            return jax.jvp(of_one, (args[index],), (jnp.ones_like(args[index]),))[1]

        return elementwise(derivative)

    def rule(args: tuple[Array, ...], dots: tuple[Array, ...]) -> tuple[Array, Array]:
        moving = [i for i, dot in enumerate(dots) if not isinstance(dot, SymbolicZero)]
        return wrapped(*args), jnp.asarray(sum(partial(i)(*args) * dots[i] for i in moving))

    wrapped.defjvp(rule, symbolic_zeros=True)
    return wrapped
