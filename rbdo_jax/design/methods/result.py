"""What an optimisation returns."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from rbdo_jax.design.constraints.first_order_check import BETA_TOLERANCE
from rbdo_jax.design.problem.problem import AtDesign
from rbdo_jax.design.problem.variables import DesignSpace
from rbdo_jax.model.failure_modes import ModeName
from rbdo_jax.results.formatting import show
from rbdo_jax.results.result import Result
from rbdo_jax.results.status import Code, Status
from rbdo_kernels.backend.control_flow import arrays

# A constraint binds within this relative change of the design.
_BINDING = 1e-4


class OptimizeResult(Result):
    """What ``optimize`` returns. If it did not converge, ``design`` and ``beta`` are the best it reached.

    Attributes:
        design: The optimal design by name.
        objective: Its objective; NaN unless converged.
        beta: The index that each mode achieves there, by the analysis that the method works with. It is
            infinite for a mode that cannot fail, and NaN if that analysis failed.
        target: Each mode's target there; ``-inf`` if it has none.
        active: Whether each mode is at its target.
        system_beta: The index of the whole system, if it has a target; else NaN.
        system_active: Whether that is at its target.
        constraints: The values of the deterministic constraints, as one flat array.
        active_constraints: Whether each of those is at 0.
        at_fault: The names of all that the design does not meet.
        history: ``"design"`` (a dict of arrays) and ``"objective"``, with one row for each iterate. Under
            ``jit``, ``vmap`` and ``grad`` it has a fixed length, and is filled up with NaN.
    """

    _title = "Optimal design"
    _derived = ("at_fault",)
    _not_in_rows = ("history", "at_fault")

    design: dict[str, Any]
    objective: Any
    beta: dict[ModeName, Any]
    target: dict[ModeName, Any]
    active: dict[ModeName, Any]
    system_beta: Any
    system_active: Any
    constraints: Any
    active_constraints: Any
    history: dict[str, Any]
    _unmet: Any  # the modes, the system, the constraints

    @property
    def _summary(self) -> tuple[str, ...]:  # type: ignore[override]
        system = () if np.isnan(self.system_beta).all() else ("system_beta",)
        return "objective", "design", "beta", *system

    def _names(self, marked: Any) -> list[str]:
        names = requirement_names(self.beta, self.constraints.shape[-1], system=True)
        return [name for name, mark in zip(names, np.asarray(marked), strict=True) if mark]

    @property
    def at_fault(self) -> list[Any]:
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
    space: DesignSpace,
    at: AtDesign,
    code: Any,
    n_calls: Any,
    n_grads: Any,
    vector: Any,
    indices: Any,
    system_beta: Any,
    slopes: Any,
    path: Any,
    tolerance: Any = BETA_TOLERANCE,
) -> OptimizeResult:
    """The result. ``slopes`` are the constraints' scaled gradients, and ``path`` has the objective last."""
    xp, names = arrays(), at.model.layout.modes
    excess = xp.append(indices, system_beta) - xp.append(at.targets, at.system_target)
    slack = _BINDING * xp.sqrt((slopes**2).sum(axis=1))
    active = abs(excess) <= tolerance
    return OptimizeResult(
        Status(code),
        n_calls,
        n_grads,
        design=space.design(vector),
        objective=xp.where(code == Code.CONVERGED, at.objective, np.nan)[()],
        beta=dict(zip(names, indices, strict=True)),
        target=dict(zip(names, at.targets, strict=True)),
        active=dict(zip(names, active[:-1], strict=True)),
        system_beta=xp.asarray(system_beta, float)[()],
        system_active=active[-1],
        constraints=at.constraints,
        active_constraints=abs(at.constraints) <= slack,
        history={"design": space.design(path[:, :-1]), "objective": path[:, -1]},
        _unmet=xp.concatenate([excess < -tolerance, at.constraints < -slack]),
    )
