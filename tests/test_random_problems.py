"""A few of the random problems. The benchmark ``random_problems`` runs a thousand."""

import pytest

import rbdo_jax as rb
from helpers import approx, slow_except
from random_problems import PER_FORM, draw, outcomes


@pytest.mark.parametrize("seed", slow_except([529, 430], 529))
def test_bounded_members_on_which_full_steps_zigzag(seed):
    problem = draw(seed)
    assert rb.form(problem.model, {"size": problem.size}).beta == approx(problem.beta, abs=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("form", [0, 1, 2])
def test_form_optimize_and_analyze_are_right(form):
    for seed in range(form * PER_FORM, form * PER_FORM + 2):
        assert set(outcomes(draw(seed)).values()) == {"right"}
