"""Why an analysis ended, as a value that can pass through ``jit`` and ``vmap``."""

import enum
from typing import Any, Self

import numpy as np
from jax import Array

from rbdo_jax.aliases import Index
from rbdo_kernels.tracing.pytree import Struct, is_traced


class Code(enum.IntEnum):
    """Users store these numbers: add new ones, and never change or reuse one.

    Each message says what happened and then what to do. It is printed after a colon, and details may follow
    it, so it has no capital at its start and no full stop at its end.
    """

    message: str

    def __new__(cls, number: int, message: str = "") -> Self:
        code = int.__new__(cls, number)
        code._value_, code.message = number, message
        return code

    # fmt: off
    CONVERGED = 0, "converged"
    INVALID_MODEL = 1, (
        "a design value, distribution parameter, correlation or option is out of range. "
        "To see which, run this case alone, outside jit"
    )
    MAX_ITER = 2, "the iteration limit was reached before convergence. Raise max_iter"
    NO_DESIGN_POINT = 3, (
        "no design point was found. The limit-state function never changed sign, so failure may be "
        "impossible or certain. Check with analyze, or give a starting point u0 near the failure surface"
    )
    STALLED = 4, (
        "the search stalled, most likely at a kink, a jump or noise in the limit-state function. Tighten the "
        "tolerance of any solver inside it, give a neural network a smooth activation, or return the "
        "branches of a min or max as failure modes for system_form (a max is a parallel system). Otherwise "
        "use analyze"
    )
    NOT_A_MINIMUM = 5, (
        "the search ended at a saddle point, or at a local solution that is known not to be the best one. "
        "Give another starting point u0, or use analyze"
    )
    NAN_LIMIT_STATE = 6, (
        "the limit-state function or its gradient is NaN or infinite at a point that the search needs. "
        "Truncate the inputs to the range where it is defined, or guard the expression. An external solver "
        "also has no gradient if its noise exceeds 1% of the standard deviation of g. In that case make it "
        "print more digits, or use active_learning"
    )
    FLAT = 7, (
        "the gradient of the limit-state function is zero at every point that was tried. "
        "Return a smooth safety margin that depends on a random input, or use analyze"
    )
    NAN_SAMPLES = 8, (
        "the limit-state function gave NaN for enough samples to change the answer. "
        'Correct it, or say how to count those samples with nan="fail" or nan="safe"'
    )
    MAX_CALLS = 9, (
        "max_calls was used up before the answer was precise enough. "
        "If the result has a confidence interval ci, that still holds"
    )
    INFEASIBLE = 10, "the problem seems infeasible: no design found within the bounds meets every constraint"
    OPTIMIZER_FAILED = 11, "the optimiser stopped at a design that it could not confirm as optimal"
    TARGET_MISSED = 12, (
        "the final check found a reliability index below its target, because of a failure region that the "
        'method did not track. Try method="sampling"'
    )
    SORM_UNDEFINED = 13, (
        "the failure surface has a kink, or curves so strongly towards the origin that this SORM formula is "
        "undefined. Use analyze"
    )
    INTEGRAL_INACCURATE = 14, (
        "the multivariate normal integral did not reach a relative accuracy of 1e-3. "
        "The bounds pf_lower and pf_upper still hold"
    )
    FEW_SAMPLES = 15, (
        "a few samples dominate the estimate, so its error cannot be judged. "
        "Raise n, give target_cov instead, or use analyze"
    )
    UNRESOLVED = 16, (
        "the lines met failure regions that are too narrow or too many for their step, or too far from the "
        "origin. Lower step, or use analyze"
    )
    TOO_MANY_POINTS = 17, (
        "the model has more separate failure regions than this method can track. "
        "Use subset_simulation or analyze"
    )
    GRID_TOO_COARSE = 18, (
        "the grid is too coarse or too narrow to give a failure probability, though it may give the moments. "
        "Raise points or span, or use analyze"
    )
    METHODS_DISAGREE = 19, (
        "no second method confirmed the estimate. See evidence for what each method gave, and raise max_calls"
    )
    NO_FAILURE_FOUND = 20, (
        "no failing point was found, so failure may be impossible. The confidence interval ci still bounds pf"
    )
    OSCILLATING = 21, (
        "the minimum performance target points (MPTPs) did not settle, as happens with a strongly curved or "
        'kinked failure mode. Use method="auto" outside jit, vmap and grad, or method="sampling"'
    )
    INCOMPLETE_FRONT = 22, (
        "part of the Pareto front may be missing. Promising designs could not be made to pass their "
        "reliability check, as happens with a kinked failure mode or many failure regions. Return the "
        "branches of a min as separate failure modes"
    )
    SOLVER_FAILED = 23, "the external solver raised an error or timed out. Its `failures` lists the points"
    FLOAT32_TOO_COARSE = 24, (
        "float32 misplaces this model's failure surface, because of cancellation, overflow or an input close "
        "to its bound. Leave dtype at float64"
    )
    SORM_INACCURATE = 25, (
        "this SORM formula is out of its range. The curvatures are too strong or too many for this "
        'reliability index, or the failure surface is not a paraboloid. Try formula="tvedt", or use analyze'
    )
    NOISY_CURVATURES = 26, (
        "the curvatures change with the finite-difference step, so the external solver is noisy or the "
        "failure surface is not smooth. Make the solver print more digits or converge further, or use form "
        "or line_sampling"
    )
    # fmt: on


class Status(Struct):
    """The outcome of an analysis, or one for each entry of a batch.

    ``message`` explains it and ``name`` is a short stable label. Compare it with a name, as in
    ``result.status == "converged"``, which gives a mask for a batch.
    """

    code: Array | Any  # eager code may give a NumPy integer

    @property
    def name(self) -> Any:
        """A string such as ``"no_design_point"``; an array of them for a batch."""
        return np.array([code.name.lower() for code in Code], object)[np.asarray(self.code)]

    @property
    def message(self) -> Any:
        """What happened and what to do about it; an array of them for a batch."""
        return np.array([code.message for code in Code], object)[np.asarray(self.code)]

    def __eq__(self, other: object) -> Any:
        if isinstance(other, str):
            if other.upper() not in Code.__members__:
                names = ", ".join(Code.__members__).lower()
                raise ValueError(f"{other!r} is not a status. The statuses are: {names}.")
            other = int(Code[other.upper()])
        return self.code == (other.code if isinstance(other, Status) else other)

    def __ne__(self, other: object) -> Any:
        return (self == other) ^ True

    def __getitem__(self, index: Index) -> "Status":
        return Status(self.code[index])

    def __str__(self) -> str:
        if is_traced(self.code) or np.asarray(self.code).dtype.kind != "i":
            return f"{self.code}"
        if np.ndim(self.code) == 0:
            return str(self.message)
        codes, counts = np.unique(self.code, return_counts=True)
        return "; ".join(f"{n:,} × {Code(code).message}" for code, n in zip(codes, counts, strict=True))

    def __repr__(self) -> str:
        return f"Status({self})"
