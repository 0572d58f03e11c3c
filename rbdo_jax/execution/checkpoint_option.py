"""The ``checkpoint`` option of the samplers and grids."""

import functools
import inspect
from collections.abc import Callable, Mapping
from contextvars import ContextVar, copy_context
from typing import Any, ParamSpec, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from rbdo_jax.aliases import Design, Json
from rbdo_jax.evaluation.devices import read_devices
from rbdo_jax.evaluation.standard_space import Bound, bind, read_design
from rbdo_jax.execution.checkpoint import Identity, check_use, opened
from rbdo_jax.model.model import Model
from rbdo_jax.results.json_values import plain
from rbdo_jax.results.provenance import defaults_of
from rbdo_kernels.arrays.vectors import scattered_directions
from rbdo_kernels.backend.dispatch import interpreted
from rbdo_kernels.tracing import digest
from rbdo_kernels.tracing.program import trace

P = ParamSpec("P")
T = TypeVar("T")

# These do not change the result.
FREE_OPTIONS = {"devices", "checkpoint", "chunk_size", "batch_size", "throw"}
# The points at which a checkpoint compares the model. Each costs one limit-state call.
_PROBES = 32
_bound: ContextVar[tuple[object, object, Bound] | None] = ContextVar("bound", default=None)


def chosen_options(analysis: Callable[..., object], options: Mapping[str, object]) -> dict[str, Json]:
    """The options that matter, without those at their defaults: a new one leaves old checkpoints valid."""
    defaults = defaults_of(analysis)
    given = {name: plain(value) for name, value in options.items() if name not in FREE_OPTIONS}
    return {name: value for name, value in given.items() if name not in defaults or value != defaults[name]}


@interpreted
def _probe(bound: Bound) -> Array:
    """The modes and the inputs, at points from near the origin to far out."""
    model, dimension = bound.open(), bound.layout.dimension
    radii = np.sqrt(dimension) * np.linspace(0.5, 5, _PROBES)[:, None]

    def values(u: Array) -> Array:
        modes = jnp.asarray(model.modes(u))
        return jnp.concatenate([modes, jnp.stack([x.sum() for x in model.physical(u).values()])])

    return jax.lax.map(values, radii * scattered_directions(_PROBES, dimension))


def bind_once(model: Model, design: Design) -> Bound:
    """``bind`` for a ``resumable`` analysis, whose checkpoint may have bound the model already."""
    known = _bound.get()
    return known[2] if known and known[0] is model and known[1] is design else bind(model, design)


def resumable(analysis: Callable[P, T]) -> Callable[P, T]:
    """Decorate an analysis whose long work goes through ``tasks.add_up``."""

    @functools.wraps(analysis)
    def run(*args: P.args, **keywords: P.kwargs) -> T:
        if keywords.get("checkpoint") is None:
            return analysis(*args, **keywords)
        inspect.signature(analysis).bind(*args, **keywords)  # a bad call must not create the file
        options: dict[str, Any] = dict(zip(("model", "design"), args, strict=False)) | keywords
        model, design = options.pop("model"), options.pop("design", None)
        bound = bind(model, design)
        layout = bound.layout
        path = check_use(options["checkpoint"], layout.external)
        study: dict[str, object] = {"the analysis": analysis.__name__, **chosen_options(analysis, options)}
        study |= {"the design": plain(read_design(design)), "the list of inputs": layout.inputs}
        study |= {"the list of modes": plain(layout.modes), "the system": layout.system}
        code = digest.of_program(trace(lambda u: bound.open().modes(u), np.zeros(layout.dimension)))
        identity = Identity(study, code, lambda: np.asarray(_probe(bound)))
        with opened(path, identity, read_devices(options.get("devices"), False)):
            context = copy_context()
            context.run(_bound.set, (model, design, bound))
            return context.run(analysis, *args, **keywords)

    return run
