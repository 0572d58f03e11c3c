"""The second-order reliability method."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from rbdo_jax.approximation.form import FormResult, form_of_mode
from rbdo_jax.approximation.iteration import Point
from rbdo_jax.approximation.options import MAX_ITER, TOL
from rbdo_jax.approximation.search import read_search
from rbdo_jax.core.entry import entry_point
from rbdo_jax.core.errors import deliver
from rbdo_jax.core.model import Model
from rbdo_jax.core.result import Result, nan_unless
from rbdo_jax.core.status import Code, Status
from rbdo_jax.evaluation.standard_space import Mode, bind, diagnose, opened, require_one_mode
from rbdo_jax.probability.checks import ModelError, choose
from rbdo_kernels import normal
from rbdo_kernels.derivatives import hessian_operator
from rbdo_kernels.dispatch import interpreted

_MAX_INPUTS = 2000
# Below this a factor 1 + βκ is zero to the accuracy of the design point.
_SINGULAR = 1e-6

# From β >= 0 and the curvature matrix: Pf over Φ(-β), and the largest multiple of κ that it uses.
Formula = Callable[[Array, Array], tuple[Array, Array]]


class SormResult(Result):
    """What ``sorm`` returns.

    Attributes:
        pf: The second-order failure probability.
        beta: ``-Φ⁻¹(pf)``.
        curvatures: The principal curvatures at the design point, in ascending order. A positive one bends
            the surface towards the failure side, which makes that side smaller.
        form: The first-order result, with the design point.
    """

    _title = "SORM"
    _summary = ("beta", "pf", "curvatures")

    pf: Array
    beta: Array
    curvatures: Array
    form: FormResult


def _factor(multiple: Array, curvature: Array) -> Array:
    """``Π (1 + multiple κ)^(-1/2)``. A determinant stays differentiable where curvatures are equal."""
    return jnp.exp(-0.5 * jnp.linalg.slogdet(jnp.eye(len(curvature)) + multiple * curvature)[1])


def _hazard(beta: Array) -> Array:
    return jnp.exp(normal.log_density(beta) - normal.log_ndtr(-beta))


def _breitung(beta: Array, curvature: Array) -> tuple[Array, Array]:
    return _factor(beta, curvature), beta


def _hohenbichler(beta: Array, curvature: Array) -> tuple[Array, Array]:
    return _factor(_hazard(beta), curvature), _hazard(beta)


def _tvedt(beta: Array, curvature: Array) -> tuple[Array, Array]:
    # The real part of the complex factor, with the branch of its square root taken from the eigenvalues.
    phase, log_size = jnp.linalg.slogdet(jnp.eye(len(curvature)) + (beta + 1j) * curvature)
    kappa = jnp.linalg.eigvalsh(lax.stop_gradient(curvature))
    branch = lax.stop_gradient(jnp.sum(jnp.arctan2(kappa, 1 + beta * kappa)))
    turned = jnp.exp(-0.5 * log_size) * jnp.cos(0.5 * (branch + jnp.angle(phase * jnp.exp(-1j * branch))))
    plain = _factor(beta, curvature)
    terms = plain - _factor(beta + 1, curvature) + (beta + 1) * (plain - turned)
    return plain + (beta - _hazard(beta)) * terms, beta + 1


FORMULAS: dict[str, Formula] = {"breitung": _breitung, "hohenbichler": _hohenbichler, "tvedt": _tvedt}


@entry_point
def sorm(
    model: Model,
    design: Any = None,
    *,
    formula: str = "breitung",
    solver: str = "auto",
    search: str = "local",
    u0: ArrayLike | None = None,
    tol: ArrayLike = TOL,
    max_iter: ArrayLike = MAX_ITER,
    throw: bool = True,
) -> SormResult:
    """FORM corrected for the curvatures ``κ`` of the surface at the design point.

    With ``B(c) = Π (1 + c κ)^(-1/2)`` and ``ψ = φ(β) / Φ(-β)``, ``Pf / Φ(-β)`` is

    - ``"breitung"`` (Breitung, 1984): ``B(β)``;
    - ``"hohenbichler"`` (Hohenbichler and Rackwitz, 1988): ``B(ψ)``;
    - ``"tvedt"`` (Tvedt, 1983): ``B(β) + (β - ψ) [B(β) - B(β + 1) + (β + 1) (B(β) - Re B(β + i))]``.

    For a negative ``β`` they are applied to the safe side. All are asymptotic in ``β``, see one design
    point only, and lose accuracy as a factor ``1 + c κ`` nears 0. Where one is not positive, or the
    result is no probability, the status is ``sorm_undefined``. The limit is 2,000 random elements.

    Args:
        formula: One of the three above. The other arguments are those of ``form``.

    Examples:
        >>> import rbdo_jax as rb
        >>> inputs = {"a": rb.Normal(mean=0, std=1), "b": rb.Normal(mean=0, std=1)}
        >>> result = rb.sorm(rb.Model(inputs, lambda x: 2.5 - x["a"] + 0.2 * x["b"] ** 2))
        >>> f"{result.curvatures[0]:.3f} {result.pf:.4e}"
        '0.400 4.3909e-03'
    """
    bound = bind(model, design)
    require_one_mode(bound.layout, "sorm")
    if bound.layout.dimension > _MAX_INPUTS:
        raise ModelError(
            f"sorm forms the Hessian, so it takes at most {_MAX_INPUTS:,} random elements; this model has "
            f"{bound.layout.dimension:,}. Use form or monte_carlo."
        )
    how = read_search(bound.layout, solver, search, u0, tol, max_iter)
    correction, g = choose("formula", formula, FORMULAS), opened(bound).mode()
    result = _corrected(g, form_of_mode(g, how), formula=correction)
    return deliver(result, "sorm", throw, lambda: diagnose(model, design))


def _curvature_matrix(g: Mode, u: Array) -> Array:
    """The Hessian over the slope, in an orthonormal basis of the tangent plane."""
    point = Point.of(g, u)
    mirror = point.normal.at[0].add(jnp.where(point.normal[0] < 0, -1.0, 1.0))
    basis = (jnp.eye(u.size) - 2 * jnp.outer(mirror, mirror) / (mirror @ mirror))[1:]
    matrix = jax.vmap(hessian_operator(g, u))(basis) @ basis.T / point.slope
    return (matrix + matrix.T) / 2


@functools.partial(interpreted, static_argnames=("formula",))
def _corrected(g: Mode, first: FormResult, *, formula: Formula) -> SormResult:
    curvature = _curvature_matrix(g, first.u)
    curvatures = jnp.linalg.eigvalsh(curvature)

    side = jnp.where(first.beta < 0, -1.0, 1.0)
    ratio, multiple = formula(side * first.beta, side * curvature)
    log_tail = normal.log_ndtr(-side * first.beta) + jnp.log(ratio)
    defined = jnp.all(1 + multiple * side * curvatures > _SINGULAR) & (ratio > 0) & (log_tail < 0)
    code = jnp.where(first.converged & ~defined, Code.SORM_UNDEFINED, first.status.code)
    beta = -side * normal.normal_score(log_tail, normal.log1mexp(log_tail))
    pf, beta = nan_unless(code == Code.CONVERGED, (normal.ndtr(-beta), beta))
    extra = g.model.layout.dimension
    return SormResult(Status(code), first.n_calls + extra, first.n_grads + extra, pf, beta, curvatures, first)
