"""Why an analysis ended, as a value that can pass through ``jit`` and ``vmap``."""

import enum
from typing import Any

import numpy as np

from rbdo_kernels.tracing.pytree import Struct, is_traced


class Code(enum.IntEnum):
    """Users store these numbers: add new ones, and never change or reuse one."""

    CONVERGED = 0
    INVALID_MODEL = 1
    MAX_ITER = 2
    NO_DESIGN_POINT = 3
    STALLED = 4
    NOT_A_MINIMUM = 5
    NAN_LIMIT_STATE = 6
    FLAT = 7
    NAN_SAMPLES = 8
    MAX_CALLS = 9
    INFEASIBLE = 10
    OPTIMIZER_FAILED = 11
    TARGET_MISSED = 12
    SORM_UNDEFINED = 13
    INTEGRAL_INACCURATE = 14
    FEW_SAMPLES = 15
    UNRESOLVED = 16
    TOO_MANY_POINTS = 17
    GRID_TOO_COARSE = 18
    METHODS_DISAGREE = 19
    NO_FAILURE_FOUND = 20
    OSCILLATING = 21
    INCOMPLETE_FRONT = 22
    SOLVER_FAILED = 23
    FLOAT32_TOO_COARSE = 24
    SORM_INACCURATE = 25
    NOISY_CURVATURES = 26


_MESSAGES = {
    Code.CONVERGED: "converged",
    Code.INVALID_MODEL: (
        "a design value, distribution parameter, correlation or option is out of range; "
        "run this case alone, outside jit, to see which"
    ),
    Code.MAX_ITER: "the iteration limit was reached before convergence; raise max_iter",
    Code.NO_DESIGN_POINT: (
        "no design point was found: the limit state never changed sign, so failure may be impossible "
        "(or certain); check with analyze, or give a start u0 near the failure surface"
    ),
    Code.STALLED: (
        "the search stalled, most likely at a kink, a jump or noise in the limit state; tighten a solver's "
        "tolerance, give a network a smooth activation, return the branches of a min or max as modes for "
        "system_form (a max is a parallel system), or use analyze"
    ),
    Code.NOT_A_MINIMUM: (
        "the search ended at a saddle, or at a point that is known not to be the best one; "
        "give another start u0, or use analyze"
    ),
    Code.NAN_LIMIT_STATE: (
        "the limit state or its gradient is NaN or infinite where the search needs it; "
        "truncate the inputs to the range where it is defined, or guard the expression. "
        "An outside solver also has no gradient if its noise is over 1% of the scatter of g: make it print "
        "more digits, or use active_learning"
    ),
    Code.FLAT: (
        "the gradient of the limit state is zero wherever it was tried; "
        "it must be a smooth margin that depends on a random input, or use analyze"
    ),
    Code.NAN_SAMPLES: (
        "the limit state gave NaN for enough samples to change the answer; "
        'correct it, or say how to count them with nan="fail" or nan="safe"'
    ),
    Code.MAX_CALLS: "max_calls was used up before the answer was precise enough; any ci still holds",
    Code.INFEASIBLE: "the problem seems infeasible: no design found within the bounds meets every constraint",
    Code.OPTIMIZER_FAILED: "the optimiser stopped at a design that it could not confirm as optimal",
    Code.SORM_UNDEFINED: (
        "the surface has a kink, or bends so strongly towards the origin that this second-order formula is "
        "undefined; use analyze"
    ),
    Code.SORM_INACCURATE: (
        "this second-order formula is out of its range: the curvatures are too strong or too many for this "
        'beta, or the surface is no paraboloid; try formula="tvedt", or use analyze'
    ),
    Code.NOISY_CURVATURES: (
        "the outside solver's curvatures change with the step, so they are noise, or the surface is not "
        "smooth; make the solver print more digits or converge further, or use form or line_sampling"
    ),
    Code.INTEGRAL_INACCURATE: (
        "the multivariate normal integral did not reach a relative accuracy of 1e-3; "
        "pf_lower and pf_upper still bound it"
    ),
    Code.FEW_SAMPLES: (
        "a handful of samples carry the estimate, so its error cannot be judged; "
        "raise n, give target_cov instead, or use analyze"
    ),
    Code.UNRESOLVED: (
        "the lines met failure regions that are too narrow or too many for their step, or too far out; "
        "lower step, or use analyze"
    ),
    Code.TOO_MANY_POINTS: (
        "the model has more separate failure regions than this method keeps; use subset_simulation or analyze"
    ),
    Code.GRID_TOO_COARSE: (
        "the grid is too coarse or too short to support a probability, though it may give the moments; "
        "raise points or span, or use analyze"
    ),
    Code.METHODS_DISAGREE: (
        "no second method confirmed the estimate; see evidence for what each gave, and raise max_calls"
    ),
    Code.NO_FAILURE_FOUND: "no failing point was found, so failure may be impossible; ci still bounds pf",
    Code.TARGET_MISSED: (
        "the final check found an index below its target, because of a failure region that the method "
        'did not follow; try method="sampling"'
    ),
    Code.OSCILLATING: (
        'the failure points did not settle, which a strongly curved or kinked mode causes; use method="auto" '
        'from ordinary code, or "sampling"'
    ),
    Code.INCOMPLETE_FRONT: (
        "part of the front may be missing: promising designs could not be made to pass their check, which a "
        "kinked mode or many failure regions cause; return the branches of a min as modes of their own"
    ),
    Code.SOLVER_FAILED: "the outside solver raised or timed out; its attribute `failures` has the points",
    Code.FLOAT32_TOO_COARSE: (
        "float32 misplaces this model's failure surface, by cancellation, overflow or an input close to its "
        "bound; leave dtype at float64"
    ),
}


class Status(Struct):
    """The outcome of an analysis, or one for each entry of a batch.

    ``message`` explains it and ``name`` is a short stable label. Compare with a name, as in
    ``result.status == "converged"``, which gives a mask for a batch.
    """

    code: Any

    @property
    def name(self) -> Any:
        """A string such as ``"no_design_point"``; an array of them for a batch."""
        return self._look_up([code.name.lower() for code in Code])

    @property
    def message(self) -> Any:
        """What happened and what to do about it; an array of them for a batch."""
        return self._look_up([_MESSAGES[code] for code in Code])

    def _look_up(self, texts: list[str]) -> Any:
        return np.array(texts, object)[np.asarray(self.code)]

    def __eq__(self, other: object) -> Any:
        if isinstance(other, str):
            if other.upper() not in Code.__members__:
                raise ValueError(
                    f"{other!r} is not a status. They are: {', '.join(Code.__members__).lower()}."
                )
            other = int(Code[other.upper()])
        return self.code == (other.code if isinstance(other, Status) else other)

    def __ne__(self, other: object) -> Any:
        return (self == other) ^ True

    def __getitem__(self, index: Any) -> "Status":
        return Status(self.code[index])

    def __str__(self) -> str:
        if is_traced(self.code) or np.asarray(self.code).dtype.kind != "i":
            return f"{self.code}"
        if np.ndim(self.code) == 0:
            return str(self.message)
        codes, counts = np.unique(self.code, return_counts=True)
        return "; ".join(f"{n:,} × {_MESSAGES[Code(code)]}" for code, n in zip(codes, counts, strict=True))

    def __repr__(self) -> str:
        return f"Status({self})"
