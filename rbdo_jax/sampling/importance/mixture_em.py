"""The cross-entropy update of a mixture: one step of weighted EM (Cappé et al., 2008), with shrinkage."""

import jax
from jax import Array

from rbdo_jax.aliases import KeyWords, NdArray, Numeric
from rbdo_jax.sampling.importance.mixture import Components, Mixture, Moments, defended
from rbdo_kernels.backend.control_flow import arrays

# A fitted normal distribution is narrower than the tail that it stands for, which would make the weights
# unbounded. So each component gives this share to a twin with unit covariance.
_TWIN = 0.3
_DEFENCE = 0.05  # as in ``importance_sampling``
# Shares that go evenly to the components that matter, and to all that exist.
_EVEN, _FLOOR, _MATTERS = 0.15, 0.05, 1e-2


def _trusted(change: Array, variance: Array, ess: Numeric, freedom: int) -> Array:
    """The part of a change of mean that noise does not explain (James and Stein, 1961)."""
    xp = arrays()
    noise = 1.3 * xp.maximum(variance, 1) * freedom / xp.maximum(ess - 10, 1e-9)
    return change * xp.clip(1 - noise / ((change**2).sum(axis=-1) + 1e-300), 0.0, 1.0)[..., None]


def _across(
    old: Components, moments: Moments, basis: NdArray, ess: Array, total: Numeric
) -> tuple[Array, Array]:
    """The means and standard deviations across the subspace. What the components share is fitted first."""
    xp, freedom = arrays(), basis.shape[0] - basis.shape[1]
    mass = xp.maximum(moments.mass, 1e-300)
    shares = mass / mass.sum()
    means, seen = (rows - rows @ basis @ basis.T for rows in (old.means, moments.first / mass[:, None]))
    radius = (moments.radius - xp.trace(moments.within, axis1=1, axis2=2)) / mass

    def variance_about(means: Array) -> Array:
        return xp.maximum((radius - (means * (2 * seen - means)).sum(axis=1)) / freedom, 1e-6)

    means = means + _trusted(shares @ (seen - means), shares @ variance_about(means), total, freedom)
    means = means + _trusted(seen - means, variance_about(means), ess, freedom)
    variance, count = variance_about(means), total * freedom
    pooled = (count * (shares @ variance) + 20 * (shares @ old.scales**2)) / (count + 20)
    trust = xp.clip(1 - 8 * pooled**2 / (ess * freedom * (variance - pooled) ** 2 + 1e-300), 0, 1) * (ess > 5)
    return means, xp.sqrt(pooled + trust * (variance - pooled))


def _factors(old: Array, scatter: Array, ess: Array) -> Array:
    """Cholesky factors between the old covariances and the observed ones."""
    xp, prior = arrays(), 2 * old.shape[-1] + 2
    inverse, trust = xp.linalg.inv(old), (ess / (ess + prior))[:, None]
    ratios, axes = xp.linalg.eigh(xp.nan_to_num(inverse @ scatter @ inverse.mT))
    ratios = xp.maximum(ratios, 1e-12)
    # With enough samples the mean is geometric, which reaches a very thin region in one step.
    ratios = xp.where(trust > 0.7, ratios**trust, trust * ratios + 1 - trust)
    roots = old @ axes * xp.sqrt(ratios)[:, None]
    return xp.linalg.cholesky(roots @ roots.mT + 1e-10 * xp.eye(old.shape[-1]))


def refit(old: Components, moments: Moments, basis: NdArray, total_ess: Numeric) -> Components:
    """Components that match the moments as far as their effective sample sizes allow."""
    xp, (dimension, rank) = arrays(), basis.shape
    mass = xp.maximum(moments.mass, 1e-300)
    ess = xp.where(moments.squared_weights > 1e-200, mass**2 / moments.squared_weights, 0.0)
    seen, before = moments.first @ basis / mass[:, None], old.means @ basis
    centres = before + (ess / (ess + 2))[:, None] * (seen - before)
    offset = seen - centres
    scatter = moments.within / mass[:, None, None] + offset[:, :, None] * offset[:, None]
    scatter -= seen[:, :, None] * seen[:, None]
    outside, scales = _across(old, moments, basis, ess, total_ess) if rank < dimension else (0.0, old.scales)

    alive, share = old.shares > 0, moments.mass / xp.maximum(moments.mass.sum(), 1e-300)
    matters = xp.minimum(share / _MATTERS, 1.0)
    shares = (1 - _EVEN) * share + _EVEN * matters / xp.maximum(matters.sum(), 1) + _FLOOR / alive.sum()
    factors = _factors(old.factors, scatter, ess)
    return Components(alive * shares, centres @ basis.T + outside, factors, scales)


def with_twins(key: KeyWords, basis: NdArray, fitted: Components, log_pf: Numeric) -> Mixture:
    """The mixture to sample from."""
    xp = arrays()
    twins = fitted._replace(shares=_TWIN * fitted.shares, factors=0 * fitted.factors + xp.eye(basis.shape[1]))
    own = fitted._replace(shares=(1 - _TWIN) * fitted.shares)
    return defended(key, basis, own.followed_by(twins), _DEFENCE, log_pf, learns=True)


def without_twins(moments: Moments) -> Moments:
    """The moments of a mixture from ``with_twins``, for its fitted components."""
    count = len(moments.mass) // 2
    pooled = jax.tree.map(lambda sums: sums[:count] + sums[count:-1], moments)
    # A component and its twin share each sample, so their weights add before they are squared.
    roots = arrays().sqrt(moments.squared_weights)
    return pooled._replace(squared_weights=(roots[:count] + roots[count:-1]) ** 2)
