"""Ready-made models: the symmetric laminated plate under in-plane loads."""

from rbdo_jax.structures.lamination import lamination_margins, lamination_parameters, ply_fractions
from rbdo_jax.structures.material import T300_5208, Ply, PlyMaterial
from rbdo_jax.structures.plate import in_plane_stiffness, laminated_plate, strength_ratios

__all__ = [
    "T300_5208",
    "Ply",
    "PlyMaterial",
    "in_plane_stiffness",
    "laminated_plate",
    "lamination_margins",
    "lamination_parameters",
    "ply_fractions",
    "strength_ratios",
]
