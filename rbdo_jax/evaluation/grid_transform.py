"""A model and a design as a tensor grid sees them: a function of one node on each axis."""

import math
from collections.abc import Mapping

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from rbdo_jax.aliases import Design, Real
from rbdo_jax.checks import ModelError, choose, count, positive, require, scalar, unknown_name
from rbdo_jax.evaluation.standard_space import Bound, StandardModel, standardize
from rbdo_jax.evaluation.traced_model import Layout, TracedModel
from rbdo_jax.model.failure_modes import system_margin
from rbdo_jax.probability import quadrature_rules
from rbdo_jax.probability.dependence.joint import Joint
from rbdo_jax.probability.marginals.basic import Normal
from rbdo_jax.probability.marginals.discrete import Discrete
from rbdo_jax.probability.marginals.distribution import Quantiles
from rbdo_jax.probability.quadrature_rules import Nodes
from rbdo_kernels.tracing.program import Program
from rbdo_kernels.tracing.pytree import Struct, is_traced, static

# For each rule: how to place nodes, the most on one axis, and the most that the default takes.
_RULES = {"equal": (quadrature_rules.equal_steps, 10**6, 1001), "gauss": (quadrature_rules.gauss, 100, 31)}
_DEFAULT_SIZE = 2**20  # points in a grid whose size is not given
_FINE_POINTS = 40  # of the Gauss rule against which the moments are checked


class GridModel(Struct):
    """There is one axis for each element of the random inputs, in order."""

    model: StandardModel
    physical: Program
    axes: list[Nodes]
    finer: list[Nodes]  # to check the moments against

    @property
    def layout(self) -> Layout:
        return self.model.layout

    def margin(self, point: list[Array]) -> Array:
        """The system's margin at one value from each axis."""
        values, blocks = iter(point), []
        for shape in self.layout.shapes:
            own = [next(values) for _ in range(math.prod(shape))]
            blocks.append(jnp.stack(own).reshape(shape) if shape else own[0])
        return system_margin(self.layout.system, self.model.modes_of_inputs(self.physical(blocks)))


class _AsGiven(Quantiles):
    def _from_normal(self, u: Array) -> Array:
        return u


class _Options(Struct):
    spans: dict[str, Real]
    points: tuple[tuple[str, int], ...] = static()
    rule: str = static()
    max_calls: float = static()


def _by_input(option: object, layout: Layout, what: str) -> dict[str, object]:
    if not isinstance(option, Mapping):
        return {} if option is None else dict.fromkeys(layout.random, option)
    for name in option.keys() - set(layout.random):
        raise ModelError(f"In {what}: {unknown_name(name, layout.random, 'random input')}")
    return dict(option)


def on_grid(bound: Bound, rule: str, points: object, span: object, max_calls: object) -> Bound:
    """The same model and design, which open as a ``GridModel``."""
    layout = bound.layout
    _, most, _ = choose("rule", rule, _RULES)
    if is_traced((points, max_calls)):
        raise ModelError("discretize needs points and max_calls as plain numbers, since they size the grid.")
    if rule == "gauss" and span is not None:
        raise ModelError('rule="gauss" places its own points and takes no span. More points reach farther.')
    counts = {name: count(value, "points") for name, value in _by_input(points, layout, "points").items()}
    for value in counts.values():
        require(value, value <= most, f"points must be at most {most:,} for rule={rule!r}")
    widths = _by_input(span, layout, "span")
    spans = {name: positive(scalar(value, "span"), "span") for name, value in widths.items()}
    sizes = tuple((name, int(value)) for name, value in counts.items())
    return bound.with_transform(_gridded, _Options(spans, sizes, rule, float(count(max_calls, "max_calls"))))


def _sizes(joint: Joint, options: _Options) -> dict[str, int]:
    """The points of each input, once the grid is known to be small enough."""
    sizes = dict(options.points)
    sizes |= {name: len(v.values) for name, v in joint.marginals.items() if isinstance(v, Discrete)}

    def total() -> int:
        return math.prod(points ** math.prod(joint.shapes[name]) for name, points in sizes.items())

    if axes := sum(math.prod(shape) for name, shape in joint.shapes.items() if name not in sizes):
        room = math.exp((math.log(_DEFAULT_SIZE) - math.log(total())) / axes)
        odd = 2 * int((np.clip(room, 3, _RULES[options.rule][2]) - 1) / 2 + 1e-9) + 1
        sizes = dict.fromkeys(joint.shapes, odd) | sizes
    if total() > options.max_calls:
        digits = math.log10(total())
        size = f"{total():,}" if digits < 18 else f"{10 ** (digits % 1):.2f}e+{int(digits)}"
        raise ModelError(
            f"The grid would have {size} points, and the limit is max_calls={options.max_calls:.3g}. "
            "Use fewer points, raise the limit, or use analyze."
        )
    return sizes


def _gridded(model: TracedModel, design: Design, options: _Options) -> GridModel:
    joint, _ = model.at(design)
    sizes, axes, finer = _sizes(joint, options), list[Nodes](), list[Nodes]()
    # Inputs that depend on others are gridded in their independent standard normal variables.
    alone = {name: value for name, value in joint.marginals.items() if name not in joint.correlated}
    for name, shape in joint.shapes.items():
        marginal = alone.get(name) or Normal(mean=np.zeros(shape), std=1)
        if isinstance(marginal, Discrete):
            placed = fine = quadrature_rules.own_values(marginal)
        else:
            span = options.spans.get(name, np.clip((sizes[name] - 1) / 2, 3, 8))
            placed = _RULES[options.rule][0](marginal, sizes[name], span)
            fine = quadrature_rules.gauss(jax.lax.stop_gradient(marginal), _FINE_POINTS, span)
        for rule, nodes in (axes, placed), (finer, fine):
            rule += [Nodes(*(leaf[:, *at] for leaf in nodes)) for at in np.ndindex(shape)]
    maps = [(names, _AsGiven() if names[0] in alone else own) for names, own in joint.maps(by_family=False)]
    return GridModel(standardize(model, design), joint.traced(maps), axes, finer)
