"""Reuse of traces, for as long as they are certain to be right."""

import threading
from collections import OrderedDict
from collections.abc import Callable
from typing import Any

import jax

from rbdo_kernels.program import Program, trace
from rbdo_kernels.pytree import is_traced
from rbdo_kernels.snapshot import Snapshot

_CAPACITY = 256
_traces: OrderedDict[Any, tuple[Any, Snapshot, Program, Any]] = OrderedDict()
_lock = threading.Lock()


def cached_trace(function: Callable[..., Any], args: tuple[Any, ...], watched: Any) -> tuple[Program, Any]:
    """The program of ``function(*args)`` and its output shapes.

    ``watched`` holds the users' functions that sit in the static part of ``args``. The trace is made
    again when any state that they can reach has changed.
    """
    leaves, structure = jax.tree.flatten(args)
    key = function, structure, tuple((leaf.shape, leaf.dtype) for leaf in leaves)
    with _lock:
        known = _traces.get(key)
        if known:
            _traces.move_to_end(key)
    if known and known[1].holds_in(Snapshot(known[0])):
        return known[2:]

    before = Snapshot(watched)
    program = trace(
        function, *jax.tree.unflatten(structure, [jax.ShapeDtypeStruct(*form) for form in key[2]])
    )
    before.forget_changes(Snapshot(watched))
    entry = watched, before, program, program.output_shapes()
    if not is_traced(program):
        with _lock:
            _traces[key] = entry
            if len(_traces) > _CAPACITY:
                _traces.popitem(last=False)
    return entry[2:]
