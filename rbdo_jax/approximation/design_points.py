"""All the design points of one failure mode: the local minima of ``|u|`` subject to ``g(u) = 0``."""

import functools
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from rbdo_jax.aliases import Design, Index, Numbers
from rbdo_jax.approximation.branches.all_design_points import all_points
from rbdo_jax.approximation.form import describe
from rbdo_jax.approximation.form_options import Search, read_search
from rbdo_jax.approximation.form_result import FormResult
from rbdo_jax.approximation.search.options import MAX_ITER, TOL
from rbdo_jax.approximation.search.solvers import SolverName
from rbdo_jax.checks import count, require
from rbdo_jax.evaluation.standard_space import Bound, bind_one_mode, diagnose
from rbdo_jax.model.model import Model
from rbdo_jax.results.errors import deliver
from rbdo_jax.results.result import Result
from rbdo_jax.results.status import Status
from rbdo_jax.runtime.entry_point import entry_point
from rbdo_kernels.backend.dispatch import interpreted
from rbdo_kernels.tracing.context import is_eager_code

_MOST_POINTS = 1000  # the search carries an array of this many points through every step
_PER_POINT = ("beta", "pf", "u", "x", "alpha", "importance", "on_kink")


class DesignPointsResult(Result):
    """What ``design_points`` returns: the fields of ``FormResult``, with one row for each point.

    In eager code it is also a sequence of ``FormResult``. Under ``jit``, ``vmap``, ``grad`` and ``sweep``
    there are ``max_points`` rows, and those past ``n_points`` are NaN.

    Attributes:
        n_points: How many points there are.
        truncated: Whether more were found than ``max_points``.
    """

    _title = "Design points"
    _summary = ("n_points", "beta", "x", "truncated")

    beta: Array
    pf: Array
    u: Array
    x: dict[str, Array]
    alpha: Array
    importance: dict[str, Array]
    n_points: Array
    truncated: Array
    on_kink: Array | bool = False

    def _row_shape(self) -> tuple[int, ...]:
        return np.shape(self.n_points) or np.shape(self.beta)

    def __len__(self) -> int:
        return len(self.beta)

    def __getitem__(self, index: Index) -> Any:
        if np.ndim(self.n_points):
            return super().__getitem__(index)
        index = range(len(self))[index] if isinstance(index, int) else index  # JAX would not check it
        fields = {name: getattr(self, name) for name in _PER_POINT}
        shared = FormResult(self.status, self.n_calls, self.n_grads, **fields)
        return shared._replace(**{name: _rows(value, index) for name, value in fields.items()})

    def __iter__(self) -> Iterator[Any]:
        return (self[i] for i in range(len(self)))


def _rows(field: Any, index: object) -> object:
    return {name: value[index] for name, value in field.items()} if isinstance(field, dict) else field[index]


@entry_point
def design_points(
    model: Model,
    design: Design = None,
    *,
    max_points: int = 16,
    solver: SolverName = "auto",
    u0: "Numbers | None" = None,
    tol: ArrayLike = TOL,
    max_iter: ArrayLike = MAX_ITER,
    throw: bool = True,
) -> DesignPointsResult:
    """The local minima of ``|u|`` on ``g(u) = 0`` that matter, nearest first and each once.

    A point matters if its ``Φ(-|β|)`` is at least a millionth of the nearest one's. Each has passed the
    checks of ``form``. They are found from the branches of the limit state and by tunnelling, in some
    hundreds of calls. No finite search can promise to find them all: a narrow failure region between its rays
    can escape, more easily so with over 128 inputs, where the rays no longer include every axis.

    Args:
        max_points: The most points to return, up to 1,000. The other arguments are those of ``form``.

    Examples:
        >>> import rbdo_jax as rb
        >>> model = rb.Model({"x": rb.Normal(mean=1, std=1)}, lambda x: 16 - x["x"] ** 2)
        >>> rb.design_points(model).x["x"].round(6).tolist()
        [4.0, -4.0]
    """
    bound = bind_one_mode(model, design, "design_points")
    most = count(max_points, "max_points")
    require(most, most <= _MOST_POINTS, f"max_points must be at most {_MOST_POINTS}")
    search = read_search(bound.layout, solver, "tunneling", u0, tol, max_iter)
    result = _design_points(bound, search, most=int(most))
    if is_eager_code():
        kept = slice(int(result.n_points))
        on_host = jax.device_get(result)  # slicing on the device would compile for every count
        result = jax.device_put(on_host._replace(**{n: _rows(getattr(on_host, n), kept) for n in _PER_POINT}))
    return deliver(result, "design_points", throw, lambda: diagnose(model, design))


@functools.partial(interpreted, static_argnames=("most",))
def _design_points(bound: Bound, search: Search, *, most: int) -> DesignPointsResult:
    g = bound.open().mode()
    fixed, search = lax.stop_gradient((g, search))
    found, total = all_points(fixed, search.solver, jnp.asarray(search.start), *search.limits, most + 1)
    found = found._replace(code=search.limits.judge(found.code, g.model.valid))
    real = jnp.arange(most) < total
    # The nearest point stands in for the missing ones, whose derivatives would otherwise spread NaN.
    places = jnp.where(real, jnp.arange(most), 0)
    points = jax.tree.map(lambda leaf: leaf[places], (found.point, found.branching))
    each = jax.vmap(lambda point, own: describe(g, found._replace(point=point, branching=own)))(*points)
    blank = functools.partial(jax.vmap(lambda keep, row: jnp.where(keep, row, jnp.nan)), real | (total == 0))
    blanked = jax.tree.map(blank, each)._replace(on_kink=each.on_kink & real)
    rows = {name: getattr(blanked, name) for name in _PER_POINT}
    n_points = jnp.where(each.converged[0], jnp.minimum(total, most), 0)
    header = Status(found.code), found.n_calls, found.n_grads
    return DesignPointsResult(*header, n_points=n_points, truncated=total > most, **rows)
