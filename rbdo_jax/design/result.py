"""What an optimisation returns."""

from typing import Any

from rbdo_jax.core.modes import ModeName
from rbdo_jax.core.result import Result, show


class OptimizeResult(Result):
    """What ``optimize`` returns. If it did not converge, ``design`` and ``beta`` are the best it reached.

    Attributes:
        design: The optimal design by name.
        objective: Its objective; NaN unless converged.
        beta: The first-order index that each mode achieves there, from a separate FORM analysis. It is
            infinite for a mode with no design point, and NaN if that analysis failed.
        history: ``"design"`` (a dict of arrays) and ``"objective"``, with one row for each iterate.
    """

    _title = "Optimal design"
    _summary = ("objective", "design", "beta")

    design: dict[str, Any]
    objective: Any
    beta: dict[ModeName, Any]
    history: dict[str, Any]

    def _failure_details(self) -> str:
        return f" (it reached the design {show(self.design)}, with beta {show(self.beta)})"
