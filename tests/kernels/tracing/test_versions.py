"""The forms that JAX is moving to, and the names that it is moving from."""

import re
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import rbdo_jax as rb
from helpers import approx
from problems import standard
from rbdo_kernels.backend import compile_options
from rbdo_kernels.tracing import digest
from rbdo_kernels.tracing.float32 import in_float32
from rbdo_kernels.tracing.program import trace

FLAGS = [name for name in ("jax_custom_jvp3", "jax_custom_vjp3", "jax_remat3") if hasattr(jax.config, name)]


@pytest.fixture
def newer_forms():
    before = {name: getattr(jax.config, name) for name in FLAGS}
    for name in FLAGS:
        jax.config.update(name, True)
    yield
    for name, value in before.items():
        jax.config.update(name, value)


def scaled(factor, mode):
    """``factor * x``, with a rule of the user's."""
    if mode == "forward":
        function = jax.custom_jvp(lambda x: factor * x)
        function.defjvps(lambda dot, *_: factor * dot)
    else:
        function = jax.custom_vjp(lambda x: factor * x)
        function.defvjp(lambda x: (factor * x, None), lambda _, bar: (factor * bar,))
    return function


@pytest.mark.parametrize("mode", ["forward", "reverse"])
def test_analyses_of_a_function_with_a_rule(newer_forms, mode):
    twice = scaled(2.0, mode)
    inputs = {"r": rb.LogNormal(mean=1, cov=0.1), "s": rb.Normal(mean=0, std=1)}
    model = rb.Model(inputs, lambda x, d: d + 0 * x["r"] - jax.checkpoint(twice)(jax.nn.relu(x["s"] + 1)))
    assert rb.sorm(model, 6.0).beta == approx(2)
    assert jax.grad(lambda d: rb.form(model, d).beta)(6.0) == approx(0.5)
    single = rb.monte_carlo(model, 6.0, n=10**5, dtype="float32")
    assert single.pf == approx(stats.norm.sf(2), rel=4 * float(single.cov))


@pytest.mark.parametrize("mode", ["forward", "reverse"])
def test_what_is_inside_a_function_with_a_rule_is_seen(newer_forms, mode):
    twice, again, thrice = (trace(scaled(factor, mode), 1.0) for factor in (2.0, 2.0, 3.0))
    assert digest.of_program(twice) == digest.of_program(again) != digest.of_program(thrice)
    assert not twice.graph.traits.native
    program = jax.make_jaxpr(lambda x: in_float32(scaled(2.0, mode), x))(np.float32(1))
    assert [eqn.outvars[0].aval.dtype for eqn in program.eqns if eqn.primitive.name == "mul"] == [np.float32]


def test_a_loop_is_seen_inside_a_checkpoint(newer_forms):
    halved = jax.checkpoint(lambda x: jax.lax.while_loop(lambda y: y > 1, lambda y: y / 2, x))
    assert not trace(halved, 5.0).graph.traits.reverses


def test_a_table_in_float32():
    model = standard(lambda a, b: jnp.interp(a, jnp.array([-9.0, 0, 9]), jnp.array([20.0, 2, -7])))
    single = rb.monte_carlo(model, n=10**5, dtype="float32")
    assert single.pf == approx(stats.norm.sf(2), rel=4 * float(single.cov))


def test_every_compiler_option_is_known_to_this_version():
    options = compile_options.FOR_LATENCY + compile_options.FOR_THROUGHPUT
    jax.jit(lambda x: x).lower(0.0).compile(dict(options))


def test_no_name_that_jax_has_marked_for_removal():
    """They give no warning. ``rbdo_kernels.tracing.versions`` has what takes their place."""
    marked = re.compile(r"core\.ClosedJaxpr|batching\.(axis_)?primitive_batchers|(\]|closed)\.jaxpr\b")
    folders = Path(rb.__file__).parent, Path(compile_options.__file__).parents[1]
    sources = [path for folder in folders for path in folder.rglob("*.py") if path.name != "versions.py"]
    assert sources and not [path.name for path in sources if marked.search(path.read_text("utf-8"))]
