"""The entry point of multi-objective design."""

from typing import Literal

import numpy as np

from rbdo_jax.aliases import KeyLike
from rbdo_jax.checks import ModelError, choose, count, require
from rbdo_jax.design.constraints.pma_constraints import require_few_constraints
from rbdo_jax.design.methods.result import requirement_names
from rbdo_jax.design.multiobjective.archive import Archive, Member
from rbdo_jax.design.multiobjective.gap_refinement import Refinement
from rbdo_jax.design.multiobjective.mopso import fly
from rbdo_jax.design.multiobjective.result import MOST_OBJECTIVES, ParetoResult
from rbdo_jax.design.multiobjective.scalarisation import Candidate, objectives_of
from rbdo_jax.design.problem.problem import DesignProblem
from rbdo_jax.design.problem.traced_problem import TracedProblem, read_problem
from rbdo_jax.design.problem.variables import from_cube, to_cube
from rbdo_jax.evaluation.keys import read_key
from rbdo_jax.evaluation.standard_space import diagnose
from rbdo_jax.results.errors import deliver
from rbdo_jax.results.status import Code, Status
from rbdo_jax.runtime.entry_point import entry_point
from rbdo_kernels.arrays.clusters import least_crowded, linked_groups
from rbdo_kernels.random.point_sets import latin_sample
from rbdo_kernels.tracing.context import is_eager_code

_MOST_POINTS = 2000  # designs are compared in pairs, so the work grows as the square of this
_SHORTEST_JUMP = 0.1  # designs further apart than this in the unit cube lie on different branches


@entry_point
def pareto(
    problem: DesignProblem,
    *,
    key: KeyLike = 0,
    method: Literal["auto", "mopso"] = "auto",
    points: int = 160,
    population: int | None = None,
    generations: int | None = None,
    turbulence: bool = True,
    throw: bool = True,
) -> ParetoResult:
    """The Pareto front: the reliable designs at which no objective can fall unless another rises.

    Every design that it returns is non-dominated among them, and has passed a full inverse FORM of each mode.
    The indices are first-order: check the design that you choose with ``verify``. Both methods are global
    only by their many starts, so compare two keys if there are many local optima. Call it in eager code.

    Args:
        problem: Its objective returns a tuple or dict of 2 to 6 values to minimise, and its bounds are
            finite. Its ``beta`` may be a function of the design, to trade reliability too.
        key: An int or a JAX key. The same key gives the same front.
        method: ``"auto"``, or the hybrid particle swarm ``"mopso"`` of Kogiso et al. (2012).
        points: The most designs to return, up to 2,000. The calls of ``"auto"`` grow with it.
        population: The scattered starts of ``"auto"``, by default 28 and 2 for each variable, up to 100. Or
            the particles of ``"mopso"``, by default 50.
        generations: Those of ``"mopso"``; 300 by default.
        turbulence: Whether ``"mopso"`` disturbs some particles at random. The paper's algorithm does not, and
            leaves parts of a front empty.
        throw: Whether a front that is not converged raises ``ConvergenceError``.

    Examples:
        >>> import rbdo_jax as rb
        >>> model = rb.Model({"load": rb.Normal(mean=4, std=2)}, lambda x, d: d["r"] - x["load"])
        >>> problem = rb.DesignProblem(model, lambda d: (d["r"], 1 / d["r"]), {"r": (1, 20)}, beta=3)
        >>> rb.pareto(problem, points=2).designs["r"].round(3).tolist()
        [10.0, 20.0]
    """
    if (generations is not None or not turbulence) and method != "mopso":
        raise ModelError('generations and turbulence are for method="mopso". For "auto", set points.')
    traced, words = _read(problem), np.asarray(read_key(key))
    size = traced.space.start.size
    default_population = choose("method", method, {"auto": min(28 + 2 * size, 100), "mopso": 50})
    archive, random = Archive(traced), np.random.default_rng(words)
    points = _size(points, "points", archive.objective_count)
    population = _size(default_population if population is None else population, "population", 4)
    generations = int(count(300 if generations is None else generations, "generations"))

    starts = latin_sample(random, population, size)
    objectives = np.asarray(objectives_of(archive.traced, from_cube(traced.space, starts)))
    archive.scatter = _scatter(objectives)
    with np.errstate(all="ignore"):
        misled = method == "mopso" and fly(archive, starts, words, generations, turbulence, points)
        if misled:  # its crowded designs would take up all of the points
            archive.members, archive.rejected = [], []
        if method == "auto" or misled:
            Refinement(archive, random).run(starts, objectives, points)
        result = _report(archive, points)
    return deliver(result, "pareto", throw, lambda: diagnose(problem.model, result.design(0)))


def _size(value: object, name: str, least: int) -> int:
    size, rule = count(value, name), f"{name} must be from {least} to {_MOST_POINTS:,}"
    return int(require(size, least <= size <= _MOST_POINTS, rule))


def _read(problem: DesignProblem) -> TracedProblem:
    if not is_eager_code():
        raise ModelError("pareto runs on the host. Under jit, vmap or grad, use optimize for each trade-off.")
    for name, bounds in problem.bounds.items() if isinstance(problem, DesignProblem) else ():
        if not all(np.isfinite(bound).all() for bound in bounds):
            raise ModelError(f"pareto searches all of the bounds, so those of {name!r} must be finite.")
    traced = read_problem(problem, None, "pareto", one_objective=False)
    size = traced.skeleton.objective.size
    if not 2 <= size <= MOST_OBJECTIVES:
        raise ModelError(
            f"For pareto the objective must return a tuple or dict of 2 to {MOST_OBJECTIVES} values, but it "
            f"returns {size}.{' For one, use rb.optimize.' * (size == 1)}"
        )
    if problem.system_beta is not None:
        raise ModelError("pareto takes a target for each mode, as beta=3, and no system_beta.")
    traced.skeleton.model.mode()  # refuses discrete inputs
    require_few_constraints(traced, "pareto")
    return traced


def _scatter(objectives: np.ndarray) -> np.ndarray:
    defined = objectives[np.isfinite(objectives).all(axis=1)]
    if not len(defined):
        raise ModelError(
            f"The objective is NaN or infinite at all of {len(objectives)} designs across the bounds. "
            "Narrow the bounds to where it is defined."
        )
    spread = np.subtract(*np.quantile(defined, [0.9, 0.1], axis=0))
    return np.where(spread > 0, spread, np.maximum(abs(defined).max(axis=0), 1e-100))


def _nearest_miss(archive: Archive) -> tuple[Member, Code]:
    if archive.rejected:
        miss = max(archive.rejected, key=lambda m: np.nan_to_num(m.checked.modes.margin, nan=-np.inf).min())
        code = miss.checked.modes.code.max()
        return miss, Code(int(code)) if code else Code.TARGET_MISSED
    slots = archive.unknown_directions, archive.first_slots
    anywhere = Candidate(archive.space.start, archive.scatter, *slots, np.zeros(0), np.nan, 0)
    (miss,) = archive.examine([archive.nearest or anywhere])
    if archive.nearest:
        return miss, Code.INFEASIBLE if miss.unmet.any() else Code.OPTIMIZER_FAILED
    return miss, Code.NAN_LIMIT_STATE if miss.checked.valid else Code.INVALID_MODEL


def _report(archive: Archive, points: int) -> ParetoResult:
    space, shapes, objectives = archive.space, archive.traced.skeleton, archive.objectives
    modes = shapes.model.layout.modes
    if archive.members:
        kept = least_crowded(objectives / archive.units, points, objectives.argmin(axis=0))
        kept = kept[np.lexsort(objectives[kept].T[::-1])]
        members, objectives, at_fault = [archive.members[i] for i in kept], objectives[kept], []
        has_holes = archive.falls_short_of(member.point.objectives for member in archive.rejected)
        code = Code.INCOMPLETE_FRONT if has_holes else Code.CONVERGED
    else:
        miss, code = _nearest_miss(archive)
        members, objectives = [miss], np.full((1, archive.objective_count), np.nan)
        names = requirement_names(modes, shapes.constraints.size, system=False)
        at_fault = [name for name, unmet in zip(names, miss.unmet, strict=True) if unmet]
    vectors = np.array([member.point.vector for member in members])
    checks = [member.checked for member in members]
    return ParetoResult(
        Status(np.int64(code)),
        n_calls=archive.cost[0],
        n_grads=archive.cost[1],
        designs=space.design(vectors),
        objectives=objectives,
        beta=dict(zip(modes, np.transpose([checked.modes.point.beta for checked in checks]), strict=True)),
        target=dict(zip(modes, np.transpose([checked.targets for checked in checks]), strict=True)),
        constraints=np.array([checked.constraints for checked in checks]),
        branch=linked_groups(to_cube(space, vectors), _SHORTEST_JUMP),
        objective_names=shapes.names.objectives,
        _at_fault=tuple(at_fault),
    )
