"""Lamination parameters, which describe the in-plane stiffness of any symmetric lay-up (Miki, 1982)."""

import jax.numpy as jnp
from jax import Array

from rbdo_jax.aliases import Numbers, Real
from rbdo_jax.checks import ModelError, finite, namespace, require

STANDARD_ANGLES = (0, 45, -45, 90)
_ROUNDING = 1e-6  # an optimiser may leave a design this far outside its constraints


def read_angles(angles: Numbers) -> Real:
    """Checked ply angles, in degrees."""
    angles = finite(angles, "angles")
    if angles.ndim != 1 or not angles.size:
        raise ModelError(f"angles must be a list of ply angles in degrees, but has shape {angles.shape}.")
    return angles


def lamination_parameters(fractions: Numbers, angles: Numbers = STANDARD_ANGLES) -> tuple[Array, ...]:
    """``V1`` to ``V4``: the means of ``cos 2θ``, ``cos 4θ``, ``sin 2θ`` and ``sin 4θ`` through the thickness.

    Args:
        fractions: The share of the thickness at each angle, along the last axis. They must sum to 1.
        angles: In degrees. ``V3`` and ``V4`` vanish if the lay-up is balanced.

    Examples:
        >>> [round(float(v), 9) + 0 for v in lamination_parameters([0.5, 0.25, 0.25, 0])]
        [0.5, 0.0, 0.0, 0.0]
    """
    theta, shares = jnp.radians(read_angles(angles)), finite(fractions, "fractions")
    if shares.shape[-1:] != theta.shape:
        raise ModelError(
            f"fractions must have one entry for each of {len(theta)} angles, not shape {shares.shape}."
        )
    shares = require(shares, shares >= -_ROUNDING, "fractions must not be negative")
    total = shares.sum(axis=-1)
    total = require(total, abs(total - 1) <= _ROUNDING, "fractions must sum to 1")
    shares = shares / namespace(total).expand_dims(total, -1)
    return tuple(jnp.matmul(shares, wave(k * theta)) for wave in (jnp.cos, jnp.sin) for k in (2, 4))


def ply_fractions(v1: Numbers, v2: Numbers) -> Array:
    """The shares of the 0°, +45°, -45° and 90° plies in a balanced lay-up, along a new last axis.

    Parameters that no such lay-up has are refused, or give NaN under ``jit``.

    Examples:
        >>> ply_fractions(0.0, 0.0).tolist()
        [0.25, 0.25, 0.25, 0.25]
    """
    first, second = finite(v1, "V1"), finite(v2, "V2")
    zero, diagonal, ninety = (1 + 2 * first + second) / 4, (1 - second) / 4, (1 - 2 * first + second) / 4
    possible = (zero >= -_ROUNDING) & (diagonal >= -_ROUNDING) & (ninety >= -_ROUNDING)
    valid = require(0 * first + second, possible, "V2 must lie between 2|V1| - 1 and 1") * 0
    return jnp.stack([share + valid for share in (zero, diagonal, diagonal, ninety)], axis=-1)


def lamination_margins(v1: Numbers, v2: Numbers, *, any_angles: bool = False) -> Array:
    """Values that are at least 0 where a balanced lay-up exists, for use as ``constraints``.

    With 0°, ±45° and 90° plies the region is the triangle ``2|V1| - 1 <= V2 <= 1``. With ``any_angles`` it is
    ``2 V1² - 1 <= V2 <= 1``. The values make a new last axis.

    Examples:
        >>> lamination_margins(0.25, 0.0).tolist()
        [0.5, 1.5, 1.0]
    """
    first, second = jnp.broadcast_arrays(finite(v1, "V1"), finite(v2, "V2"))
    floors = [2 * first**2] if any_angles else [2 * first, -2 * first]
    return jnp.stack([*(second + 1 - floor for floor in floors), 1 - second], axis=-1)
