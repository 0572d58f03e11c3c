"""A fast transform from standard normal space to the inputs, for Monte Carlo. It is not differentiable."""

from collections.abc import Collection

import jax.numpy as jnp
from jax import Array

from rbdo_jax.aliases import Design, Inputs
from rbdo_jax.evaluation.traced_model import Layout, TracedModel
from rbdo_jax.probability.marginals.distribution import Quick
from rbdo_kernels.arrays.flat_vector import split
from rbdo_kernels.tracing.program import Program
from rbdo_kernels.tracing.pytree import Struct, is_traced

# Up to here each input has its own generator, which fuses with the limit state. Beyond, compiling
# all the copies would cost more than the fusion saves.
_MAX_FUSED = 16


class FastInputs(Struct):
    """``physical`` takes one array of standard normal variables for each random input.

    Some series are fitted for each design. If there are any, ``accurate`` says whether they may be used.
    """

    physical: Program
    accurate: Array | None

    def at(self, u: Array | list[Array], layout: Layout) -> Inputs:
        """The inputs' values, from one array of all variables or from one for each input."""
        return self.physical(u if isinstance(u, list) else split(u, layout.shapes))


def fuses(shapes: Collection[tuple[int, ...]]) -> bool:
    """Whether inputs of these shapes are generated one by one."""
    return len(shapes) <= _MAX_FUSED and not any(shapes)


def fast_inputs(model: TracedModel, design: Design) -> FastInputs:
    """The transform, for ``Bound.with_transform``."""
    joint, _ = model.at(design)
    maps = joint.maps(by_family=not fuses(joint.shapes.values()), quick=True)
    checks = [own.series.accurate for _, own in maps if isinstance(own, Quick) and own.series is not None]
    fitted = [*filter(is_traced, checks)]
    return FastInputs(joint.traced(maps), jnp.stack(fitted).all() if fitted else None)
