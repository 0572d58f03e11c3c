"""Which loops count as bisection. The others must keep their exact derivatives."""

import jax
import jax.numpy as jnp
import pytest
from jax import lax

from rbdo_kernels.tracing.brackets import narrows_bracket


def _halved(a, bracket):
    middle = sum(bracket) / 2
    return lax.cond(middle**3 > a, lambda: (bracket[0], middle), lambda: (middle, bracket[1]))


def bisection_to_a_tolerance(a):
    return lax.while_loop(lambda ends: ends[1] - ends[0] > 1e-12, lambda ends: _halved(a, ends), (0.0, 9.0))


def bisection_of_an_array(a):
    def halve(_, ends):
        middle = ends.mean()
        return jnp.where(middle**3 > a, ends.at[1].set(middle), ends.at[0].set(middle))

    return lax.fori_loop(0, 50, halve, jnp.array([0.0, 9.0]))


def newton(a):
    return lax.fori_loop(0, 9, lambda _, y: jnp.where(y**3 > a, 1, 0.5) * (a / y**2 - y) / 3 + y, 1.0)


def running_peak(a):
    def step(state, load):
        y = 0.9 * state[0] + a * load
        return (y, jnp.where(y > state[1], y, state[1])), None

    return lax.scan(step, (0.0, 0.0), jnp.ones(9))[0]


def plasticity(a):
    def step(stress, strain):
        trial = stress + strain
        return jnp.where(jnp.abs(trial) > a, a * jnp.sign(trial), trial), None

    return lax.scan(step, 0.0, jnp.ones(9))[0]


@pytest.mark.parametrize(
    "search", [bisection_to_a_tolerance, bisection_of_an_array, newton, running_peak, plasticity]
)
def test_only_a_bisection_narrows_a_bracket(search):
    (loop,) = (eqn for eqn in jax.make_jaxpr(search)(2.0).eqns if eqn.primitive.name in ("scan", "while"))
    assert narrows_bracket(loop) == search.__name__.startswith("bisection")
