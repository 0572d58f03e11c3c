"""The result of FORM."""

import numpy as np
from jax import Array
from jax.typing import ArrayLike

from rbdo_jax.results.result import Result

WORTH_A_REMARK = 1.1  # a smaller branch factor changes Pf by under 10%


class FormResult(Result):
    """What ``form`` returns.

    Attributes:
        beta: The reliability index, negative when the inputs' medians fail.
        pf: ``Φ(-beta)``.
        u: The design point in standard normal space: the random inputs' elements, in order.
        x: The design point by input name.
        alpha: The unit vector towards failure, with ``u = beta * alpha``.
        importance: Each input's share of the variance of the linearised limit state. They sum to 1.
        branch_factor: About how many times ``pf`` understates the probability, because other branches of a
            ``min``, ``max`` or the like are nearly as close. It is 1 for a smooth limit state, and has no
            derivative.
        on_kink: Whether several branches must fail together at the design point, or g jumps there.
    """

    _title = "FORM"
    _summary = ("beta", "pf", "x", "importance")

    beta: Array
    pf: Array
    u: Array
    x: dict[str, Array]
    alpha: Array
    importance: dict[str, Array]
    branch_factor: Array | float = 1.0
    on_kink: Array | bool = False

    def _table(self) -> list[str]:
        return branch_remarks(self.branch_factor, self.on_kink)


def branch_remarks(factor: ArrayLike, on_kink: ArrayLike) -> list[str]:
    """What a printed result says if one tangent plane does not stand for the whole limit state."""
    # At a kink the plane overstates its own region, so the factor says nothing of Pf as a whole.
    kinks, remarks = np.ravel(on_kink), []
    factors = np.where(kinks, 1.0, np.ravel(factor))
    if (understated := factors > WORTH_A_REMARK).any():
        cases = f"In {understated.sum():,} of the cases" if factors.size > 1 else "Here"
        remarks.append(
            f"  {cases} other branches are about as near, so pf is too low by a factor of "
            f"{'up to' if factors.size > 1 else 'about'} {np.nanmax(factors):.3g}, to first order. "
            "Use system_form or importance_sampling."
        )
    if kinks.any():
        cases = f"In {kinks.sum():,} of the cases" if kinks.size > 1 else "Here"
        remarks.append(
            f"  {cases} the design point is on a kink or a jump, so pf may be several times off. "
            "Use system_form or importance_sampling."
        )
    return remarks
