"""The joint distribution of a model's inputs, as a map from independent standard normal scores."""

import itertools
import math
from collections.abc import Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.linalg import solve_triangular

from rbdo_jax.checks import ModelError, as_real, finite
from rbdo_jax.probability.dependence.correlation import element_labels, read_correlation
from rbdo_jax.probability.dependence.nataf import score_factor
from rbdo_jax.probability.marginals.discrete import Discrete
from rbdo_jax.probability.marginals.distribution import Distribution, Quantiles
from rbdo_kernels.arrays.flat_vector import join, split

# Up to this size a product with the factor is written out, so that it fuses with the sampler.
_MAX_UNROLLED = 12

Maps = list[tuple[list[str], Quantiles]]


def read_inputs(inputs: Any) -> dict[str, Any]:
    """A checked dict of distributions, constants, and functions of earlier inputs."""
    if not isinstance(inputs, Mapping):
        raise ModelError(
            f"inputs must be a dict by name, or a function of the design that returns one; got {inputs!r}."
        )
    checked = {}
    for name, value in inputs.items():
        if not isinstance(name, str):
            raise ModelError(f"Input names must be strings, but one is {name!r}.")
        if hasattr(value, "rvs") or hasattr(value, "iccdf"):
            raise ModelError(f"Input {name!r} is a SciPy distribution. Wrap it: rb.from_scipy(...).")
        if isinstance(value, type):
            raise ModelError(f"Input {name!r} is the class {value.__name__}. Call it with its parameters.")
        ready = isinstance(value, Distribution) or callable(value)
        checked[name] = value if ready else finite(value, f"The constant input {name!r}")
    return checked


def _stacked(trees: list[Any]) -> Any:
    return jax.tree.map(lambda *leaves: jnp.stack(leaves), *trees) if len(trees) > 1 else trees[0]


class Joint:
    """The inputs for one design. Scores come as a list with one array for each random input.

    An input that is a function gets the values of those before it, and gives its conditional distribution
    (Rosenblatt, 1952) or a plain value.
    """

    def __init__(self, inputs: Any, correlation: Any) -> None:
        self.inputs = read_inputs(inputs)
        self.marginals = {k: v for k, v in self.inputs.items() if isinstance(v, Distribution)}
        self._at_medians = self._resolve_at_medians()
        self.shapes = {
            k: v.shape_of_input for k, v in self._at_medians.items() if isinstance(v, Distribution)
        }
        if not sum(map(math.prod, self.shapes.values())):
            raise ModelError(
                "The model has no random input. Give at least one, such as rb.Normal(mean=1, std=0.1)."
            )
        self.correlated: list[str] = []
        self.factor = jnp.zeros((0, 0))
        if correlation is not None and not (isinstance(correlation, Mapping) and not correlation):
            free = {name: self.shapes[name] for name in self.marginals if name not in self.discrete}
            self.correlated, pairs = read_correlation(
                correlation, free, [k for k in self.inputs if k not in free]
            )
            labels = [label for name in self.correlated for label in element_labels(name, self.shapes[name])]
            self.factor = score_factor([self.marginals[name] for name in self.correlated], pairs, labels)

    @property
    def dependent(self) -> list[str]:
        """The inputs that are functions of earlier ones."""
        return [name for name, value in self.inputs.items() if callable(value)]

    @property
    def discrete(self) -> tuple[str, ...]:
        """The inputs that take only some values."""
        return tuple(name for name, value in self._at_medians.items() if isinstance(value, Discrete))

    def _given_earlier(self, name: str, x: Mapping[str, Any]) -> Any:
        earlier = itertools.takewhile(lambda other: other != name, self.inputs)
        given = self.inputs[name]({other: x[other] for other in earlier})
        return given if isinstance(given, Distribution) else as_real(given, f"What input {name!r} returns")

    def _resolve_at_medians(self) -> dict[str, Any]:
        resolved = dict(self.inputs)
        x: dict[str, Any] = {}
        for name in self.inputs if self.dependent else ():
            given = resolved[name] = (
                self._given_earlier(name, x) if callable(resolved[name]) else resolved[name]
            )
            x[name] = (
                given.from_normal(jnp.zeros(given.shape_of_input))
                if isinstance(given, Distribution)
                else given
            )
        return resolved

    def scale(self, name: str, value: Array) -> Array:
        """About how far a random input moves from ``value`` for each unit of its normal score."""
        marginal = self._at_medians[name]
        spread = (marginal.from_normal(1.0) - marginal.from_normal(-1.0)) / 2
        lower, upper = marginal.support
        return jax.lax.stop_gradient(jnp.minimum(spread, jnp.minimum(value - lower, upper - value)))

    def is_valid(self) -> Array:
        """Whether every parameter is allowed. Only traced parameters can make this false."""
        checks = [
            v._is_valid() if k in self.shapes else jnp.isfinite(v).all() for k, v in self._at_medians.items()
        ]
        return jnp.array([*checks, jnp.isfinite(self.factor).all()]).all()

    def maps(self, by_family: bool, quick: bool = False) -> Maps:
        """The inputs' maps from their scores. ``by_family`` stacks like scalar inputs, to compile once."""
        members: dict[Any, list[str]] = {}
        for name, marginal in self.marginals.items():
            stacks = by_family and not self.shapes[name] and name not in self.discrete
            members.setdefault(jax.tree.structure(marginal) if stacks else name, []).append(name)
        stacked = ((names, _stacked([self.marginals[name] for name in names])) for names in members.values())
        return [(names, family._quick() if quick else family._quantiles()) for names, family in stacked]

    def to_physical(self, maps: Maps, blocks: Sequence[Array]) -> dict[str, Array]:
        """The inputs' values, constants included."""
        scores = dict(zip(self.shapes, blocks, strict=True))
        if self.correlated:
            scores.update(
                zip(self.correlated, self._correlate([scores[n] for n in self.correlated]), strict=True)
            )
        x = {
            name: jnp.asarray(value)
            for name, value in self.inputs.items()
            if not (name in scores or callable(value))
        }
        for names, quantiles in maps:
            values = quantiles.from_normal(_stacked([scores[name] for name in names]))
            x.update(zip(names, jnp.unstack(values) if len(names) > 1 else [values], strict=True))
        for name in self.dependent:
            given = self._given_earlier(name, x)
            x[name] = given.from_normal(scores[name]) if name in scores else jnp.asarray(given)
        return x

    def importance(self, u: Array, alpha: Array) -> dict[str, Array]:
        """Shares of each input that sum to 1, whatever the order of the inputs (Der Kiureghian, 2005).

        Each is the square of the limit state's slope in that input times the input's standard deviation,
        both linearised at ``u``.
        """
        shapes = [*self.shapes.values()]
        if self.dependent:

            def random_values(at: Array) -> Array:
                x = self.to_physical(self.maps(by_family=True), split(at, shapes))
                return join([x[name] for name in self.shapes])

            jacobian = jax.jacfwd(random_values)(u)
            alpha = solve_triangular((jacobian / jnp.linalg.norm(jacobian, axis=1, keepdims=True)).T, alpha)
        slopes = dict(zip(self.shapes, split(alpha, shapes), strict=True))
        if self.correlated and not self.dependent:
            own = solve_triangular(self.factor.T, join([slopes[name] for name in self.correlated]))
            slopes.update(
                zip(self.correlated, split(own, [self.shapes[n] for n in self.correlated]), strict=True)
            )
        total = jnp.sum(join([*slopes.values()]) ** 2)
        return {
            name: slopes[name] ** 2 / total if name in slopes else jnp.zeros(jnp.shape(value))
            for name, value in self._at_medians.items()
        }

    def _correlate(self, blocks: list[Array]) -> list[Array]:
        if len(blocks) > _MAX_UNROLLED or any(block.shape for block in blocks):
            return split(self.factor @ join(blocks), [block.shape for block in blocks])
        return [
            sum((self.factor[i, j] * blocks[j] for j in range(i)), self.factor[i, i] * blocks[i])
            for i in range(len(blocks))
        ]
