import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import rbdo_jax as rb
from helpers import approx, finite_difference
from problems import normal
from rbdo_kernels.regression import kriging

slow = pytest.mark.slow


def wavy(x):
    return jnp.sin(x["a"]) + 0.3 * (x["b"] / 1e6) ** 2 + 0 * x["idle"]


def table(n, seed=0):
    a, b, idle = np.random.default_rng(seed).uniform(-3, 3, (3, n))
    return {"a": a, "b": 1e6 * b, "idle": 1e-4 * idle}


def error(surrogate, unit=1.0):
    fresh = table(500, seed=1)
    return np.sqrt(np.mean((surrogate(fresh) / unit - wavy(fresh)) ** 2))


@pytest.fixture(scope="module")
def process():
    return rb.GaussianProcess.fit(pd.DataFrame(table(40) | {"g": wavy(table(40))}), "g")


def test_it_learns_a_function_in_mixed_units_and_which_input_is_idle(process):
    assert error(process) < 0.01
    lengths = process.length_scales
    assert lengths["idle"] / 1e-4 > 10 * lengths["a"]
    assert process.loo_error < 0.02
    fresh = table(500, seed=1)
    mean, std = process.predict(fresh)
    assert np.mean(abs(mean - wavy(fresh)) < 1.96 * std) > 0.9


@pytest.mark.parametrize("unit", [1e-200, 1e-9, 1e150])
def test_any_output_scale_and_nearly_equal_points(unit):
    runs = {name: np.concatenate([c, c[:5], c[5:10] * (1 + 1e-11)]) for name, c in table(30).items()}
    assert error(rb.GaussianProcess.fit(runs, unit * wavy(runs)), unit) < 0.02


def test_noise_is_smoothed_and_a_constant_is_kept():
    runs, noise = table(40), 0.05 * np.random.default_rng(2).normal(size=40)
    noisy = rb.GaussianProcess.fit(runs, wavy(runs) + noise)
    assert error(noisy) < 0.08
    assert noisy.loo_error == approx(0.05 / np.std(wavy(runs)), rel=0.7)
    np.testing.assert_allclose(rb.GaussianProcess.fit(runs, np.full(40, 7.0))(table(500, 1)), 7.0)


def test_it_works_under_jit_vmap_and_grad(process):
    def at(v):
        return process({"a": v[0], "b": 1e6 * v[1], "idle": 0.0})

    points = np.array([[0.3, 1.0], [-1.0, 2.0]])
    slopes = jax.jit(jax.vmap(jax.grad(at)))(points)
    np.testing.assert_allclose(slopes, [finite_difference(at, p, 0.01) for p in points], rtol=1e-4)
    np.testing.assert_allclose(slopes, np.column_stack([np.cos(points[:, 0]), 0.6 * points[:, 1]]), atol=0.02)
    as_argument = jax.jit(lambda own: own({"a": 0.3, "b": 1e6, "idle": 0.0}))(process)
    assert as_argument == approx(at(points[0]))


@slow
def test_the_slopes_covariances_are_the_derivatives_of_the_kernel():
    hyper = kriging.Hyper(np.log([0.7, 2.0]), 0.3, 0.2, np.array([-1.0, -0.5]), -9.0)
    a, b = np.array([0.3, -1.0]), np.array([1.1, 0.4])

    def row(a):
        kernel = lambda b: kriging.covariance(hyper, a[None], b[None])[0, 0]
        return np.append(kernel(b), finite_difference(kernel, b))

    expected = np.vstack([row(a), finite_difference(row, a).T])
    np.testing.assert_allclose(kriging.covariance(hyper, a[None], b[None], True, True), expected, atol=1e-7)


@slow
@pytest.mark.parametrize("width", [1, 3])
def test_the_leave_one_out_errors_are_those_of_fitting_without_each_point(width):
    random, hyper = np.random.default_rng(0), kriging.Hyper.guess(2, rough=True)
    data = kriging.Observed(
        random.normal(size=(6, 2)), random.normal(size=(6, width)), np.ones((6, width), bool)
    )
    for point, error in enumerate(kriging.condition(hyper, data).left_out):
        rest = kriging.condition(hyper, data._replace(live=data.live & (np.arange(6) != point)[:, None]))
        predicted = kriging.mean(rest, data.points, data.points)[point]
        assert error == approx(data.outputs[point, 0] - predicted, rel=1e-6)


@slow
def test_gradients_make_few_runs_enough():
    runs = table(12)
    slopes = jax.vmap(jax.grad(wavy))(runs)
    with_slopes = error(rb.GaussianProcess.fit(runs, wavy(runs), gradients=slopes))
    assert with_slopes < 0.1 * error(rb.GaussianProcess.fit(runs, wavy(runs)))
    del slopes["idle"]
    assert error(rb.GaussianProcess.fit(runs, wavy(runs), gradients=slopes)) < 0.05


@slow
def test_it_stands_in_for_a_system_with_array_inputs_and_a_design():
    inputs = {"loads": normal(np.array([1.0, 2.0]), 0.5), "size": normal(6, 1)}
    modes = lambda x, d: {"sum": x["size"] - x["loads"].sum(), "first": x["size"] - 4 * x["loads"][0]}
    found = rb.experiment(rb.Model(inputs, lambda x: modes(x, None)), n=15, spread=2, gradients=True)
    surrogate = rb.GaussianProcess.fit(found.runs, found.values, gradients=found.gradients)
    result = rb.system_form(rb.Model({"loads": inputs["loads"]}, surrogate), {"size": 6.0})
    np.testing.assert_allclose([mode.beta for mode in result.modes.values()], [3 / 0.5**0.5, 1], atol=1e-3)


@slow
def test_a_long_table_is_predicted_in_chunks(process):
    fresh = table(300_001, seed=3)
    workspace = jax.jit(process.predict).lower(fresh).compile().memory_analysis().temp_size_in_bytes
    assert workspace < 300_001 * 40 * 8 / 3  # a third of one matrix of covariances
    assert abs(process.predict(fresh)[0] - wavy(fresh)).mean() < 0.01


@pytest.mark.parametrize(
    ("runs", "values", "message"),
    [
        ({"a": [1, 2, 3]}, [1, np.nan, 3], "values must be finite, but is nan at index 1"),
        ({"a": [1, 2, 3], "b": [1, 2]}, [1, 2, 3], "one row for each"),
        ({"a": ["x", "y", "z"]}, [1, 2, 3], "column 'a' must be a real number"),
        ({"a": [1, 2, 3], "margin": [1, 2, 3]}, "Margin", "Did you mean 'margin'"),
        (np.ones((3, 2)), [1, 2, 3], "dict of columns"),
        ({"a": np.arange(5001)}, np.arange(5001), "at most 5,000"),
    ],
)
def test_a_bad_table_is_named(runs, values, message):
    with pytest.raises(rb.ModelError, match=message):
        rb.GaussianProcess.fit(runs, values)


def test_a_missing_input_is_named(process):
    with pytest.raises(rb.ModelError, match="no input named 'idle'"):
        rb.form(rb.Model({"a": normal(0, 1), "b": normal(0, 1)}, process))


@pytest.mark.slow
def test_a_process_that_does_not_fit_says_so():
    load, unrelated = np.random.default_rng(0).normal(size=(2, 12))
    with pytest.warns(RuntimeWarning, match="does not fit"):
        assert "does not fit" in repr(rb.GaussianProcess.fit({"load": load}, unrelated))
    assert "does not fit" not in repr(rb.GaussianProcess.fit({"load": load}, load**2))
