"""Samplers that integrate along random lines, between all the roots of g on each."""

from typing import ClassVar, NamedTuple, TypeVar

import jax.numpy as jnp
from jax import Array, lax

from rbdo_jax.aliases import Flag, Numeric, Real
from rbdo_jax.checks import require, scalar
from rbdo_jax.evaluation.system_margin import Margin
from rbdo_jax.results.status import Code
from rbdo_jax.sampling.engine.loop import Plan, Sampler, run
from rbdo_jax.sampling.engine.pf_derivatives import Flux, surface_flux
from rbdo_jax.sampling.engine.running_sums import Estimate, Terms
from rbdo_kernels.backend import control_flow
from rbdo_kernels.solvers.line_roots import TOLERANCE, Crossings, Grid, find_crossings

_MOST_ROOTS = 48  # every line holds room for them, and one with more counts as unresolved
_SMALLEST_STEP = 1e-3  # at which a line already takes thousands of calls
_REFINEMENT, _MOST_RUNS = 4, 5  # so the last step is 256 times finer than the first
L = TypeVar("L", bound="LineSampler")


def read_step(given: object) -> Real:
    """The checked distance between the nodes on a line."""
    step = scalar(given, "step")
    return require(step, (step >= _SMALLEST_STEP) & (step <= 4), f"step must be from {_SMALLEST_STEP} to 4")


class Lines(NamedTuple):
    """The points ``foot + t * direction`` with ``t >= lower``. The search is from ``start`` to ``stop``."""

    foot: Array
    direction: Array
    lower: Array
    start: Array
    stop: Array
    weight: Array
    shift: Array  # uniform, so that no feature always falls between nodes

    def at(self, t: Array) -> Array:
        return self.foot + t * self.direction


class LineSampler(Sampler):
    """A subclass draws the lines, and gives the distribution of ``t`` along them."""

    step: Numeric
    negligible: Numeric  # a probability that the ends of a line may leave unsearched, or 0 if none is known

    blocks_per_task: ClassVar[int] = 2
    typical_calls: ClassVar[int] = 60
    staged: ClassVar[bool] = False

    def lines(self, samples: Array, dimension: int) -> Lines:
        raise NotImplementedError

    def middle(self, dimension: int) -> float:
        """A value of ``t`` near its median."""
        raise NotImplementedError

    def tail(self, t: Array, dimension: int) -> Array:
        """The probability beyond ``t``, on the side away from the middle."""
        raise NotImplementedError

    def density(self, t: Array, dimension: int) -> Array:
        raise NotImplementedError

    def informed(self, pf: Numeric, target_cov: Numeric) -> "LineSampler":
        return self._replace(negligible=pf * control_flow.arrays().minimum(1e-3, target_cov / 20))

    def least_cov(self, n: Numeric) -> Numeric:
        return 10 * TOLERANCE

    def _search(
        self, margin: Margin, samples: Array, live: Array, allowance: Array | float
    ) -> tuple[Lines, Crossings]:
        lines = self.lines(samples, margin.dimension)
        return lines, find_crossings(
            lambda t: margin(lines.at(t)),
            Grid(lines.start, lines.stop, jnp.asarray(self.step), lines.shift),
            live,
            capacity=_MOST_ROOTS,
            nan_value=margin.nan_value,
            pivot=self.middle(margin.dimension),
            max_calls=allowance,
        )

    def _integrate(self, lines: Lines, found: Crossings, dimension: int) -> tuple[Array, Array, Array]:
        """The probability of failure on each line, of NaN, and of intervals that lines like it may miss."""
        middle = self.middle(dimension)
        # Rows 0 and 1 bound the NaN tails; the rest are the ends of the intervals.
        ends = jnp.stack([found.nan_below, found.nan_above, lines.lower])
        ends = jnp.maximum(jnp.concatenate([ends, found.roots]), lines.lower)

        def add(row: Array, sums: tuple[Array, ...]) -> tuple[Array, ...]:
            whole, tails, nan, missed, last, last_tail = sums
            t, root = ends[row], row - 3
            tail = jnp.where(jnp.isfinite(t), self.tail(t, dimension), 0.0)
            # P(T > t) is kept as a whole number plus a tail, so that neither far end loses digits.
            below, tail = t < middle, jnp.where(t < middle, -tail, tail)
            real = (root >= 0) & (root < found.n_roots)
            sign = jnp.where(found.starts_inside == (root & 1 == 0), -1.0, 1.0) * real
            sign = jnp.where(root == -1, found.starts_inside, sign)
            nan += jnp.where((row < 2) & (t > lines.lower), jnp.abs(tail), 0.0)
            # What would be missing if nodes land in an interval shorter than the step only by chance.
            chance = jnp.maximum(t - last, TOLERANCE) / found.step
            unseen = real & (root > 0) & (chance < 1)
            between = jnp.abs(last_tail - tail + ((last < middle) & ~below))
            missed += jnp.where(unseen, between * (1 / chance - 1), 0.0)
            return whole + sign * below, tails + sign * tail, nan, missed, t, tail

        zero = jnp.zeros(found.n_roots.shape)
        whole, tails, nan, missed, _, _ = lax.fori_loop(0, 3 + found.n_roots.max(), add, (zero,) * 6)
        probability = jnp.maximum(whole + tails, 0.0)
        return probability, jnp.minimum(nan, probability), missed

    def terms(self, margin: Margin, samples: Array, live: Array, allowance: Array) -> tuple[Terms, None]:
        lines, found = self._search(margin, samples, live, allowance)
        value, hidden, missed = (lines.weight * p for p in self._integrate(lines, found, margin.dimension))
        full = found.n_roots >= _MOST_ROOTS
        unresolved = missed + jnp.where(full, value, 0.0)
        return Terms(value, found.calls, found.n_nan, hidden, unresolved, ~found.finished & ~full), None

    def flux(self, margin: Margin, samples: Array, live: Array) -> Flux:
        lines, found = self._search(margin, samples, live, jnp.inf)

        def add(root: Array, total: Flux) -> Flux:
            t, leaves = found.roots[root], found.starts_inside == (root & 1 == 0)
            real = (root < found.n_roots) & (t > lines.lower)
            weights = jnp.where(real, lines.weight * self.density(t, margin.dimension), 0.0)
            safe = lines.at(t + jnp.where(leaves, TOLERANCE, -TOLERANCE))
            return total.plus(surface_flux(margin, safe, weights, lines.direction))

        flux = lax.fori_loop(0, found.n_roots.max(), add, Flux.empty(margin))
        return flux._replace(mass=jnp.sum(lines.weight * self._integrate(lines, found, margin.dimension)[0]))


class _Refining(NamedTuple):
    estimate: Estimate
    step: Numeric
    doubt: Numeric
    runs: Numeric


def run_lines(sampler: L, margin: Margin, plan: Plan) -> tuple[Estimate, L]:
    """Sample, and again with finer steps for as long as intervals shorter than the step may be missed.

    What such intervals would add, were they met only by chance, does not depend on the step if they are. If
    dips lead to them all, it falls with the step.
    """
    xp = control_flow.arrays()

    def again(old: _Refining) -> _Refining:
        before, step = old.estimate, xp.where(old.runs == 0, old.step, old.step / _REFINEMENT)
        new, (tally, _) = run(sampler._replace(step=step), margin, plan.less(before.n_calls, goes_on(old)))
        doubt = tally.unresolved / xp.maximum(tally.n, 1)
        same = abs(xp.log(new.pf / before.pf)) < 3 * xp.hypot(new.cov, before.cov)
        found_all = (old.runs > 0) & (new.code == Code.UNRESOLVED) & same & (doubt < 0.4 * old.doubt)
        new = new._replace(code=xp.where(found_all, int(Code.CONVERGED), new.code))
        out_of_calls = (old.runs > 0) & (tally.n == 0)
        new = control_flow.choose(out_of_calls, before._replace(code=new.code, n_calls=new.n_calls), new)
        return _Refining(new.after(Code.CONVERGED, before.n_calls), step, doubt, old.runs + 1)

    def goes_on(state: _Refining) -> Flag:
        return (state.runs == 0) | ((state.estimate.code == Code.UNRESOLVED) & (state.runs < _MOST_RUNS))

    zero, plan = xp.zeros(()), plan.less(0, ~xp.isnan(sampler.step))
    nothing = Estimate(*[zero] * len(Estimate._fields))._replace(code=xp.zeros((), int))
    end = control_flow.while_loop(goes_on, again, _Refining(nothing, sampler.step, zero, zero))
    return end.estimate, sampler._replace(step=end.step)
