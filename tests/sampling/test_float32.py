import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import rbdo_jax as rb
from helpers import slow_except
from problems import normal, standard
from rbdo_kernels.random import philox
from rbdo_kernels.tracing.float32 import in_float32

PLANE = rb.Model({"a": normal(0, 1), "b": normal(0, 1)}, lambda x, beta: beta - 0.6 * x["a"] - 0.8 * x["b"])


def test_the_samples_are_those_of_float64():
    arguments = np.array([3, 4], np.uint32), 2**40 + jnp.arange(10**6), 1
    single = philox.single_normal_pair(*arguments)
    assert single[0].dtype == np.float32
    np.testing.assert_allclose(single, philox.normal_pair(*arguments), atol=2e-6, rtol=0)


def test_the_radius_reaches_the_far_tail(monkeypatch):
    """A uniform number of 24 bits would end at 5.8."""
    remainder = np.array([1, 2**10, 2**25], np.uint64)
    bits = (np.uint64(2**52) - remainder) << np.uint64(12)
    words = bits >> np.uint64(32), bits & np.uint64(2**32 - 1), *np.zeros((2, 3), np.uint64)
    monkeypatch.setattr(philox, "_words", lambda *_: map(jnp.asarray, words))
    radius = np.hypot(*philox.single_normal_pair.__wrapped__(None, None, 0))
    np.testing.assert_allclose(radius, np.sqrt(-2 * np.log(remainder / 2**52)), rtol=1e-4)


def test_the_arithmetic_is_float32_but_for_solves():
    table = np.array([[2.0, 1.0], [1.0, 3.0]])
    program = jax.make_jaxpr(lambda x: in_float32(lambda v: jnp.sin(table @ v) * 1.5, x))(np.ones(2, "f"))
    assert {eqn.outvars[0].aval.dtype.name for eqn in program.eqns} == {"float32"}
    solved = in_float32(lambda v: jnp.linalg.solve(table, v), np.array([3, 4], "f"))
    np.testing.assert_allclose(solved, [1, 1], rtol=1e-6)


def test_counts_match_and_stay_exact_past_24_bits():
    exact, single = (rb.monte_carlo(PLANE, 2.0, n=10**6, dtype=dtype) for dtype in ("float64", "float32"))
    assert abs(exact.n_failures - single.n_failures) <= 1
    assert rb.monte_carlo(PLANE, -9.0, n=2**24 + 1, dtype=jnp.float32).n_failures == 2**24 + 1


SAMPLERS = (
    "importance_sampling",
    "cross_entropy",
    "subset_simulation",
    "line_sampling",
    "directional_sampling",
)


@pytest.mark.parametrize("name", slow_except([*SAMPLERS, "analyze"], "importance_sampling"))
def test_a_far_tail(name):
    result = getattr(rb, name)(PLANE, 7.0, target_cov=0.05, dtype="float32")
    assert abs(result.pf / stats.norm.sf(7) - 1) < 4 * result.cov + 1e-4


def test_cancellation_is_reported():
    model = standard(lambda a, b: (1e8 + 2) - (1e8 + a))
    with pytest.raises(rb.ConvergenceError, match="float32 misplaces"):
        rb.monte_carlo(model, n=10**4, dtype="float32")


def test_other_types_are_refused():
    for dtype in "float16", int, "double precision":
        with pytest.raises(rb.ModelError, match="dtype must be"):
            rb.monte_carlo(PLANE, 2.0, dtype=dtype)
