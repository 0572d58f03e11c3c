"""A model whose inputs' moments can be perturbed, so that results can be differentiated in them."""

from typing import Any, NamedTuple

from rbdo_jax.aliases import Design, Numeric
from rbdo_jax.model.model import Model
from rbdo_jax.model.user_function import Callback
from rbdo_jax.probability.marginals.distribution import Distribution
from rbdo_jax.probability.marginals.moments import with_moments
from rbdo_kernels.tracing.pytree import Struct


class Nudge(NamedTuple):
    """Changes of one input's moments: two absolute, two relative."""

    mean: Numeric
    std: Numeric
    relative_mean: Numeric
    relative_std: Numeric

    def applied_to(self, name: str, value: Any) -> object:
        """The perturbed distribution, constant or conditional input."""
        if callable(value):
            return lambda x: self.applied_to(name, value(x))
        if not isinstance(value, Distribution):
            return value * (1 + self.relative_mean) + self.mean
        mean, std = value.mean * (1 + self.relative_mean), value.std * (1 + self.relative_std)
        return with_moments(name, value, mean + self.mean, std + self.std)


class _NudgedInputs(Struct):
    model: Model
    nudges: dict[str, Nudge]

    def __call__(self, design: Design) -> dict[str, object]:
        inputs = self.model._inputs_at(design)
        return {name: self.nudges[name].applied_to(name, value) for name, value in inputs.items()}


def perturbed(model: Model, nudges: dict[str, Nudge]) -> Model:
    return model._replace(_inputs=Callback(_NudgedInputs(model, nudges)))
