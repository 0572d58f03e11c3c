import functools
import types

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from rbdo_kernels.program import trace
from rbdo_kernels.snapshot import Snapshot

GLOBAL = 1.0


def _reads_global():
    return GLOBAL


class Beam:
    factor = 1.0

    def __init__(self):
        self.span = 1.0

    def moment(self):
        return self.span * self.factor


def _cases():
    settings, array, loads = {"a": {"b": 1.0}}, np.ones(3), [1.0]
    beam, module, value = Beam(), types.ModuleType("config"), 1.0
    module.load = 1.0

    def rebind():
        nonlocal value
        value += 1

    yield lambda: value, rebind
    yield lambda: _reads_global(), lambda: globals().update(GLOBAL=GLOBAL + 1)
    yield jax.vmap(_reads_global), lambda: globals().update(GLOBAL=GLOBAL + 1)
    yield lambda: settings["a"]["b"], lambda: settings["a"].update(b=2.0)
    yield lambda: array, lambda: array.fill(2)
    yield functools.partial(sum, loads), lambda: loads.append(1.0)
    yield beam.moment, lambda: setattr(beam, "span", 2.0)
    yield beam.moment, lambda: setattr(Beam, "factor", 2.0)
    yield lambda: module.load, lambda: setattr(module, "load", 2.0)


@pytest.mark.parametrize(("function", "change"), list(_cases()))
def test_sees_every_kind_of_change(function, change):
    before = Snapshot(function)
    assert before.holds_in(Snapshot(function))
    change()
    assert not before.holds_in(Snapshot(function))


def test_what_cannot_be_followed_counts_as_changed():
    source = iter([1.0])
    function = lambda: next(source)
    assert not Snapshot(function).holds_in(Snapshot(function))


def test_programs_are_equal_only_if_they_differ_in_numbers_alone():
    first, second = (trace(lambda x, k=k: jnp.sin(x) * k, 1.0) for k in (2.0, 3.0))
    assert first.graph == second.graph
    assert second(1.0) == pytest.approx(3 * np.sin(1))
    assert first.graph != trace(lambda x: jnp.cos(x) * 2.0, 1.0).graph
    assert trace(lambda x: x**2, 1.0).graph != trace(lambda x: x**3, 1.0).graph
    assert trace(lambda x: x**2.5, 1.0).graph != trace(lambda x: x**3.5, 1.0).graph
    assert trace(lambda x, y: x - y, 1.0, 1.0).graph != trace(lambda x, y: y - x, 1.0, 1.0).graph
