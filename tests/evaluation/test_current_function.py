"""A call answers for the function as it is now, and reuses compiled code whenever the graph is the same."""

import gc
import sys
import types

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import rbdo_jax as rb
from helpers import approx, counting_compilations, slow_except
from real_models import decay

STANDARD = {"u": rb.Normal(mean=0, std=1)}
CAPACITY = 2.0


class Member:
    capacity = 2.0

    def __init__(self):
        self.from_global = CAPACITY


def _global_read_by_a_constructor(tmp_path, monkeypatch):
    return lambda: Member().from_global, lambda: monkeypatch.setitem(globals(), "CAPACITY", 3.0)


def _attribute_over_a_class_default(tmp_path, monkeypatch):
    member = Member()
    return lambda: member.capacity, lambda: setattr(member, "capacity", 3.0)


def _reloaded_code(tmp_path, monkeypatch):
    old, new = lambda: 2.0, lambda: 3.0
    return old, lambda: setattr(old, "__code__", new.__code__)


def _module_imported_inside(tmp_path, monkeypatch):
    module = types.ModuleType("site_data")
    module.capacity = 2.0
    monkeypatch.setitem(sys.modules, "site_data", module)
    return lambda: __import__("site_data").capacity, lambda: setattr(module, "capacity", 3.0)


def _file(tmp_path, monkeypatch):
    path = tmp_path / "capacity.txt"
    path.write_text("2")
    return lambda: float(path.read_text()), lambda: path.write_text("3")


def _large_array_changed_in_place(tmp_path, monkeypatch):
    table = np.full(300_000, 2.0)
    return lambda: jnp.asarray(table)[-1], lambda: table.fill(3.0)


def _constants_inside_a_loop(tmp_path, monkeypatch):
    shares = np.array([1.0, 1.0])
    add = lambda: jax.lax.scan(
        lambda total, i: (total + jnp.asarray(shares.copy())[i], None), 0.0, np.arange(2)
    )[0]
    return add, lambda: shares.fill(1.5)


CHANGES = [
    _global_read_by_a_constructor,
    _attribute_over_a_class_default,
    _reloaded_code,
    _module_imported_inside,
    _file,
    _large_array_changed_in_place,
    _constants_inside_a_loop,
]


@pytest.mark.parametrize("case", CHANGES)
def test_every_function_of_a_problem_is_read_again(case, tmp_path, monkeypatch):
    capacity, change = case(tmp_path, monkeypatch)
    in_g = rb.Model(STANDARD, lambda x: capacity() - x["u"])
    in_inputs = rb.Model(lambda d: {"u": rb.Normal(mean=capacity(), std=1)}, lambda x: x["u"])
    free = rb.Model(STANDARD, lambda x, d: d["c"] - x["u"])
    in_target = rb.DesignProblem(free, lambda d: d["c"], {"c": (0, 9)}, beta=lambda d: capacity())

    def indices():
        return [
            rb.form(in_g).beta,
            rb.form(in_inputs, {}).beta,
            rb.sweep(rb.form, in_g, {"unused": [1.0]}).beta[0],
            rb.discretize(in_g, rule="gauss", points=3).mean,
            rb.optimize(in_target).objective,
        ]

    assert indices() == approx([2.0] * 5)
    change()
    assert indices() == approx([3.0] * 5)


@pytest.mark.parametrize("kind", ["jvp", "vjp"])
def test_a_derivative_rule_is_read_again(kind):
    settings = {"slope": 1.0}
    same = (jax.custom_jvp if kind == "jvp" else jax.custom_vjp)(lambda c: c * 1.0)
    if kind == "jvp":
        same.defjvps(lambda dot, _, c: settings["slope"] * dot)
    else:
        same.defvjp(lambda c: (c, None), lambda _, bar: (settings["slope"] * bar,))
    model = rb.Model(STANDARD, lambda x, d: same(d["c"]) - x["u"])
    slope = jax.grad(lambda c: rb.form(model, {"c": c}).beta)
    assert slope(3.0) == approx(1)
    settings["slope"] = 5.0
    assert slope(3.0) == approx(5)


def test_callbacks_are_the_same_only_while_they_hold_the_same_values():
    def study(capacity):
        def g(x):
            return jax.pure_callback(lambda u: capacity - u, x["u"], x["u"], vmap_method="expand_dims")

        def change(new):
            nonlocal capacity
            capacity = new

        return lambda: rb.discretize(rb.Model(STANDARD, g), rule="gauss", points=3).mean, change

    first, change = study(2.0)
    assert first() == approx(2)
    with counting_compilations() as compilations:
        assert study(2.0)[0]() == approx(2)
    assert not compilations
    change(7.0)
    assert [study(2.0)[0](), study(3.0)[0](), first()] == approx([2, 3, 7])


@pytest.mark.parametrize(
    "solver", slow_except(["scan", "custom_vjp", "diffrax", "odeint", "optimistix"], "scan")
)
def test_repeated_calls_do_not_grow_memory(solver):
    def held_after(calls):
        for c in np.linspace(0.9, 1.1, calls):
            rb.form(decay(solver), {"c": c})
        gc.collect()
        return sys.getallocatedblocks()  # bytes would jump whenever one of JAX's hash tables doubles

    before, after = held_after(12), held_after(16)
    # That is 20 kB, for the keys in JAX's bounded caches. A trace that it keeps takes 150 kB or more.
    assert (after - before) / 16 < 250
