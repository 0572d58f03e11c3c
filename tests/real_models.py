"""One function, exp(-rate), as the solvers of the JAX ecosystem compute it; and its model's exact answers."""

import functools

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import lineax
import numpy as np
import optimistix
from jax import lax
from jax.experimental.ode import odeint
from scipy import integrate, optimize, stats

import rbdo_jax as rb


def by_diffrax(rate, **options):
    # A new lambda at each call, as users write it.
    term, control = diffrax.ODETerm(lambda t, y, k: -k * y), diffrax.PIDController(rtol=1e-9, atol=1e-11)
    solution = diffrax.diffeqsolve(
        term, diffrax.Tsit5(), 0, 1, 0.1, 1.0, rate, stepsize_controller=control, **options
    )
    return solution.ys[0]


def by_forward_diffrax(rate):
    return by_diffrax(rate, adjoint=diffrax.ForwardMode())


def by_odeint(rate):
    return odeint(lambda y, t, k: -k * y, 1.0, jnp.array([0.0, 1.0]), rate, rtol=1e-11, atol=1e-13)[-1]


def by_optimistix(rate):
    newton = optimistix.Newton(rtol=1e-12, atol=1e-12)
    return optimistix.root_find(lambda y, k: y * jnp.exp(k) - 1, newton, jnp.array(0.5), rate).value


def by_lineax(rate):
    matrix = jnp.exp(rate) * jnp.array([[2.0, -1.0], [-1.0, 2.0]])
    return lineax.linear_solve(lineax.MatrixLinearOperator(matrix), jnp.ones(2)).value[0]


class Decay(eqx.Module):
    weight: jax.Array

    def __call__(self, rate):
        return jnp.exp(eqx.error_if(self.weight, self.weight > 0, "It grows.") * rate)


def by_equinox(rate):
    return eqx.filter_jit(Decay(jnp.array(-1.0)))(rate)


@jax.custom_vjp
def by_custom_vjp(rate):
    return jnp.exp(-rate)


by_custom_vjp.defvjp(lambda rate: (by_custom_vjp(rate),) * 2, lambda value, bar: (-value * bar,))


def in_numpy(rate):
    return jax.pure_callback(
        lambda k: np.exp(-k), jax.ShapeDtypeStruct((), jnp.float64), rate, vmap_method="expand_dims"
    )


by_callback = jax.custom_jvp(lambda rate: in_numpy(rate))
by_callback.defjvps(lambda dot, _, rate: -in_numpy(rate) * dot)

# Its rule gives a second derivative of zero, with no error.
by_frozen_rule = jax.custom_jvp(lambda rate: jnp.exp(-rate))
by_frozen_rule.defjvps(lambda dot, _, rate: -lax.stop_gradient(jnp.exp(-rate)) * dot)


def by_custom_root(rate):
    def newton(f, y):
        return lax.while_loop(lambda y: abs(f(y)) > 1e-14, lambda y: y - f(y) / jax.grad(f)(y), y)

    return lax.custom_root(lambda y: y * jnp.exp(rate) - 1, 0.5, newton, lambda linear, y: y / linear(1.0))


def _next_term(rate, state):
    order, term, total = state
    return order + 1, -term * rate / order, total + term


def by_while_loop(rate):
    unfinished = lambda state: (abs(state[1]) > 1e-18) & (state[0] < 200)
    return lax.while_loop(unfinished, functools.partial(_next_term, rate), (1.0, 1.0, 0.0))[2]


def by_bisection(rate):
    def halve(_, bracket):
        middle = sum(bracket) / 2
        is_high = middle * jnp.exp(rate) > 1
        return jnp.where(is_high, bracket[0], middle), jnp.where(is_high, middle, bracket[1])

    # Autodiff sees the top of the bracket move, and nothing else.
    return sum(lax.fori_loop(0, 60, halve, (0.0, 2 + rate**2))) / 2


def by_scan(rate):
    return lax.scan(lambda y, _: (y * jnp.exp(-rate / 20), None), 1.0, length=20)[0]


by_checkpoint = jax.checkpoint(by_scan)

SOLVERS = {name[3:]: function for name, function in dict(globals()).items() if name.startswith("by_")}
INPUTS = {"rate": rb.Normal(mean=1.0, std=0.1), "limit": rb.Normal(mean=0.55, std=0.02)}


def decay(solver, inputs=INPUTS):
    """It fails if a quantity has not decayed below its limit after the time ``c``."""
    solve = SOLVERS.get(solver, solver)
    return rb.Model(inputs, lambda x, d: x["limit"] - solve(d["c"] * x["rate"]))


def _on_surface(c, u):
    """The limit's normal score at which g = 0, for that of the rate."""
    return (np.exp(-c * (1 + 0.1 * u)) - 0.55) / 0.02


def _design_point(c):
    slope = lambda u: u - _on_surface(c, u) * 5 * c * np.exp(-c * (1 + 0.1 * u))
    return optimize.brentq(slope, -9, 5, xtol=1e-14)


def exact_beta(c):
    return np.hypot(u := _design_point(c), _on_surface(c, u))


def exact_breitung_beta(c):
    value = np.exp(-c * (1 + 0.1 * _design_point(c))) / 0.02
    curvature = -((0.1 * c) ** 2) * value / (1 + (0.1 * c * value) ** 2) ** 1.5
    return stats.norm.isf(stats.norm.sf(exact_beta(c)) / np.sqrt(1 + exact_beta(c) * curvature))


def exact_pf(c):
    density = lambda u: stats.norm.pdf(u) * stats.norm.cdf(_on_surface(c, u))
    return integrate.quad(density, -12, 12, epsabs=0, epsrel=1e-11, points=[-3, 0])[0]


def exact_least_value(c, beta):
    g = lambda t: 0.55 + 0.02 * beta * np.sin(t) - np.exp(-c * (1 + 0.1 * beta * np.cos(t)))
    return optimize.minimize_scalar(g, bounds=(np.pi, 1.5 * np.pi), options={"xatol": 1e-10}).fun


def exact_optimum(beta):
    return optimize.brentq(lambda c: exact_beta(c) - beta, 0.7, 1.5, xtol=1e-13)
