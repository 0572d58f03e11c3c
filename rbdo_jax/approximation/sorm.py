"""The second-order reliability method: ``Pf ≈ Φ(-β) Π (1 + βκ)^(-1/2)`` (Breitung, 1984), and others."""

import functools
import math
from collections.abc import Callable
from typing import Literal

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from rbdo_jax.aliases import Design, Numbers
from rbdo_jax.approximation.form import form_of_mode
from rbdo_jax.approximation.form_options import SearchName, read_search
from rbdo_jax.approximation.form_result import FormResult, branch_remarks
from rbdo_jax.approximation.paraboloid import Paraboloid, log_probability
from rbdo_jax.approximation.search.loop import Point
from rbdo_jax.approximation.search.options import MAX_ITER, TOL
from rbdo_jax.approximation.search.solvers import SolverName
from rbdo_jax.checks import ModelError, choose
from rbdo_jax.evaluation.branches import governing
from rbdo_jax.evaluation.standard_space import Mode, bind_one_mode, diagnose, opened
from rbdo_jax.model.model import Model
from rbdo_jax.results.errors import deliver
from rbdo_jax.results.result import Result, nan_unless
from rbdo_jax.results.status import Code, Status
from rbdo_jax.runtime.entry_point import entry_point
from rbdo_kernels.autodiff.derivatives import hessian_operator
from rbdo_kernels.backend.dispatch import interpreted
from rbdo_kernels.special import normal
from rbdo_kernels.tracing.pytree import first_match

_MAX_INPUTS = 2000  # the Hessian is dense, and the cost of its eigenvalues is cubic
_SINGULAR = 1e-6  # below this a factor 1 + βκ is zero to the accuracy of the design point
# How far Pf may be from that of the paraboloid, from the rougher one of the probed surface, and from the one
# that an external solver's curvatures give over longer steps.
_FORMULA_ERROR, _SURFACE_ERROR, _NOISE_ERROR = math.log(1.3), math.log(1.4), math.log(1.1)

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

    def _table(self) -> list[str]:
        return branch_remarks(self.form.branch_factor, self.form.on_kink)

    def _failure_details(self) -> str:
        if self.form.on_kink:
            return " (the design point is on a kink, where the curvature is infinite)"
        if self.status != "sorm_inaccurate" and self.status != "sorm_undefined":
            return ""
        exact = float(_paraboloid_pf(self.form.beta, self.curvatures))
        return f" (FORM gives pf = {float(self.form.pf):.3g}, and the fitted paraboloid {exact:.3g})"


@interpreted
def _paraboloid_pf(beta: Array, curvatures: Array) -> Array:
    side = jnp.where(beta < 0, -1.0, 1.0)
    tail = jnp.exp(log_probability(side * beta, side * curvatures)[0])
    return jnp.where(beta < 0, 1 - tail, tail)


def _factor(multiple: Array, curvature: Array) -> Array:
    """``Π (1 + multiple κ)^(-1/2)``. A determinant stays differentiable where curvatures are equal."""
    return jnp.exp(-0.5 * jnp.linalg.slogdet(jnp.eye(len(curvature)) + multiple * curvature)[1])


def _breitung(beta: Array, curvature: Array) -> tuple[Array, Array]:
    return _factor(beta, curvature), beta


def _hohenbichler(beta: Array, curvature: Array) -> tuple[Array, Array]:
    return _factor(normal.hazard(beta), curvature), normal.hazard(beta)


def _tvedt(beta: Array, curvature: Array) -> tuple[Array, Array]:
    # The real part of the complex factor, with the branch of its square root taken from the eigenvalues.
    phase, log_size = jnp.linalg.slogdet(jnp.eye(len(curvature)) + (beta + 1j) * curvature)
    kappa = jnp.linalg.eigvalsh(lax.stop_gradient(curvature))
    branch = lax.stop_gradient(jnp.sum(jnp.arctan2(kappa, 1 + beta * kappa)))
    turned = jnp.exp(-0.5 * log_size) * jnp.cos(0.5 * (branch + jnp.angle(phase * jnp.exp(-1j * branch))))
    plain = _factor(beta, curvature)
    terms = plain - _factor(beta + 1, curvature) + (beta + 1) * (plain - turned)
    return plain + (beta - normal.hazard(beta)) * terms, beta + 1


FORMULAS: dict[str, Formula] = {"breitung": _breitung, "hohenbichler": _hohenbichler, "tvedt": _tvedt}


@entry_point
def sorm(
    model: Model,
    design: Design = None,
    *,
    formula: Literal["breitung", "hohenbichler", "tvedt"] = "breitung",
    solver: SolverName = "auto",
    search: SearchName = "local",
    u0: "Numbers | None" = None,
    tol: ArrayLike = TOL,
    max_iter: ArrayLike = MAX_ITER,
    throw: bool = True,
) -> SormResult:
    """FORM corrected for the curvatures ``κ`` of the surface at the design point.

    With ``B(c) = Π (1 + c κ)^(-1/2)`` and ``ψ = φ(β) / Φ(-β)``, ``Pf / Φ(-β)`` is

    - ``"breitung"`` (Breitung, 1984): ``B(β)``;
    - ``"hohenbichler"`` (Hohenbichler and Rackwitz, 1988): ``B(ψ)``;
    - ``"tvedt"`` (Tvedt, 1983): ``B(β) + (β - ψ) [B(β) - B(β + 1) + (β + 1) (B(β) - Re B(β + i))]``.

    For a negative ``β`` they are applied to the safe side. All are asymptotic in ``β`` and see one design
    point only. Where a factor ``1 + c κ`` is not positive, or the result is no probability, the status is
    ``sorm_undefined``. It is ``sorm_inaccurate`` if the result is over a factor of 1.3 from the exact
    probability of the fitted paraboloid, or over 1.4 from what up to 32 more calls show of the true surface.
    It is ``noisy_curvatures`` if an external solver's curvatures, measured again over longer steps, move Pf
    by over 10%. The limit is 2,000 random elements.

    Args:
        formula: One of the three above. The other arguments are those of ``form``.

    Examples:
        >>> import rbdo_jax as rb
        >>> inputs = {"a": rb.Normal(mean=0, std=1), "b": rb.Normal(mean=0, std=1)}
        >>> result = rb.sorm(rb.Model(inputs, lambda x: 2.5 - x["a"] + 0.2 * x["b"] ** 2))
        >>> f"{result.curvatures[0]:.3f} {result.pf:.4e}"
        '0.400 4.3909e-03'
    """
    bound = bind_one_mode(model, design, "sorm")
    if bound.layout.dimension > _MAX_INPUTS:
        raise ModelError(
            f"sorm forms the Hessian, so it takes at most {_MAX_INPUTS:,} random elements; this model has "
            f"{bound.layout.dimension:,}. Use form or monte_carlo."
        )
    how = read_search(bound.layout, solver, search, u0, tol, max_iter)
    correction, g = choose("formula", formula, FORMULAS), opened(bound).mode()
    result = _corrected(g, form_of_mode(g, how), formula=correction)
    return deliver(result, "sorm", throw, lambda: diagnose(model, design))


def _curvature_matrix(g: Mode, point: Point) -> tuple[Array, Array]:
    """The Hessian over the gradient norm in an orthonormal basis of the tangent plane, and that basis."""
    mirror = point.normal.at[0].add(jnp.where(point.normal[0] < 0, -1.0, 1.0))
    basis = (jnp.eye(point.u.size) - 2 * jnp.outer(mirror, mirror) / (mirror @ mirror))[1:]
    matrix = jax.vmap(hessian_operator(g, point.u))(basis) @ basis.T / point.gradient_norm
    return (matrix + matrix.T) / 2, basis


def _verdict(
    g: Mode, point: Point, beta: Array, curvatures: Array, axes: Array, log_tail: Array
) -> tuple[Array, int]:
    """Whether a formula's probability of the far side can be trusted, and the calls that this took."""
    if not curvatures.size:
        return jnp.array(Code.CONVERGED), 0
    side = jnp.where(beta < 0, -1.0, 1.0)
    exact, saddle = log_probability(side * beta, side * curvatures)
    paraboloid = Paraboloid(point, side, side * curvatures, axes, saddle)
    misfit, calls = paraboloid.misfit(governing(g, point.u))  # branch_factor covers the rest
    noise = paraboloid.curvature_error(g) if g.model.layout.external else jnp.zeros(())
    # Strong curvature can make the near side the smaller one.
    error = jnp.maximum(abs(log_tail - exact), abs(normal.log1mexp(log_tail) - normal.log1mexp(exact)))
    close = (error <= _FORMULA_ERROR) & (abs(log_tail - exact - misfit) <= _SURFACE_ERROR)
    codes = [Code.NOISY_CURVATURES, Code.SORM_INACCURATE]
    return first_match([abs(noise) > _NOISE_ERROR, ~close], codes, Code.CONVERGED), calls


@functools.partial(interpreted, static_argnames=("formula",))
def _corrected(g: Mode, first: FormResult, *, formula: Formula) -> SormResult:
    point = Point.of(g, first.u)
    curvature, basis = _curvature_matrix(g, point)
    curvatures, turn = jnp.linalg.eigh(curvature)

    side = jnp.where(first.beta < 0, -1.0, 1.0)
    ratio, multiple = formula(side * first.beta, side * curvature)
    log_tail = normal.log_ndtr(-side * first.beta) + jnp.log(ratio)
    defined = jnp.all(1 + multiple * side * curvatures > _SINGULAR) & (ratio > 0) & (log_tail < 0)
    axes = lax.stop_gradient(turn).T @ basis
    verdict, probes = _verdict(*lax.stop_gradient((g, point, first.beta, curvatures, axes, log_tail)))
    undefined = ~defined | first.on_kink
    code = first_match([~first.converged, undefined], [first.status.code, Code.SORM_UNDEFINED], verdict)
    beta = -side * normal.ndtri_of_logs(log_tail, normal.log1mexp(log_tail))
    pf, beta = nan_unless(code == Code.CONVERGED, (normal.ndtr(-beta), beta))
    extra = g.model.layout.dimension
    counts = first.n_calls + extra + probes, first.n_grads + extra
    return SormResult(Status(code.astype(int)), *counts, pf, beta, curvatures, first)
