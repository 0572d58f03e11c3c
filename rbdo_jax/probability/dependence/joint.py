"""The joint distribution of a model's inputs, as a transform from standard normal space.

Input i is ``F_i⁻¹(Φ(z_i))`` with ``z = L u``, where ``L`` is the Cholesky factor of the Nataf model. An input
that is a function of earlier ones gives its conditional distribution (Rosenblatt, 1952) or a plain value.
"""

import itertools
import math
from collections.abc import Callable, Hashable, Mapping, Sequence

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.linalg import solve_triangular

from rbdo_jax.aliases import Inputs, Real
from rbdo_jax.checks import ModelError, as_real, finite
from rbdo_jax.probability.dependence.correlation import element_labels, read_correlation
from rbdo_jax.probability.dependence.nataf import nataf_factor
from rbdo_jax.probability.marginals.discrete import Discrete
from rbdo_jax.probability.marginals.distribution import Distribution, Quantiles
from rbdo_kernels.aliases import T
from rbdo_kernels.arrays.flat_vector import join, split
from rbdo_kernels.tracing.program import Program, trace

# Up to this size a product with the factor is written out, so that it fuses with the sampler.
_MAX_UNROLLED = 12

Maps = list[tuple[list[str], Quantiles]]
Conditional = Callable[[dict[str, Real]], object]


def read_inputs(inputs: object) -> dict[str, Distribution | Real | Conditional]:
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


def _stacked(trees: list[T]) -> T:
    return jax.tree.map(lambda *leaves: jnp.stack(leaves), *trees) if len(trees) > 1 else trees[0]


def _median(value: Distribution | Real) -> Real:
    return value.from_normal(jnp.zeros(value.shape_of_input)) if isinstance(value, Distribution) else value


class Joint:
    """The inputs for one design."""

    def __init__(self, inputs: object, correlation: object) -> None:
        self.inputs = read_inputs(inputs)
        self.marginals = {k: v for k, v in self.inputs.items() if isinstance(v, Distribution)}
        self.dependent = {k: v for k, v in self.inputs.items() if callable(v)}
        self._at_medians = self._resolve_at_medians()
        self._random = {k: v for k, v in self._at_medians.items() if isinstance(v, Distribution)}
        self.shapes = {name: marginal.shape_of_input for name, marginal in self._random.items()}
        self.discrete = tuple(k for k, v in self._random.items() if isinstance(v, Discrete))
        if not sum(map(math.prod, self.shapes.values())):
            raise ModelError("The model has no random input. Give one, such as rb.Normal(mean=1, std=0.1).")
        self.correlated: list[str] = []
        self.factor = jnp.zeros((0, 0))
        if correlation is not None and not (isinstance(correlation, Mapping) and not correlation):
            free = {name: self.shapes[name] for name in self.marginals if name not in self.discrete}
            others = [name for name in self.inputs if name not in free]
            self.correlated, pairs = read_correlation(correlation, free, others)
            labels = [label for name in self.correlated for label in element_labels(name, self.shapes[name])]
            self.factor = nataf_factor([self.marginals[name] for name in self.correlated], pairs, labels)

    def _given_earlier(self, name: str, x: Mapping[str, Real]) -> Distribution | Real:
        earlier = itertools.takewhile(lambda other: other != name, self.inputs)
        given = self.dependent[name]({other: x[other] for other in earlier})
        return given if isinstance(given, Distribution) else as_real(given, f"What input {name!r} returns")

    def _resolve_at_medians(self) -> dict[str, Distribution | Real]:
        """Each input's distribution or value when all the inputs before it are at their medians."""
        resolved, x = {}, dict[str, Real]()
        for name, value in self.inputs.items():
            resolved[name] = given = self._given_earlier(name, x) if callable(value) else value
            if self.dependent:
                x[name] = _median(given)
        return resolved

    def scale(self, name: str, value: Array) -> Array:
        """About how far a random input moves from ``value`` for each unit of its standard normal variable."""
        marginal = self._random[name]
        spread = (marginal.from_normal(1.0) - marginal.from_normal(-1.0)) / 2
        lower, upper = marginal.support
        return jax.lax.stop_gradient(jnp.minimum(spread, jnp.minimum(value - lower, upper - value)))

    def is_valid(self) -> Array:
        """Whether every parameter is allowed. Only traced parameters can make this false."""
        inputs = self._at_medians.values()
        checks = [v._is_valid() if isinstance(v, Distribution) else jnp.isfinite(v).all() for v in inputs]
        return jnp.array([*checks, jnp.isfinite(self.factor).all()]).all()

    def maps(self, by_family: bool, quick: bool = False) -> Maps:
        """The marginal transforms. ``by_family`` stacks scalar inputs of one family, so it compiles once."""
        members: dict[Hashable, list[str]] = {}
        for name, marginal in self.marginals.items():
            stacks = by_family and not self.shapes[name] and name not in self.discrete
            members.setdefault(jax.tree.structure(marginal) if stacks else name, []).append(name)
        stacked = ((names, _stacked([self.marginals[name] for name in names])) for names in members.values())
        return [(names, family._quick() if quick else family._quantiles()) for names, family in stacked]

    def to_physical(self, maps: Maps, blocks: Sequence[Array]) -> Inputs:
        """The inputs' values, constants included, from one block of ``u`` for each random input."""
        z = dict(zip(self.shapes, blocks, strict=True))
        if self.correlated:
            z.update(zip(self.correlated, self._correlate([z[n] for n in self.correlated]), strict=True))
        x = {k: jnp.asarray(v) for k, v in self.inputs.items() if not (k in z or k in self.dependent)}
        for names, quantiles in maps:
            values = quantiles.from_normal(_stacked([z[name] for name in names]))
            x.update(zip(names, jnp.unstack(values) if len(names) > 1 else [values], strict=True))
        for name in self.dependent:
            given = self._given_earlier(name, x)
            x[name] = given.from_normal(z[name]) if isinstance(given, Distribution) else jnp.asarray(given)
        return x

    def traced(self, maps: Maps) -> Program[Inputs]:
        """``to_physical`` as a program of the blocks."""
        forms = [jax.ShapeDtypeStruct(shape, jnp.float64) for shape in self.shapes.values()]
        return trace(lambda blocks: self.to_physical(maps, blocks), forms)

    def importance(self, u: Array, alpha: Array) -> dict[str, Array]:
        """Importance factors that sum to 1, whatever the order of the inputs (Der Kiureghian, 2005).

        Each is proportional to ``(∂g/∂x_i σ_i)²``, where ``σ_i`` is the standard deviation of the input under
        the transform linearised at ``u``.
        """
        shapes = [*self.shapes.values()]
        if self.dependent:

            def random_values(at: Array) -> Array:
                x = self.to_physical(self.maps(by_family=True), split(at, shapes))
                return join([x[name] for name in self.shapes])

            jacobian = jax.jacfwd(random_values)(u)
            alpha = solve_triangular((jacobian / jnp.linalg.norm(jacobian, axis=1, keepdims=True)).T, alpha)
        gamma = dict(zip(self.shapes, split(alpha, shapes), strict=True))
        if self.correlated and not self.dependent:
            own = solve_triangular(self.factor.T, join([gamma[name] for name in self.correlated]))
            blocks = split(own, [self.shapes[name] for name in self.correlated])
            gamma.update(zip(self.correlated, blocks, strict=True))
        total = jnp.sum(join([*gamma.values()]) ** 2)
        return {
            name: gamma[name] ** 2 / total if isinstance(value, Distribution) else jnp.zeros(jnp.shape(value))
            for name, value in self._at_medians.items()
        }

    def _correlate(self, blocks: list[Array]) -> list[Array]:
        if len(blocks) > _MAX_UNROLLED or any(block.shape for block in blocks):
            return split(self.factor @ join(blocks), [block.shape for block in blocks])
        return [
            sum((self.factor[i, j] * blocks[j] for j in range(i)), self.factor[i, i] * blocks[i])
            for i in range(len(blocks))
        ]
