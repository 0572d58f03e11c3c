"""Runs of a limit state, as a table from which a surrogate can learn."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from rbdo_jax.checks import ModelError, count, positive, require, scalar
from rbdo_jax.evaluation.keys import read_key
from rbdo_jax.evaluation.standard_space import Bound, bind, diagnose
from rbdo_jax.evaluation.traced_model import Layout
from rbdo_jax.model.failure_modes import Modes, as_output
from rbdo_jax.model.model import Model
from rbdo_jax.results.errors import deliver
from rbdo_jax.results.result import Result
from rbdo_jax.results.status import Code, Status
from rbdo_jax.runtime.entry_point import entry_point
from rbdo_jax.surrogates.training_data import Column, Columns, by_column, gathered
from rbdo_kernels.autodiff.derivatives import with_jacobian
from rbdo_kernels.backend.control_flow import fetch, special
from rbdo_kernels.backend.dispatch import interpreted, is_ordinary_code
from rbdo_kernels.random.point_sets import latin_sample

_MOST_RUNS, _BLOCK = 10**6, 4096


class ExperimentResult(Result):
    """What ``experiment`` returns. Its fields are the arguments of a surrogate's ``fit``.

    Attributes:
        runs: A column for each random input.
        values: g at each run; a dict of them for named modes.
        gradients: The slopes of g by input, or a dict of those for named modes; ``None`` unless asked for.
    """

    _title = "Experiment"
    _summary = ("values",)

    runs: dict[str, Any]
    values: Any
    gradients: Any

    def _row_shape(self) -> tuple[int, ...]:
        return (len(jax.tree.leaves(self.values)[0]),)

    def _failure_details(self) -> str:
        values = np.column_stack(jax.tree.leaves(self.values))
        row = np.argmax(np.isnan(values).any(axis=1))
        return f" (first at x = { {name: column[row].tolist() for name, column in self.runs.items()} })"


def random_columns(layout: Layout) -> Columns:
    """One for each random input."""
    return tuple(map(Column, layout.random, layout.shapes))


def modes_of(layout: Layout) -> Modes:
    """The form of the limit state's output."""
    if layout.modes == ("g",):
        return None
    return len(layout.modes) if layout.modes == tuple(range(len(layout.modes))) else layout.modes


@functools.partial(interpreted, static_argnames=("gradients",))
def run_at(bound: Bound, u: Array, *, gradients: bool) -> tuple[Any, ...]:
    """For rows of scores: the random inputs' elements, the modes, their slopes, and if the model is valid."""
    model, columns = bound.open(), random_columns(bound.layout)

    def one(u: Array) -> tuple[Array, Array, Array | None]:
        x = model.physical(u)

        def modes(point: Array) -> tuple[Array, Array]:
            return (jnp.asarray(model.modes_of_inputs(x | by_column(columns, point))),) * 2

        point = gathered(columns, x)
        slopes, values = with_jacobian(modes, point) if gradients else (None, modes(point)[0])
        return point, values, slopes

    return *jax.lax.map(one, jnp.where(model.valid, u, jnp.nan), batch_size=_BLOCK), model.valid


def require_host(name: str) -> None:
    """Refuse to run under a transformation."""
    if not is_ordinary_code():
        raise ModelError(
            f"{name} runs on the host. Call it from ordinary code, and use the surrogate as the limit state "
            "under jit, vmap, grad or sweep."
        )


@entry_point
def experiment(
    model: Model,
    design: Any = None,
    *,
    n: int,
    key: Any = 0,
    spread: float = 1.0,
    gradients: bool = False,
    throw: bool = True,
) -> ExperimentResult:
    """Run the limit state at a Latin hypercube of the inputs, to fit a surrogate to.

    Args:
        model: The model.
        design: The values that the model's functions receive.
        n: The number of runs, up to a million.
        key: An int or a JAX key.
        spread: A factor on the points in standard normal space. Use 2 or so to reach the failure region.
        gradients: Whether to take the slopes of g too.
        throw: Whether a NaN among the values raises ``ConvergenceError``.
    """
    require_host("experiment")
    bound, asked = bind(model, design), count(n, "n")
    rows = int(require(asked, asked <= _MOST_RUNS, f"n must be at most {_MOST_RUNS:,}"))
    factor, layout = positive(scalar(spread, "spread"), "spread"), bound.layout
    cube = latin_sample(np.random.default_rng(np.asarray(read_key(key))), rows, layout.dimension)
    points, values, slopes, valid = fetch(
        run_at(bound, factor * special().ndtri(cube), gradients=bool(gradients))
    )
    columns, modes = random_columns(layout), modes_of(layout)
    if slopes is not None and isinstance(modes, tuple):
        slopes = {name: by_column(columns, slopes[:, index]) for index, name in enumerate(modes)}
    elif slopes is not None:
        slopes = by_column(columns, slopes if modes else slopes[:, 0])
    code = Code.NAN_LIMIT_STATE if np.isnan(values).any() else Code.CONVERGED
    status, counts = (
        Status(np.int64(code if valid else Code.INVALID_MODEL)),
        np.array([rows, rows * bool(gradients)]),
    )
    result = ExperimentResult(
        status, counts[0], counts[1], by_column(columns, points), as_output(values, modes), slopes
    )
    return deliver(result, "experiment", throw, lambda: diagnose(model, design))
