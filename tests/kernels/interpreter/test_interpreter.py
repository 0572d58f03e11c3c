"""The NumPy interpreter against XLA, on ordinary and on awkward values."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, strategies as st
from hypothesis.extra import numpy as arrays
from jax import lax
from jax.scipy import linalg
from jax.scipy.special import gammaln

from helpers import counting_compilations
from rbdo_kernels.backend.dispatch import interpreted

AWKWARD = st.sampled_from([0.0, -0.0, 0.5, -1.5, 2.5, 1e30, -1e30, np.inf, -np.inf, np.nan])
NUMBERS = arrays.arrays(float, (3, 4), elements=AWKWARD | st.integers(-500, 500).map(lambda n: n / 97))
INDICES = arrays.arrays(int, (3,), elements=st.integers(-6, 6))
REDUCTIONS = jnp.max, jnp.min, jnp.argmax, jnp.argmin, jnp.any, jnp.all, jnp.sort, jnp.argsort
UNARY = "exp expm1 log log1p sqrt rsqrt cbrt tanh asin acos atan floor ceil sign logistic erf erfc round abs"


def _definite(x):
    x = jnp.where(abs(x) < 10, x, 1.0)
    return x @ x.T + jnp.eye(3)


def _scatters(x, i):
    own = jnp.arange(3) * 2 - 1 + i[0]  # distinct, since the order of writes to one place is not defined
    writes = [x.at[own + 9 * (own < 0)].set(7.0), x.at[i[0], i[1]].set(9.0, mode="clip")]
    finite = jnp.nan_to_num(x).clip(-9, 9)
    return writes, [getattr(finite.at[i], how)(finite) for how in ("add", "multiply", "min", "max")]


def _triangular(x, i):
    matrix = _definite(x)
    names = "left_side", "lower", "transpose_a", "unit_diagonal"
    choices = (dict(zip(names, map(bool, own), strict=True)) for own in np.ndindex(2, 2, 2, 2))
    return [lax.linalg.triangular_solve(matrix, matrix[::-1], **own) for own in choices]


def _collatz(n):
    step = lambda s: (jnp.where(s[0] % 2, 3 * s[0] + 1, s[0] // 2), s[1] + 1)
    return lax.while_loop(lambda s: s[0] > 1, step, (n, 0))


CASES = {
    "unary": lambda x, i: [[getattr(lax, name)(v) for name in UNARY.split()] for v in (x, x[0, 0])],
    "binary": lambda x, i: [
        [f(a, b) for f in (lax.max, lax.min, lax.div, lax.lt, lax.ne, lax.atan2)]
        for a, b in [(x[0], x[1]), (x[0, 0], x[1, 1])]
    ],
    "powers": lambda x, i: (x**2, x**-1, x**3, abs(x) ** 1.5, jnp.round(x), gammaln(abs(x)), x.clip(-1, 2)),
    "integers": lambda x, i: (
        [f(i, i[::-1]) for f in (lax.div, lax.rem, jnp.floor_divide, jnp.mod, lax.bitwise_xor)],
        [f(i, abs(i)) for f in (lax.shift_left, lax.shift_right_logical, lax.shift_right_arithmetic)],
        x.astype(np.int32),
        x[0, 0].astype(np.int64),
        x.astype(bool),
        lax.bitcast_convert_type(i * 1.0, np.int64),
    ),
    "reductions": lambda x, i: (
        [f(x, axis=1) for f in REDUCTIONS],
        [f(i) for f in (jnp.sum, jnp.prod, jnp.cumsum, jnp.cumprod, lax.cummax)],
        lax.cumsum(i, reverse=True),
    ),
    "shapes": lambda x, i: (
        jnp.pad(x, ((1, 0), (0, 2))),
        lax.pad(x, 1.0, [(0, 1, 1), (1, 0, 2)]),
        jnp.tile(x, (2, 1)),
        jnp.stack([x, -x], axis=1),
        jnp.unstack(x, axis=1),
        jnp.split(x, [1], axis=1),
        x.T.reshape(2, 6)[::-1, 1::2],
        jnp.broadcast_to(x[:, None], (3, 200, 4)),
    ),
    "gathers": lambda x, i: (
        x[i],
        x[:, i],
        x[i, i[::-1]],
        x.at[i].get(mode="fill"),
        jax.vmap(lambda row, at: row[at])(x, i),
        jax.vmap(lambda at: lax.dynamic_slice(x, (at, at), (2, 2)))(i),
        lax.dynamic_update_slice(x, x[:2, :2], (i[0], i[1])),
        jnp.searchsorted(jnp.arange(5.0), i * 1.0),
    ),
    "scatters": _scatters,
    "products": lambda x, i: (
        jnp.einsum("ij,kj,i->ki", *[_definite(x)] * 2, i * 1.0),
        jax.vmap(jnp.dot)(_definite(x), _definite(x)),
    ),
    "factors": lambda x, i: (
        jnp.linalg.cholesky(_definite(x)),
        jnp.linalg.cholesky(-_definite(x)),
        jnp.linalg.eigvalsh(_definite(x)),
        linalg.solve(_definite(x)[::-1], i * 1.0),
    ),
    "triangular": _triangular,
    "control": lambda x, i: (
        _collatz(abs(i[0])),
        jax.vmap(_collatz)(abs(i)),
        lax.scan(lambda total, n: (2 * total + n, total), 0, i, reverse=True),
        lax.switch(i[0], [jnp.negative, jnp.abs, jnp.sign], x),
        lax.select_n(abs(i) % 3, i, -i, 2 * i),
    ),
}
PAIRS = {name: (interpreted(function), jax.jit(function)) for name, function in CASES.items()}


@pytest.mark.parametrize("name", CASES)
@given(x=NUMBERS, i=INDICES)
def test_it_agrees_with_xla_and_compiles_nothing(name, x, i):
    with counting_compilations() as compilations:
        found = PAIRS[name][0](x, i)
    assert not compilations
    for own, compiled in zip(*map(jax.tree.leaves, (found, PAIRS[name][1](x, i))), strict=True):
        assert (own.shape, own.dtype) == (compiled.shape, compiled.dtype)
        np.testing.assert_allclose(own, compiled, rtol=1e-10, atol=1e-12)


def test_xla_runs_what_has_no_rule():
    def function(key, x):
        return jax.random.normal(key, (3,)) * jnp.linalg.svd(x, compute_uv=False)

    arguments = jax.random.key(1), np.arange(9.0).reshape(3, 3) + np.eye(3)
    np.testing.assert_allclose(interpreted(function)(*arguments), function(*arguments), rtol=1e-12)


@pytest.mark.parametrize(
    "transform", [jax.grad, jax.jacfwd, jax.hessian, lambda f: jax.grad(lambda x: jax.grad(f)(x)[0])]
)
def test_it_has_the_derivatives_of_the_function(transform):
    function = lambda x: jnp.sin(x[0] * x[1]) * x[1]
    point = jnp.array([0.3, 1.7])
    expected = transform(function)(point)
    np.testing.assert_allclose(transform(interpreted(function))(point), expected, rtol=1e-12)
