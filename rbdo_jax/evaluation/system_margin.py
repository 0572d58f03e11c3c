"""A whole system as the samplers see it: the least, over its cut sets, of their greatest failure mode."""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from rbdo_jax.aliases import Inputs, Numeric
from rbdo_jax.checks import choose
from rbdo_jax.evaluation.devices import DEFAULT_MACHINE, Machine
from rbdo_jax.evaluation.float32_check import AUDIT_CALLS
from rbdo_jax.evaluation.standard_space import Bound, Mode, StandardModel
from rbdo_jax.model.failure_modes import ModeValues, system_margin
from rbdo_kernels.arrays.vectors import scattered_directions
from rbdo_kernels.backend.dispatch import by_back_end, interpreted
from rbdo_kernels.backend.sharding import Devices
from rbdo_kernels.tracing.float32 import in_float32
from rbdo_kernels.tracing.pytree import Struct, is_traced, static

_PILOT = 32  # points from which each mode's spread is found; it need only be rough
_FEW_NUMBERS = 2**22  # see ``Margin.is_short``
# Standard normal variables as one array, or as one array for each input.
Points = Array | list[Array]


class Margin(Struct):
    """At most 0 where the system fails.

    Each mode is divided by its spread, or the one with the smallest unit would hide the others from any
    method that ranks points by their margin.
    """

    model: StandardModel
    units: Array | None
    nan_rule: Array  # what NaN stands for: -inf, inf, or NaN if the user has not said
    machine: Machine = static()
    moving: tuple[bool, ...] = static(default=())  # the model's leaves in which Pf is to be differentiated

    def at(self, u: Array) -> Array:
        """The margin of one point, to be differentiated. It is NaN if a NaN mode decides the outcome."""
        model = self.model
        if not model.is_sealed:
            return self._of_modes(model.modes(u))
        if len(model.layout.modes) == 1:
            return Mode(model, None)(u)
        values = jnp.asarray(lax.stop_gradient(model).modes(lax.stop_gradient(u)))
        margin, units = self._of_modes(values), jnp.ones_like(values) if self.units is None else self.units
        governing = jnp.argmax(values * units == margin)
        return Mode(model, governing)(u) * units[governing] * jnp.where(jnp.isnan(margin), jnp.nan, 1.0)

    def _of_modes(self, values: ModeValues) -> Array:
        if self.units is not None:
            listed = isinstance(values, list)
            values = [g * self.units[i] for i, g in enumerate(values)] if listed else values * self.units
        return system_margin(self.model.layout.system, values)

    def __call__(self, points: Array) -> Array:
        """The margins of points that make the last axis."""
        if not self.machine.single:
            return jax.vmap(lambda u: self._of_modes(self.model.modes(u)), in_axes=-1)(points)
        return jax.vmap(self._of_modes, in_axes=-1)(jax.tree.map(jnp.float64, self.values(points)))

    def values(self, points: Points, physical: Callable[[Points], Inputs] | None = None) -> ModeValues:
        """The modes for points that make the last axis. ``physical`` replaces the exact transform."""
        model, single = self.model, self.machine.single

        def at(point: Any) -> ModeValues:
            if single:
                return model.open_modes((physical or model.physical)(point))
            return model.modes_of_inputs(physical(point)) if physical else model.modes(point)

        evaluate = jax.vmap(at, in_axes=-1, out_axes=-1)
        return in_float32(evaluate, points) if single else evaluate(points)

    def in_float64(self) -> "Margin":
        return self._replace(machine=self.machine._replace(single=False))

    def padded(self, samples: Array, stop: Array) -> Array:
        """The samples of a block. Past ``stop``, the last real one repeats, to spare an external solver."""
        return jnp.minimum(samples, stop - 1) if self.model.layout.external else samples

    def resolved(self, values: Array) -> Array:
        """The margins with no NaN. Unless the user has said otherwise, it fails."""
        return jnp.where(jnp.isnan(values), self.nan_value, values)

    @property
    def nan_value(self) -> Array:
        return jnp.where(self.nan_rule > 0, jnp.inf, -jnp.inf)

    @property
    def dimension(self) -> int:
        return self.model.layout.dimension

    @property
    def setup_calls(self) -> int:
        """The calls that went into the units, and into the check of float32."""
        return _PILOT * (self.units is not None) + AUDIT_CALLS * self.machine.single

    def block_size(self, most: int, width: int = 1) -> int:
        """Points evaluated together, each of which also needs ``width`` numbers."""
        return block_size(max(width, self.model.largest_array()), most, self.machine.devices)

    def is_short(self, calls: Numeric) -> bool:
        """Whether so many calls take less time to interpret than a loop over them takes to compile."""
        return not is_traced(calls) and bool(calls * self.dimension < _FEW_NUMBERS)


def block_size(width: int, most: int, devices: Devices | None, cache: int = 2**18) -> int:
    """Enough points of ``width`` numbers to fill the machine, and few enough to stay in its cache."""
    most, budget = by_back_end((most, cache), (64 * most, 2**24), devices)
    return min(most, 1 << max(0, (budget // width).bit_length() - 1))


def read_nan_rule(nan: object) -> np.float64:
    return np.float64(np.nan if nan is None else choose("nan", nan, {"fail": -np.inf, "safe": np.inf}))


@functools.partial(interpreted, static_argnames=("ranked", "machine"))
def open_margin(bound: Bound, nan_rule: Array, *, ranked: bool, machine: Machine = DEFAULT_MACHINE) -> Margin:
    """The margin at a design. Only a method that is ``ranked`` needs more than its sign."""
    model = bound.open()
    dimension = model.layout.dimension
    if not ranked or len(model.layout.modes) == 1:
        return Margin(model, None, nan_rule, machine)
    radii = math.sqrt(dimension) * np.linspace(0.5, 2, _PILOT)[:, None]
    values = jax.vmap(lambda u: jnp.asarray(model.modes(u)))(radii * scattered_directions(_PILOT, dimension))
    known = jnp.isfinite(values)
    centre = jnp.mean(values, axis=0, where=known)
    spread = jnp.mean(jnp.abs(values - centre), axis=0, where=known) + 1e-2 * jnp.abs(centre)
    return Margin(model, jnp.where(spread > 0, 1 / spread, 1.0), nan_rule, machine)
