"""The strategy of ``analyze``: which methods run, and when their estimates count as confirmed.

An unbiased sampler is rarely far too high, but is too low whenever it misses a region. So an estimate stands
only if a second method agrees with it and none is clearly higher.
"""

from typing import NamedTuple

import numpy as np
from jax import Array

from rbdo_jax.aliases import Flag, KeyWords, Numeric
from rbdo_jax.evaluation.system_margin import Margin
from rbdo_jax.results.status import Code
from rbdo_jax.sampling.engine import loop
from rbdo_jax.sampling.engine.design_point_centres import given_points
from rbdo_jax.sampling.engine.loop import Plan, Sampler, Sums
from rbdo_jax.sampling.engine.running_sums import Estimate
from rbdo_jax.sampling.importance.mixture_adaptation import Effort, Learnt, learn, uncovered_share
from rbdo_jax.sampling.lines.line_sampling import along_lines
from rbdo_jax.sampling.monte_carlo.failure_count import Crude
from rbdo_jax.sampling.subset.subset_simulation import Levels
from rbdo_kernels.backend import control_flow
from rbdo_kernels.random.philox import substream

# In order of preference: the earlier, the less its error estimate assumes.
METHODS = CRUDE, MIXTURE, SUBSET, LINES = "monte_carlo", "cross_entropy", "subset_simulation", "line_sampling"
_AGREE, _CONTRADICT = 3.0, 4.0  # standard errors of the difference
# A check aims at the first cov, and counts up to the second.
_CHECK_COV, _WORST_CHECK_COV = 0.1, 0.25
_CHEAP_SAMPLES, _CHEAP_NUMBERS = 1e6, 3e7  # samples, and samples times inputs, not worth avoiding


class Verdict(NamedTuple):
    """Places in ``METHODS``, or -1 for none."""

    estimates: dict[str, Estimate]
    samplers: dict[str, Sampler]
    chosen: Numeric
    checked_by: Numeric


def _lead(a: Estimate, b: Estimate) -> Numeric:
    """By how many standard errors ``a`` is above ``b``."""
    xp = control_flow.arrays()
    error = xp.sqrt(xp.minimum(a.cov, 1) ** 2 + xp.minimum(b.cov, 1) ** 2)
    return xp.log(xp.maximum(a.pf, 1e-300) / xp.maximum(b.pf, 1e-300)) / error


def _informs(estimate: Estimate) -> Flag:
    sound = (estimate.code == Code.CONVERGED) | (estimate.code == Code.MAX_CALLS)
    return sound & (estimate.cov <= _WORST_CHECK_COV)


class _Study:
    """The runs so far. Each can be taken further, and none starts unless it is wanted."""

    def __init__(self, margin: Margin, key: KeyWords, plan: Plan, levels: Levels) -> None:
        self.margin, self.key, self.plan, self.xp = margin, key, plan, control_flow.arrays()
        crude = Crude(substream(key, 1))
        self.samplers: dict[str, Sampler] = {CRUDE: crude, SUBSET: levels}
        self.sums: dict[str, Sums] = {}
        blank = loop.estimate_of(crude, margin, loop.no_sums(crude, margin).tally, plan)
        self.estimates = dict.fromkeys(METHODS, blank)
        self.learnt: Learnt | None = None
        self.uncovered: Numeric = 0.0

    @property
    def calls_left(self) -> Numeric:
        return self.xp.maximum(self.plan.max_calls - sum(e.n_calls for e in self.estimates.values()), 0)

    def extend(self, method: str, wanted: Flag, cov: Numeric, most: Numeric, n: Numeric = np.inf) -> None:
        """Take a run further towards ``cov``, by at most ``most`` calls."""
        if not control_flow.may_hold(wanted) or method not in self.samplers:
            return
        sampler = self.samplers[method]
        sums = self.sums.get(method) or loop.no_sums(sampler, self.margin)
        budget = sums.tally.calls + self.xp.where(wanted, self.xp.minimum(most, self.calls_left), 0)
        estimate, self.sums[method] = loop.run(sampler, self.margin, Plan(n, cov, budget), sums)
        if method == MIXTURE and self.learnt:
            estimate = estimate.after(Code.CONVERGED, self.learnt.n_calls, self.learnt.n_grads)
            share = uncovered_share(self.learnt.mixture, estimate, self.sums[SUBSET].others)
            self.uncovered = self.xp.where(self.has_failures, share, 0.0)
        self.estimates[method] = control_flow.choose(wanted, estimate, self.estimates[method])

    def start_subset(self) -> None:
        levels = self.samplers[SUBSET]
        self.sums[SUBSET] = loop.no_sums(levels, self.margin)
        self.extend(SUBSET, self.calls_left > 0, np.inf, self.calls_left / 3, n=np.float64(levels.stride))
        self.has_failures = self.estimates[SUBSET].pf > 0
        # What the failures that are kept from this run are worth, as independent ones.
        self.families = self.xp.clip(self.estimates[SUBSET].ess, 1, 200)

    def start_mixture(self, wanted: Flag, effort: Effort) -> Flag:
        """Fit the mixture and sample from it. Return whether any failure is known."""
        if not control_flow.may_hold(wanted):
            return self.has_failures
        budget = self.xp.where(wanted, self.calls_left / 2, 0.0)
        key, failures = substream(self.key, 2), self.sums[SUBSET].others
        self.learnt = learnt = learn(self.margin, key, effort, failures, self.has_failures, budget)
        self.samplers[MIXTURE], cost = learnt.mixture, (learnt.n_calls, learnt.n_grads)
        self.estimates[MIXTURE] = self.estimates[MIXTURE].after(Code.CONVERGED, *cost)
        most = self.xp.minimum(self.calls_left / 3, np.clip(_CHEAP_NUMBERS / self.margin.dimension, 3e4, 3e5))
        self.extend(MIXTURE, learnt.found, self.xp.maximum(self.plan.target_cov, 0.05), most)
        return learnt.found | self.has_failures

    def check_along_lines(self, wanted: Flag) -> None:
        if not control_flow.may_hold(wanted) or self.learnt is None:
            return
        most = self.xp.minimum(self.calls_left / 2, min(2e6, 10 * _CHEAP_NUMBERS / self.margin.dimension))
        plan = Plan.until(np.float64(_CHECK_COV / 2), self.xp.where(wanted & self.learnt.found, most, 0.0))
        points = given_points(self.learnt.fitted.means, self.learnt.fitted.shares > 0)
        self.estimates[LINES], self.samplers[LINES] = along_lines(
            self.margin, substream(self.key, 3), plan, points, np.float64(0.5), self.learnt.fitted.shares
        )

    def as_check(self, method: str) -> Estimate:
        """A mixture that covers only part of the failures still checks the whole, if that part is known."""
        estimate = self.estimates[method]
        if method != MIXTURE:
            return estimate
        covered = self.xp.maximum(1 - self.uncovered, 1e-9)
        cov = self.xp.sqrt(estimate.cov**2 + self.uncovered / (self.families * covered))
        return estimate._replace(pf=estimate.pf / covered, cov=cov)

    def is_credible(self, method: str) -> Array:
        """Whether no other run shows that this one misses a region."""
        own = self.estimates[method]
        others = [self.estimates[other] for other in METHODS if other != method]
        beaten = self.xp.any(self.xp.stack([_informs(e) & (_lead(e, own) > _CONTRADICT) for e in others]))
        incomplete = (method == MIXTURE) & (self.uncovered > self.xp.maximum(self.plan.target_cov, 0.004))
        return ~beaten & ~incomplete & (own.pf > 0) & (own.code != Code.NAN_SAMPLES)

    def confirmer(self, method: str) -> Array:
        """The first other method that agrees."""
        checks = [self.as_check(other) for other in METHODS]
        agree = [_informs(e) & (self.xp.abs(_lead(e, self.estimates[method])) <= _AGREE) for e in checks]
        agree[METHODS.index(method)] &= False
        return self.xp.select(agree, range(len(METHODS)), -1)

    def is_precise(self, method: str) -> Array:
        estimate = self.estimates[method]
        return self.xp.logical_and(estimate.code == Code.CONVERGED, estimate.cov <= self.plan.target_cov)

    def stands(self, method: str) -> Array:
        if method == CRUDE:  # a count of independent samples cannot miss anything
            return self.is_precise(method)
        return self.is_precise(method) & self.is_credible(method) & (self.confirmer(method) >= 0)

    def cost(self, method: str) -> Numeric:
        """The calls that a run would need in all to meet the target."""
        calls = self.sums[method].tally.calls if method in self.sums else 0.0
        cov = self.estimates[method].cov
        return self.xp.where(cov < 0.5, calls * (cov / self.plan.target_cov) ** 2, np.inf)


def cross_check(margin: Margin, key: KeyWords, plan: Plan, levels: Levels, effort: Effort) -> Verdict:
    """Run methods until one meets the target and is confirmed."""
    xp, study, target = control_flow.arrays(), _Study(margin, key, plan, levels), plan.target_cov

    def crude_cost(pf: Numeric) -> Numeric:
        return (1 - pf) / (xp.maximum(pf, 1e-300) * target**2)

    study.start_subset()
    cheap = min(_CHEAP_SAMPLES, _CHEAP_NUMBERS / margin.dimension) * xp.maximum(0.02 / target, 1) ** 2
    counts = crude_cost(study.estimates[SUBSET].pf) <= xp.minimum(cheap, study.calls_left / 2)
    study.extend(CRUDE, counts, target, study.calls_left)
    undefined = xp.equal(study.estimates[CRUDE].code, Code.NAN_SAMPLES)

    goes_on = ~(study.stands(CRUDE) & (study.confirmer(CRUDE) >= 0)) & ~undefined & (study.calls_left > 0)
    found = study.start_mixture(goes_on, effort)
    undefined |= study.estimates[MIXTURE].code == Code.NAN_SAMPLES
    goes_on &= ~study.stands(CRUDE) & ~undefined
    # A subset simulation that is already far too low is misled, and more of it would not help.
    misled = _lead(study.estimates[MIXTURE], study.estimates[SUBSET]) > 2 * _CONTRADICT
    for cov, numbers in (0.9 * _WORST_CHECK_COV, 5 * _CHEAP_NUMBERS), (_CHECK_COV, _CHEAP_NUMBERS):
        most = xp.minimum(study.calls_left / 4, min(4e5, numbers / margin.dimension))
        study.extend(SUBSET, goes_on & study.has_failures & ~misled, np.float64(cov), most)

    worthwhile = (study.cost(MIXTURE) <= 3 * study.cost(SUBSET)) | ~study.is_credible(SUBSET)
    most = xp.minimum(0.8 * study.calls_left, 10 * study.cost(MIXTURE) + 1e5)
    study.extend(MIXTURE, goes_on & study.is_credible(MIXTURE) & worthwhile, target, most)
    goes_on &= ~study.stands(MIXTURE)
    mixture_is_next = study.is_precise(MIXTURE) & study.is_credible(MIXTURE)
    needed = crude_cost(xp.max(xp.stack([xp.where(e.cov < 1, e.pf, 0.0) for e in study.estimates.values()])))
    hopeful = study.is_credible(SUBSET) & (study.cost(SUBSET) < xp.minimum(needed, 2 * study.calls_left))
    study.extend(SUBSET, goes_on & hopeful & ~mixture_is_next, target, 0.9 * study.calls_left)
    study.check_along_lines(goes_on & ~study.stands(SUBSET) & (mixture_is_next | study.is_precise(SUBSET)))
    goes_on &= ~study.stands(MIXTURE) & ~study.stands(SUBSET)

    # If nothing was found, a modest run still tightens the bound.
    last_resort = goes_on & (~found | (needed <= study.calls_left))
    study.extend(CRUDE, last_resort, target, xp.where(found, study.calls_left, cheap))

    candidates = METHODS[:3]
    standing = [study.stands(method) for method in candidates]
    checked_by = xp.select(standing, [study.confirmer(method) for method in candidates], -1)
    chosen = xp.select(standing, range(len(candidates)), -1)
    return Verdict(study.estimates, study.samplers, chosen, checked_by)
