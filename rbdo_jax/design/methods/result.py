"""What an optimisation returns."""

from collections.abc import Iterable
from typing import Any

import numpy as np
from jax import Array

from rbdo_jax.aliases import NamedDesign, Numeric
from rbdo_jax.design.problem.problem import AtDesign
from rbdo_jax.design.problem.variables import DesignSpace, V
from rbdo_jax.model.failure_modes import ModeName
from rbdo_jax.results.formatting import show
from rbdo_jax.results.result import Result
from rbdo_jax.results.status import Code, Status
from rbdo_kernels.backend.control_flow import arrays

# A constraint is active within this relative change of the design.
_ACTIVE = 1e-4


class OptimizeResult(Result):
    """What ``optimize`` returns. If it did not converge, ``design`` and ``beta`` are the best it reached.

    Attributes:
        design: The optimal design by name.
        objective: Its objective; NaN unless converged.
        beta: The reliability index of each mode there, by the analysis that the method works with. It is
            infinite for a mode that cannot fail, and NaN if that analysis failed.
        target: Each mode's target there; ``-inf`` if it has none.
        active: Whether each mode is at its target.
        system_beta: The index of the whole system, if it has a target; else NaN.
        system_active: Whether that is at its target.
        constraints: The values of the deterministic constraints, as one flat array.
        active_constraints: Whether each of those is at 0.
        at_fault: The names of the targets and constraints that the design does not meet.
        history: ``"design"`` (a dict of arrays) and ``"objective"``, with one row for each iterate. Under
            ``jit``, ``vmap`` and ``grad`` it has a fixed length, and is filled up with NaN.
    """

    _title = "Optimal design"
    _derived = ("at_fault",)
    _not_in_rows = ("history", "at_fault")

    design: NamedDesign
    objective: Array
    beta: dict[ModeName, Array]
    target: dict[ModeName, Array]
    active: dict[ModeName, Array]
    system_beta: Array
    system_active: Array
    constraints: Array
    active_constraints: Array
    history: dict[str, Any]
    _unmet: Array  # the modes, the system, the constraints

    @property
    def _summary(self) -> tuple[str, ...]:  # type: ignore[override]
        system = () if np.isnan(self.system_beta).all() else ("system_beta",)
        return "objective", "design", "beta", *system

    def _names(self, marked: Array | list[Array]) -> list[str]:
        names = requirement_names(self.beta, self.constraints.shape[-1], system=True)
        return [name for name, mark in zip(names, np.asarray(marked), strict=True) if mark]

    @property
    def at_fault(self) -> list[Any]:  # a list of names, or for a batch a list of such lists
        return [entry.at_fault for entry in self] if np.ndim(self.objective) else self._names(self._unmet)

    def _table(self) -> list[str]:
        if np.ndim(self.objective):
            return []
        active = self._names([*self.active.values(), self.system_active, *self.active_constraints])
        lists = {"active": active, "at fault": self.at_fault}
        return [f"  {label}: {_some(names)}" for label, names in lists.items() if names]

    def _failure_details(self) -> str:
        system = "" if np.isnan(self.system_beta) else f", system_beta {show(self.system_beta)}"
        fault = f"; it does not meet {_some(self.at_fault)}" if self.at_fault else ""
        return f" (it reached the design {show(self.design)}, with beta {show(self.beta)}{system}{fault})"


def requirement_names(modes: Iterable[ModeName], constraints: int, system: bool) -> list[str]:
    """What messages call the modes, the system and the deterministic constraints."""
    numbered = (f"constraint {index}" for index in range(constraints))
    return [*(f"mode {name!r}" for name in modes), *["the system"] * system, *numbered]


def _some(names: list[str]) -> str:
    return ", ".join(names[:8]) + (f", ... ({len(names):,} in all)" if len(names) > 8 else "")


def report(
    space: DesignSpace, at: AtDesign, counts: V, x: V, indices: V, jacobian: V, path: V, tolerance: Numeric
) -> OptimizeResult:
    """The result at ``x``. ``counts`` has the status code, the calls, and the derivatives among them.

    ``indices`` ends with the system's, ``jacobian`` is scaled, and a row of ``path`` ends with its objective.
    """
    xp, names, (code, n_calls, n_grads) = arrays(), at.model.layout.modes, counts
    excess = indices - xp.append(at.targets, at.system_target)
    slack = _ACTIVE * xp.sqrt((jacobian**2).sum(axis=1))
    active = abs(excess) <= tolerance
    return OptimizeResult(
        Status(code),
        n_calls,
        n_grads,
        design=space.design(x),
        objective=xp.where(code == Code.CONVERGED, at.objective, np.nan)[()],
        beta=dict(zip(names, indices[:-1], strict=True)),
        target=dict(zip(names, at.targets, strict=True)),
        active=dict(zip(names, active[:-1], strict=True)),
        system_beta=xp.asarray(indices[-1], float)[()],
        system_active=active[-1],
        constraints=at.constraints,
        active_constraints=abs(at.constraints) <= slack,
        history={"design": space.design(path[:, :-1]), "objective": path[:, -1]},
        _unmet=xp.concatenate([excess < -tolerance, at.constraints < -slack]),
    )
