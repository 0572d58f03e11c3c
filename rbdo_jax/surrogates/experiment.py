"""A design of experiments: limit-state calls at ``u = spread * Φ⁻¹(p)``, where p is a Latin hypercube."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from rbdo_jax.aliases import Design, KeyLike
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
from rbdo_kernels.backend.dispatch import interpreted
from rbdo_kernels.random.point_sets import latin_sample
from rbdo_kernels.tracing.context import is_eager_code

_MOST_RUNS, _BLOCK = 10**6, 4096  # these bound the memory of the table, and of the runs done at once


class ExperimentResult(Result):
    """What ``experiment`` returns. Its fields are the arguments of a surrogate's ``fit``.

    Attributes:
        runs: A column for each random input.
        values: g at each run; a dict of them for named modes.
        gradients: The derivatives of g by input, or a dict of those for named modes; ``None`` by default.
    """

    _title = "Experiment"
    _summary = ("values",)

    runs: dict[str, np.ndarray]
    values: Any
    gradients: Any

    def _row_shape(self) -> tuple[int, ...]:
        return (len(jax.tree.leaves(self.values)[0]),)

    def _failure_details(self) -> str:
        values = np.column_stack(jax.tree.leaves(self.values))
        row = np.argmax(np.isnan(values).any(axis=1))
        return f" (first at x = { {name: column[row].tolist() for name, column in self.runs.items()} })"


def random_columns(layout: Layout) -> Columns:
    return tuple(map(Column, layout.random, layout.shapes))


def modes_of(layout: Layout) -> Modes:
    """The form of the limit state's output."""
    if layout.modes == ("g",):
        return None
    return len(layout.modes) if layout.modes == tuple(range(len(layout.modes))) else layout.modes


@functools.partial(interpreted, static_argnames=("gradients",))
def run_at(bound: Bound, u: Array, *, gradients: bool) -> tuple[Array, Array, Array | None, Array]:
    """At each row of ``u``: the random inputs, the modes and their gradients; and if the model is valid."""
    model, columns = bound.open(), random_columns(bound.layout)

    def one(u: Array) -> tuple[Array, Array, Array | None]:
        x = model.physical(u)

        def modes(point: Array) -> tuple[Array, Array]:
            return (jnp.asarray(model.modes_of_inputs(x | by_column(columns, point))),) * 2

        point = gathered(columns, x)
        jacobian, values = with_jacobian(modes, point) if gradients else (None, modes(point)[0])
        return point, values, jacobian

    points, values, jacobians = jax.lax.map(one, jnp.where(model.valid, u, jnp.nan), batch_size=_BLOCK)
    return points, values, jacobians, model.valid


def _by_mode(jacobians: Array, columns: Columns, modes: Modes) -> object:
    if isinstance(modes, tuple):
        return {name: by_column(columns, jacobians[:, index]) for index, name in enumerate(modes)}
    return by_column(columns, jacobians if modes else jacobians[:, 0])


def require_host(name: str) -> None:
    if not is_eager_code():
        raise ModelError(
            f"{name} runs on the host. Call it outside jit, vmap, grad and sweep. Inside them, use the "
            "surrogate as the limit-state function."
        )


@entry_point
def experiment(
    model: Model,
    design: Design = None,
    *,
    n: int,
    key: KeyLike = 0,
    spread: float = 1.0,
    gradients: bool = False,
    throw: bool = True,
) -> ExperimentResult:
    """Call the limit-state function at a Latin hypercube of the inputs, to fit a surrogate to.

    Args:
        model: The model.
        design: The values that the model's functions receive.
        n: The number of runs, up to a million.
        key: An int or a JAX key.
        spread: A factor on the points in standard normal space. Use 2 or so to reach the failure region.
        gradients: Whether to compute the gradient of g too.
        throw: Whether a NaN among the values raises ``ConvergenceError``.

    Examples:
        >>> import rbdo_jax as rb
        >>> model = rb.Model({"load": rb.Normal(mean=4, std=2)}, lambda x: 10 - x["load"])
        >>> rb.experiment(model, n=20).runs["load"].shape
        (20,)
    """
    require_host("experiment")
    bound, asked = bind(model, design), count(n, "n")
    rows = int(require(asked, asked <= _MOST_RUNS, f"n must be at most {_MOST_RUNS:,}"))
    factor, layout = positive(scalar(spread, "spread"), "spread"), bound.layout
    cube = latin_sample(np.random.default_rng(np.asarray(read_key(key))), rows, layout.dimension)
    u = factor * special().ndtri(cube)
    points, values, jacobians, valid = fetch(run_at(bound, u, gradients=bool(gradients)))
    columns, modes = random_columns(layout), modes_of(layout)
    code = Code.NAN_LIMIT_STATE if np.isnan(values).any() else Code.CONVERGED
    result = ExperimentResult(
        Status(np.int64(code if valid else Code.INVALID_MODEL)),
        np.int64(rows),
        np.int64(rows * bool(gradients)),
        runs=by_column(columns, np.asarray(points)),
        values=as_output(values, modes),
        gradients=None if jacobians is None else _by_mode(jacobians, columns, modes),
    )
    return deliver(result, "experiment", throw, lambda: diagnose(model, design))
