"""The ``checkpoint`` option of the samplers and grids."""

import functools
import inspect
from collections.abc import Callable
from typing import Any, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from rbdo_jax.evaluation.devices import read_devices
from rbdo_jax.evaluation.standard_space import Bound, bind, read_design
from rbdo_jax.execution.checkpoint import Identity, check_use, opened
from rbdo_jax.results.json_values import plain
from rbdo_jax.results.provenance import defaults_of
from rbdo_kernels.arrays.vectors import scattered_directions
from rbdo_kernels.backend.dispatch import interpreted
from rbdo_kernels.tracing import digest
from rbdo_kernels.tracing.program import trace

F = TypeVar("F", bound=Callable[..., Any])

# These do not change the result.
FREE_OPTIONS = {"devices", "checkpoint", "chunk_size", "batch_size", "throw"}
_PROBES = 32


def chosen_options(analysis: Callable[..., Any], options: dict[str, Any]) -> dict[str, Any]:
    """Those that matter and are not at their defaults, so that a new option leaves old checkpoints valid."""
    defaults = defaults_of(analysis)
    given = {name: plain(value) for name, value in options.items() if name not in FREE_OPTIONS}
    return {name: value for name, value in given.items() if name not in defaults or value != defaults[name]}


@interpreted
def _probe(bound: Bound) -> Array:
    """The modes and the inputs, at points from near the origin to far out."""
    model, dimension = bound.open(), bound.layout.dimension
    radii = np.sqrt(dimension) * np.linspace(0.5, 5, _PROBES)[:, None]

    def values(u: Array) -> Array:
        return jnp.concatenate(
            [jnp.asarray(model.modes(u)), jnp.stack([x.sum() for x in model.physical(u).values()])]
        )

    return jax.lax.map(values, radii * scattered_directions(_PROBES, dimension))


def resumable(analysis: F) -> F:
    """For an analysis whose long work goes through ``tasks.add_up``."""

    @functools.wraps(analysis)
    def run(model: Any, design: Any = None, **options: Any) -> Any:
        if options.get("checkpoint") is None:
            return analysis(model, design, **options)
        inspect.signature(analysis).bind(model, design, **options)
        bound = bind(model, design)
        layout = bound.layout
        path = check_use(options["checkpoint"], layout.external)
        study = {"the analysis": analysis.__name__, **chosen_options(analysis, options)}
        study |= {"the design": plain(read_design(design)), "the list of inputs": layout.inputs}
        study |= {"the list of modes": plain(layout.modes), "the system": layout.system}
        code = digest.of_program(trace(lambda u: bound.open().modes(u), np.zeros(layout.dimension)))
        identity = Identity(study, code, lambda: np.asarray(_probe(bound)))
        with opened(path, identity, read_devices(options.get("devices"), False)):
            return analysis(model, design, **options)

    return cast(F, run)
