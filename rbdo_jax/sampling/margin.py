"""A whole system as the samplers see it: one function of a block of points."""

import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from rbdo_jax.core.modes import ModeValues, system_margin
from rbdo_jax.core.standard import Bound, StandardModel
from rbdo_jax.execution.machine import DEFAULT_MACHINE, Machine
from rbdo_jax.probability.checks import choose
from rbdo_jax.sampling.audit import AUDIT_CALLS
from rbdo_jax.sampling.scores import padded
from rbdo_kernels.dispatch import by_back_end, latency_jit
from rbdo_kernels.pytree import Struct, static
from rbdo_kernels.single import in_float32
from rbdo_kernels.vectors import scattered_directions

_PILOT = 32


class Margin(Struct):
    """At most 0 where the system fails.

    Each mode is divided by its spread, or the one with the smallest unit would hide the others from any
    method that ranks points by their margin.
    """

    model: StandardModel
    units: Array | None
    nan_rule: Array  # what NaN stands for: -inf, inf, or NaN if the user has not said
    machine: Machine = static()

    def at(self, u: Array) -> Array:
        """The margin of one point. It is NaN if a NaN mode decides whether the system fails."""
        return self._of_modes(self.model.modes(u))

    def _of_modes(self, values: ModeValues) -> Array:
        if self.units is not None:
            listed = isinstance(values, list)
            values = [g * self.units[i] for i, g in enumerate(values)] if listed else values * self.units
        return system_margin(self.model.layout.system, values)

    def __call__(self, points: Array) -> Array:
        """The margins of points that make the last axis."""
        if not self.machine.single:
            return jax.vmap(self.at, in_axes=-1)(points)
        values = in_float32(jax.vmap(self.model.modes, in_axes=-1), points)
        return jax.vmap(self._of_modes)(jax.tree.map(lambda g: g.astype(jnp.float64), values))

    def in_float64(self) -> "Margin":
        return self._replace(machine=self.machine._replace(single=False))

    def padded(self, samples: Array, stop: Array) -> Array:
        return padded(self.model, samples, stop)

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
        most, budget = by_back_end((most, 2**18), (64 * most, 2**24), self.machine.devices)
        fits = budget // max(width, self.model.largest_array())
        return min(most, 1 << max(0, fits.bit_length() - 1))


def read_nan_rule(nan: Any) -> np.float64:
    """The ``nan`` option of the samplers."""
    return np.float64(np.nan if nan is None else choose("nan", nan, {"fail": -np.inf, "safe": np.inf}))


@functools.partial(latency_jit, static_argnames=("ranked", "machine"))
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
