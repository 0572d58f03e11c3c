"""Control flow that is Python's in eager code and JAX's under a transformation.

In eager code only the kernels that a run reaches are compiled, and they can use host threads. The
functions given must then work on NumPy values too.
"""

import functools
import importlib
from collections.abc import Callable
from types import ModuleType
from typing import ParamSpec

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import ArrayLike

from rbdo_kernels.aliases import T
from rbdo_kernels.backend.host import runs_at_once
from rbdo_kernels.tracing.context import is_eager_code
from rbdo_kernels.tracing.pytree import is_traced

P = ParamSpec("P")


def arrays() -> ModuleType:
    """NumPy in eager code, where each JAX operation would compile on its own; else ``jax.numpy``."""
    return np if is_eager_code() else jnp


def special() -> ModuleType:
    """The special functions that go with ``arrays()``."""
    return importlib.import_module("scipy.special" if is_eager_code() else "jax.scipy.special")


def fetch(tree: T) -> T:
    """A kernel's output in a form that ``arrays()`` can work on."""
    return jax.tree.map(np.asarray, tree) if is_eager_code() else tree


def while_loop(goes_on: Callable[[T], ArrayLike], step: Callable[[T], T], state: T) -> T:
    """``lax.while_loop``, or a Python loop in eager code."""
    if not is_eager_code():
        return lax.while_loop(goes_on, step, state)
    while goes_on(state):
        state = step(state)
    return state


def may_hold(condition: ArrayLike) -> bool:
    """Whether to enter a stage at all. Under a transformation it must itself do nothing when not needed."""
    return not is_eager_code() or bool(condition)


def choose(condition: ArrayLike, if_true: T, if_false: T) -> T:
    """``where`` on every leaf of two trees of the same structure."""
    return jax.tree.map(lambda a, b: arrays().where(condition, a, b), if_true, if_false)


def out_of_sight(function: Callable[P, T], static: tuple[str, ...] = ()) -> Callable[P, T]:
    """A function written with this control flow, traced once and hidden from autodiff."""
    traced = jax.jit(function, static_argnames=static)

    @functools.wraps(function)
    def hidden(*args: P.args, **choices: P.kwargs) -> T:
        if not is_eager_code():
            args = lax.stop_gradient(args)
            if is_traced(args) or not runs_at_once(args):
                return traced(*args, **choices)
        # Under a plain `grad` the numbers are known. Both sides of a `where` are computed.
        with jax.core.eval_context(), np.errstate(all="ignore"):
            return function(*args, **choices)

    return hidden
