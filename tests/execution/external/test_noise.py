"""Solvers whose noise nobody declared. The reference is the same function in JAX, with exact derivatives."""

import zlib

import numpy as np
import pytest

import rbdo_jax as rb
from helpers import approx

INPUTS = {
    "r": rb.LogNormal(mean=30, cov=0.1),
    "q": rb.Gumbel(mean=10, std=1.5),
    "s": rb.Normal(mean=0.8, std=0.1),
}


def margin(x, spoil=lambda stress: stress):
    return 1.25 * x["r"] - spoil(x["q"] * (1 + x["s"] ** 2) ** 0.5)


def printed(digits):
    return lambda x: margin(x, lambda stress: float(f"{stress:.{digits}g}"))


def scattered(size):
    return lambda x: margin(x) + size * np.random.default_rng(zlib.crc32(repr(x).encode())).normal()


@pytest.fixture(scope="module")
def run():
    """One solver that stands for each function in turn, so that it is compiled once."""
    current = []
    solver = rb.external(lambda x: current[-1](x))

    def analyse(function):
        current.append(function)
        solver._runner.finished.clear()
        return rb.sorm(rb.Model(INPUTS, solver), throw=False), solver

    return analyse


@pytest.fixture(scope="module")
def exact():
    return rb.sorm(rb.Model(INPUTS, margin))


NOISY = {
    **{f"{digits} digits": printed(digits) for digits in (4, 5, 7, 9)},
    **{f"scatter {size}": scattered(size) for size in (1e-8, 1e-6, 1e-4)},
    "float32": lambda x: margin(x, lambda stress: float(np.float32(stress))),
}


@pytest.mark.parametrize("name", NOISY)
def test_the_steps_follow_the_noise(name, run, exact):
    result, solver = run(NOISY[name])
    assert result.form.beta == approx(exact.form.beta, abs=1e-3)
    assert result.pf == approx(exact.pf, rel=0.05)
    assert result.n_calls < 200
    again = rb.sorm(rb.Model(INPUTS, solver))
    assert (again.pf, again.n_calls) == (result.pf, 0)


def test_curvatures_and_then_slopes_that_are_noise_are_refused(run, exact):
    result = run(printed(3))[0]
    assert result.status == "noisy_curvatures" and np.isnan(result.pf)
    assert result.form.beta == approx(exact.form.beta, abs=0.02)
    for function in printed(2), scattered(0.3):
        first = run(function)[0].form
        assert not first.converged and "noise" in first.status.message


def test_an_unused_input_or_a_far_branch_is_not_noise(run):
    def plain(x):
        return 1.25 * x["r"] - 1.3 * x["q"]

    exact = rb.sorm(rb.Model(INPUTS, plain))
    for function in plain, lambda x: plain(x) - max(x["s"] - 0.83, 0):
        assert run(function)[0].form.beta == approx(exact.form.beta, abs=1e-7)


def test_a_printed_bowl_is_not_one_great_stair(run):
    def bowl(x, spoil=lambda value: value):
        return 103 - spoil(100 + (x["q"] - 10) / 3 - 10 * (x["s"] - 0.8) ** 2)

    result = run(lambda x: bowl(x, lambda value: round(value, 4)))[0]
    assert result.pf == approx(rb.sorm(rb.Model(INPUTS, bowl)).pf, rel=0.02)


def test_rounding_neither_stalls_a_search_nor_hides_gentle_slopes():
    inputs = {name: rb.Normal(mean=0, std=1) for name in "abcde"}
    current = []
    solver = rb.external(lambda x: round(float(current[-1][0](x)), current[-1][1]))

    def curved(x):
        return 100 * (3 + 0.3 * (x["b"] - 0.4) ** 2 - x["a"])

    def gentle(x):
        return 3 + 0.04 * sum((x[name] - 0.4) ** 2 for name in "bcde") - x["a"]

    for function, all_decimals in (curved, (7, 6, 4)), (gentle, (6,)):
        beta = rb.form(rb.Model(inputs, function)).beta
        for decimals in all_decimals:
            current.append((function, decimals))
            solver._runner.finished.clear()
            assert rb.form(rb.Model(inputs, solver)).beta == approx(beta, abs=1e-5)
