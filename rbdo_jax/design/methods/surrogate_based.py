"""Optimisation on a surrogate of g over designs and inputs (after Moustapha et al., 2016).

The problem is solved on the surrogate, and training points are added where its reliability at or near that
design is uncertain. First-order solutions lead the way, since they are quick. The last one is by sampling.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from rbdo_jax.aliases import Inputs, KeyWords, NamedDesign
from rbdo_jax.checks import ModelError
from rbdo_jax.design.constraints.evaluator import Evaluator
from rbdo_jax.design.constraints.sampled_pf import cov_for
from rbdo_jax.design.methods import multistart
from rbdo_jax.design.methods.outer_loop import Outcome
from rbdo_jax.design.methods.result import OptimizeResult
from rbdo_jax.design.problem.problem import DesignProblem
from rbdo_jax.design.problem.traced_problem import TracedProblem
from rbdo_jax.design.problem.variables import from_cube
from rbdo_jax.model.user_function import takes_design
from rbdo_jax.results.formatting import show
from rbdo_jax.results.status import Code
from rbdo_jax.runtime import progress
from rbdo_jax.surrogates.experiment import modes_of, random_columns
from rbdo_jax.surrogates.gp_updating import MOST_INPUTS, Learner
from rbdo_jax.surrogates.learning_function import Survey, initial_points
from rbdo_jax.surrogates.training_data import Column, Columns, gathered
from rbdo_kernels.backend.control_flow import fetch, special
from rbdo_kernels.backend.dispatch import interpreted
from rbdo_kernels.random.point_sets import latin_sample

# The surrogate's standard error in β that is allowed, for an event within this much of its target.
_BETA_ERROR, _NEAR = 0.007, 0.7
# The designs around an optimum at which the surrogate must be accurate too, or its gradients may be wrong.
_NEIGHBOURS, _NEIGHBOURHOOD = 3, 0.04
_SCOUTS = 2  # calls that are spent once on looking for an unknown failure region

Solve = Callable[[DesignProblem, NamedDesign], OptimizeResult]


@interpreted
def _inputs_at(traced: TracedProblem, vectors: Array, u: Array) -> tuple[Inputs, Array]:
    def one(vector: Array, u: Array) -> tuple[Inputs, Array]:
        model = traced.at(vector).model
        return model.physical(u), model.valid

    return jax.vmap(one)(vectors, u)


@interpreted
def _values_at(traced: TracedProblem, vectors: Array, x: Inputs) -> Array:
    return jax.vmap(lambda vector, x: jnp.asarray(traced.at(vector).model.modes_of_inputs(x)))(vectors, x)


class SurrogateLoop:
    def __init__(self, problem: DesignProblem, traced: TracedProblem, key: KeyWords, max_calls: int) -> None:
        self.problem, self.traced, self.space, self.most = problem, traced, traced.space, max_calls
        self.evaluator, self.random = Evaluator(traced), np.random.default_rng(np.asarray(key))
        self.learner = Learner(self._columns(), modes_of(traced.layout), np.nan)
        self.iterates = [self.space.start]
        self.size = sum(int(np.prod(column.shape)) for column in self.learner.columns)
        if self.size > MOST_INPUTS:
            raise ModelError(
                f'method="surrogate" takes at most {MOST_INPUTS} random elements and design variables that '
                f"g reads; this problem has {self.size:,}."
            )
        modes = range(len(traced.layout.modes)) if problem.beta is not None else ()
        self.events: list[int | None] = [*modes, *[None] * (problem.system_beta is not None)]

    def _anywhere(self, count: int) -> np.ndarray:
        return from_cube(self.space.made_finite(2), latin_sample(self.random, count, self.space.start.size))

    def _columns(self) -> Columns:
        """The random inputs, the others that follow the design, and the design if g takes it."""
        layout, design = self.traced.layout, self.space.design(self.space.start)
        x, _ = fetch(_inputs_at(self.traced, self._anywhere(10), np.zeros((10, layout.dimension))))
        fixed = (name for name in layout.inputs if name not in layout.random)
        moving = [name for name in fixed if np.ptp(x[name], axis=0).any()]
        direct = self.space.shapes if takes_design(self.problem.model.limit_state, design) else ()
        return (
            *random_columns(layout),
            *(Column(name, x[name].shape[1:]) for name in moving),
            *(Column(name, shape, of_design=True) for name, shape in direct),
        )

    def run(self, vectors: np.ndarray, u: np.ndarray) -> None:
        """Call g at as many pairs of a design and a ``u`` as the budget allows, where the model is valid."""
        x, valid = fetch(_inputs_at(self.traced, vectors, u))
        rows = np.flatnonzero(valid)[: self.most - len(self.learner)]
        x, vectors = {name: column[rows] for name, column in x.items()}, vectors[rows]
        points = np.asarray(gathered(self.learner.columns, x, self.space.design(vectors)))
        self.learner.add(u[rows], points, np.asarray(_values_at(self.traced, vectors, x)), None)

    def _surveys(self, vector: np.ndarray) -> list[tuple[Survey, float]]:
        """The surrogate's uncertainty in Pf, and the target, of each event that may be near its target."""
        targets, design, found = self.evaluator.targets(vector)[0], self.space.design(vector), []
        for mode in self.events:
            target = targets[-1 if mode is None else mode]
            least, most = special().ndtr(-target + np.array([-_NEAR, _NEAR]))
            survey = Survey(self.learner, self.problem.model, design, self.random, least, mode)
            found += [(survey, target)] * bool(survey.doubt.upper > least and survey.doubt.lower < most)
        return found

    def enrich(self, vector: np.ndarray) -> bool:
        """Add training points at the first uncertain design, of this and its neighbours, if there is one."""
        moves = self.random.uniform(-1, 1, (_NEIGHBOURS, len(vector))) * _NEIGHBOURHOOD
        moves *= self.space.scale(vector)
        for design in vector, *np.clip(vector + moves, self.space.lower, self.space.upper):
            surveys = self._surveys(design)
            u = [s.most_telling(1) for s, target in surveys if s.doubt.cov > cov_for(target, _BETA_ERROR)]
            if u:
                self.run(np.tile(design, (len(u), 1)), np.vstack(u))
                return True
        return False

    def scout(self, vector: np.ndarray) -> None:
        """Add training points where a failure region at this design could be unknown."""
        survey = Survey(self.learner, self.problem.model, self.space.design(vector), self.random)
        self.run(np.tile(vector, (_SCOUTS, 1)), survey.least_known(_SCOUTS))

    @property
    def obstacle(self) -> Code | None:
        if self.learner.undefined is not None:
            return Code.NAN_LIMIT_STATE
        return Code.MAX_CALLS if len(self.learner) >= self.most else None

    def _solved(self, solve: Solve) -> OptimizeResult:
        start = self.space.design(self.iterates[-1])
        progress.show("calls", len(self.learner), note=lambda: show(self.space.design(self.iterates[-1])))
        result = solve(self.problem._replace(model=self.learner.stand_in(self.problem.model)), start)
        self.iterates.append(self.space.flatten(result.design))
        return result

    def _without_indices(self, code: Code) -> OptimizeResult:
        self.evaluator.count(len(self.learner), 0)
        unknown = np.full(len(self.traced.layout.modes) + 1, np.nan)
        return multistart.checked(self.evaluator, Outcome(code, self.iterates, np.inf, []), unknown)

    def optimize(self, roughly: Solve | None, exactly: Solve) -> OptimizeResult:
        """Optimise by the first-order method ``roughly``, if there is one, and then ``exactly``."""
        multistart.check_start(self.evaluator)
        if not self.evaluator.deterministic(self.space.start)[0].model.valid:
            return self._without_indices(Code.INVALID_MODEL)
        count = max(10, min(2 * self.size + 2, self.size + 12))
        vectors = np.vstack([self.space.start, self._anywhere(count - 1)])
        self.run(vectors, initial_points(self.random, count, self.traced.layout.dimension))
        while roughly and not self.obstacle:
            self._solved(roughly)
            if not self.enrich(self.iterates[-1]):
                break
        has_scouted = False
        while not self.obstacle:
            result, before = self._solved(exactly), len(self.learner)
            while not self.obstacle and self.enrich(self.iterates[-1]):
                pass
            if not has_scouted and not self.obstacle:
                self.scout(self.iterates[-1])
                has_scouted = True
            if len(self.learner) == before:
                path = self._without_indices(Code.CONVERGED)
                return result._replace(n_calls=path.n_calls, n_grads=path.n_grads, history=path.history)
        return self._without_indices(self.obstacle)
