"""First-ply failure of a symmetric laminated plate under in-plane loads (Kogiso, Nakagawa and Murotsu).

The strains are ``ε = A⁻¹ N``. A ply has ``g = R - 1``, where the strength ratio R is the factor on ``ε`` at
which the ply meets the Tsai-Wu criterion.
"""

from collections.abc import Mapping, Sequence

import jax.numpy as jnp
import numpy as np
from jax import Array

from rbdo_jax.aliases import Inputs, NamedDesign, Numbers, Real
from rbdo_jax.checks import ModelError, unknown_name
from rbdo_jax.model.failure_modes import NamedRow
from rbdo_jax.model.model import CorrelationSpec, Model
from rbdo_jax.structures.lamination import STANDARD_ANGLES, read_angles
from rbdo_jax.structures.material import Family, Ply, PlyMaterial, Value

_LOADS = "N1", "N2", "N6"
_Values = Sequence[Value] | Array | np.ndarray


def _stiffness_terms(ply: Ply, v1: Value, v2: Value, v3: Value = 0.0, v4: Value = 0.0) -> tuple[Value, ...]:
    """A11, A22, A66, A12, A16 and A26, for unit thickness."""
    u1, u2, u3, u4, u5 = ply.invariants()
    direct = u1 + v1 * u2 + v2 * u3, u1 - v1 * u2 + v2 * u3, u5 - v2 * u3, u4 - v2 * u3
    return *direct, v3 * u2 / 2 + v4 * u3, v3 * u2 / 2 - v4 * u3


def in_plane_stiffness(ply: Ply, parameters: _Values, thickness: Value = 1.0) -> Array:
    """The 3 × 3 matrix ``A`` in ``N = A ε``. ``parameters`` is ``(V1, V2)``, or all four if not balanced.

    Examples:
        >>> from rbdo_jax.structures import T300_5208
        >>> round(float(in_plane_stiffness(T300_5208.mean, (0, 0))[0, 0]))
        76368
    """
    a11, a22, a66, a12, a16, a26 = _stiffness_terms(ply, *parameters)
    return jnp.multiply(thickness, jnp.array([[a11, a12, a16], [a12, a22, a26], [a16, a26, a66]]))


def _strains(ply: Ply, parameters: _Values, loads: _Values) -> tuple[Value, ...]:
    """The strains for unit thickness, by cofactors, which fuse with a sampler as a linear solve would not."""
    (n1, n2, n6), (a11, a22, a66, a12, a16, a26) = loads, _stiffness_terms(ply, *parameters)
    if len(parameters) == 2:  # stretch and shear are not coupled, which halves the code to compile
        factor = 1 / (a11 * a22 - a12**2)
        return factor * (a22 * n1 - a12 * n2), factor * (a11 * n2 - a12 * n1), n6 / a66
    c11, c22, c66 = a22 * a66 - a26**2, a11 * a66 - a16**2, a11 * a22 - a12**2
    c12, c16, c26 = a16 * a26 - a12 * a66, a12 * a26 - a16 * a22, a12 * a16 - a11 * a26
    factor = 1 / (a11 * c11 + a12 * c12 + a16 * c16)
    cofactors = (c11, c12, c16), (c12, c22, c26), (c16, c26, c66)
    return tuple(factor * (a * n1 + b * n2 + c * n6) for a, b, c in cofactors)


def _ratios(ply: Ply, parameters: _Values, thickness: Value, loads: _Values, angles: Real) -> Array:
    """The strength ratios, with the plies as the first axis."""
    e1, e2, e6 = _strains(ply, parameters, [load / thickness for load in loads])
    mean, half = (e1 + e2) / 2, (e1 - e2) / 2
    double = jnp.radians(2 * angles).reshape((-1,) + (1,) * jnp.ndim(mean))
    cosine, sine = jnp.cos(double), jnp.sin(double)
    turned = half * cosine + e6 / 2 * sine
    return ply.strength_ratio(mean + turned, mean - turned, e6 * cosine - 2 * half * sine)


def strength_ratios(
    ply: Ply, parameters: _Values, thickness: Value, loads: _Values, angles: Numbers = STANDARD_ANGLES
) -> Array:
    """The factor on the loads at which each ply fails, along a new last axis.

    Args:
        ply: The properties.
        parameters: ``(V1, V2)``, or ``(V1, V2, V3, V4)`` for a lay-up that is not balanced.
        thickness: The thickness of the whole plate.
        loads: ``(N1, N2, N6)``, the forces per unit width: stress times thickness.
        angles: The plies' angles in degrees.

    Examples:
        >>> from rbdo_jax.structures import T300_5208
        >>> round(float(strength_ratios(T300_5208.mean, (0, 0), 1, (100, 100, 0)).min()), 3)
        3.02
    """
    if len(parameters) not in (2, 4) or len(loads) != 3:
        raise ModelError("parameters must be (V1, V2) or (V1, V2, V3, V4), and loads must be (N1, N2, N6).")
    return jnp.moveaxis(_ratios(ply, parameters, thickness, loads, read_angles(angles)), 0, -1)


def laminated_plate(
    material: PlyMaterial,
    loads: Mapping[str, object],
    *,
    distribution: Family | Mapping[str, str] = "normal",
    angles: Numbers = STANDARD_ANGLES,
    correlation: CorrelationSpec = None,
) -> Model:
    """A series system of the plies, whose modes are named as ``"0"`` and ``"-45"``: strength ratio less 1.

    The design has the lamination parameters ``V1`` and ``V2``, the thickness ``h``, and ``V3`` and ``V4`` if
    the lay-up is not balanced. Every angle counts as present, however small its share. The model does not
    know which parameters are possible: constrain them with ``lamination_margins``.

    Args:
        material: The ply, such as ``T300_5208``, which is in MPa.
        loads: A distribution or a number for any of ``N1``, ``N2`` and ``N6``; the others are 0. With MPa and
            mm they are in N/mm.
        distribution: The family of the properties, as for ``PlyMaterial.inputs``.
        angles: The plies' angles in degrees.
        correlation: As for ``Model``, between any of the properties and loads.

    Examples:
        >>> import rbdo_jax as rb
        >>> plate = laminated_plate(rb.structures.T300_5208, {"N1": 100, "N2": 100})
        >>> round(float(rb.form(plate.mode("0"), {"V1": 0, "V2": 0, "h": 0.5}).beta), 1)
        3.1
    """
    if not isinstance(material, PlyMaterial):
        raise ModelError(f"material must be a PlyMaterial, such as T300_5208, but is {material!r}.")
    if not isinstance(loads, Mapping) or not loads:
        raise ModelError(f"loads must be a dict with any of N1, N2 and N6, but is {loads!r}.")
    for name in loads.keys() - set(_LOADS):
        raise ModelError(unknown_name(name, _LOADS, "load"))
    degrees = np.array([*dict.fromkeys(np.asarray(read_angles(angles)) + 0.0)])

    def first_ply_failure(x: Inputs, design: NamedDesign) -> NamedRow:
        is_balanced = "V3" not in design and "V4" not in design
        coupling = [] if is_balanced else [design.get(name, 0.0) for name in ("V3", "V4")]
        parameters = design["V1"], design["V2"], *coupling
        ply, forces = Ply(*(x[name] for name in Ply._fields)), [x[name] for name in _LOADS]
        ratios = _ratios(ply, parameters, design["h"], forces, degrees)
        return NamedRow([f"{angle:g}" for angle in degrees], ratios - 1)

    inputs = material.inputs(distribution) | {name: loads.get(name, 0.0) for name in _LOADS}
    return Model(inputs, first_ply_failure, correlation=correlation)
