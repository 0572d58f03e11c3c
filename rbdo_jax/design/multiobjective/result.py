"""What ``pareto`` returns, and the measures of a front."""

import numpy as np

from rbdo_jax.aliases import NamedDesign, Numbers
from rbdo_jax.checks import ModelError, as_real, finite
from rbdo_jax.model.failure_modes import ModeName
from rbdo_jax.results.formatting import show
from rbdo_jax.results.result import Result
from rbdo_kernels.arrays.dominance import dominated_volume
from rbdo_kernels.tracing.pytree import static

MOST_OBJECTIVES = 6  # the cost of exact volumes and of finding gaps grows exponentially with this
_JUMPS_SHOWN = 6


def hypervolume(objectives: Numbers, reference: Numbers) -> float:
    """The exact volume that points dominate, up to a reference point. More is better.

    Args:
        objectives: Points × objectives, all to be minimised. Points beyond the reference add nothing.
        reference: One value for each objective.

    Examples:
        >>> import rbdo_jax as rb
        >>> rb.hypervolume([[1, 3], [2, 1]], reference=[4, 4])
        7.0
    """
    points, ceiling = as_real(objectives, "objectives"), finite(reference, "reference")
    if points.ndim != 2 or ceiling.shape != points.shape[1:] or not 2 <= ceiling.size <= MOST_OBJECTIVES:
        raise ModelError(
            f"hypervolume takes points × objectives and a reference for each of 2 to {MOST_OBJECTIVES} "
            f"objectives, but their shapes are {points.shape} and {ceiling.shape}."
        )
    return np.nan if np.isnan(points).any() else dominated_volume(np.asarray(points), np.asarray(ceiling))


class ParetoResult(Result):
    """What ``pareto`` returns. Its arrays have one row for each design, in order of the first objective.

    If no design is reliable, the one row is the nearest miss, and its ``objectives`` are NaN.

    Attributes:
        designs: A dict of arrays by design variable.
        objectives: Points × objectives.
        objective_names: The keys of the objective's dict, or else their positions.
        beta: Each mode's first-order reliability index: infinite if it cannot fail, NaN if FORM failed.
        target: Each mode's target.
        constraints: The values of the deterministic constraints.
        branch: A number that is the same for designs which lie close together. Where it changes, the best
            design jumps.
        at_fault: The names of the targets and constraints that the nearest miss does not meet.
    """

    _title = "Pareto front"
    _summary = ()
    _derived = ("at_fault", "knee")
    _not_in_rows = ("objective_names", "at_fault", "knee")

    designs: NamedDesign
    objectives: np.ndarray
    beta: dict[ModeName, np.ndarray]
    target: dict[ModeName, np.ndarray]
    constraints: np.ndarray
    branch: np.ndarray
    objective_names: tuple[ModeName, ...] = static()
    _at_fault: tuple[str, ...] = static()

    @property
    def at_fault(self) -> list[str]:
        return list(self._at_fault)

    def design(self, index: int | np.integer) -> NamedDesign:
        """One of the designs, as an analysis takes it."""
        return {name: column[index] for name, column in self.designs.items()}

    def hypervolume(self, reference: Numbers) -> float:
        """The volume that the front dominates, up to a reference point."""
        return hypervolume(self.objectives, reference)

    @property
    def knee(self) -> int:
        """The index of the design at which the front bulges furthest towards the ideal point.

        With each objective scaled from 0 to 1, it has the least sum. A front that does not bulge has no
        knee, and gives its most balanced design.
        """
        values = np.asarray(self.objectives)
        extent = np.ptp(values, axis=0)
        scaled = (values - values.min(axis=0)) / np.where(extent > 0, extent, 1.0)
        sums = scaled.sum(axis=1)
        bulges = sums.min() < sums[scaled.argmin(axis=0)].min() - 0.01
        return int(np.argmin(sums if bulges else scaled.max(axis=1)))

    def _row_shape(self) -> tuple[int, ...]:
        return (len(self.objectives),)

    def _row_fields(self) -> dict[str, object]:
        named = dict(zip(self.objective_names, self.objectives.T, strict=True))
        return super()._row_fields() | {"objectives": named}

    def _point(self, index: int | np.integer) -> str:
        return show(dict(zip(self.objective_names, self.objectives[index], strict=True)))

    def _table(self) -> list[str]:
        if self._at_fault:
            return [f"  nearest miss: {self._miss()}"]
        ranges = show(dict(zip(self.objective_names, self.objectives.T, strict=True)), batch=True)
        lines = [
            f"{len(self.objectives):,} designs: {show(self.designs, batch=True)}",
            f"objectives: {ranges}",
            f"beta: {show(self.beta, batch=True)}",
            f"knee: {self._point(self.knee)}, at {show(self.design(self.knee))}",
        ]
        jumps = np.flatnonzero(np.diff(self.branch))
        if len(self.objective_names) == 2 and len(jumps) <= _JUMPS_SHOWN:
            lines += [f"the design jumps between {self._point(i)} and {self._point(i + 1)}" for i in jumps]
        elif len(jumps):
            lines.append(f"the designs lie on {self.branch.max() + 1} branches")
        return [f"  {line}" for line in lines]

    def _miss(self) -> str:
        beta = show({name: column[0] for name, column in self.beta.items()})
        return f"{show(self.design(0))}, with beta {beta}; it does not meet {', '.join(self._at_fault[:8])}"

    def _failure_details(self) -> str:
        if self._at_fault:
            return f" (the nearest miss is {self._miss()})"
        return f" (the {len(self.objectives):,} designs that it has are all checked)"
