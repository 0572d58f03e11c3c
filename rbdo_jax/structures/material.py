"""A unidirectional ply: its stiffness, its strength, and their scatter."""

from collections.abc import Mapping
from types import MappingProxyType
from typing import Literal, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from rbdo_jax.aliases import Real
from rbdo_jax.checks import ModelError, choose, positive, require, scalar, unknown_name
from rbdo_jax.probability.marginals.basic import LogNormal, Normal
from rbdo_jax.probability.marginals.distribution import Distribution
from rbdo_jax.probability.marginals.extreme_value import Weibull

Value = Array | np.ndarray | float
Family = Literal["normal", "lognormal", "weibull"]
_FAMILIES = {"normal": Normal, "lognormal": LogNormal, "weibull": Weibull}


class Ply(NamedTuple):
    """The properties of a ply, in any one unit of stress. x is along the fibres, and y across them.

    Attributes:
        Ex, Ey, Es: The two Young's moduli and the shear modulus.
        nu: The major Poisson's ratio.
        Xt, Xc, Yt, Yc, S: The strengths in tension, compression and shear, all positive.
        interaction: Tsai and Wu's normalised ``F*xy``.
    """

    Ex: Value
    Ey: Value
    Es: Value
    nu: Value
    Xt: Value
    Xc: Value
    Yt: Value
    Yc: Value
    S: Value
    interaction: Value = -0.5

    def stiffness(self) -> tuple[Value, ...]:
        """``Qxx``, ``Qyy``, ``Qxy`` and ``Qss`` in plane stress."""
        factor = 1 / (1 - self.nu**2 * self.Ey / self.Ex)
        return factor * self.Ex, factor * self.Ey, factor * self.nu * self.Ey, self.Es

    def invariants(self) -> tuple[Value, ...]:
        """``U1`` to ``U5`` (Tsai and Pagano, 1968)."""
        xx, yy, xy, ss = self.stiffness()
        u1, u4 = (3 * (xx + yy) + 2 * xy + 4 * ss) / 8, (xx + yy + 6 * xy - 4 * ss) / 8
        return u1, (xx - yy) / 2, (xx + yy - 2 * xy - 4 * ss) / 8, u4, (u1 - u4) / 2

    def tsai_wu(self) -> tuple[Value, ...]:
        """``Gxx``, ``Gyy``, ``Gxy``, ``Gss``, ``Gx`` and ``Gy``: Tsai and Wu (1971), in strain space.

        A ply fails where ``Gxx εx² + 2 Gxy εx εy + Gyy εy² + Gss εs² + Gx εx + Gy εy`` reaches 1.
        """
        xx, yy, xy, ss = self.stiffness()
        along, across = 1 / (self.Xt * self.Xc), 1 / (self.Yt * self.Yc)
        both = self.interaction * jnp.sqrt(along * across)
        fx, fy = 1 / self.Xt - 1 / self.Xc, 1 / self.Yt - 1 / self.Yc

        def form(a: tuple[Value, Value], b: tuple[Value, Value]) -> Value:
            return along * a[0] * b[0] + both * (a[0] * b[1] + a[1] * b[0]) + across * a[1] * b[1]

        x, y = (xx, xy), (xy, yy)  # the stresses of a unit strain
        return form(x, x), form(y, y), form(x, y), (ss / self.S) ** 2, fx * xx + fy * xy, fx * xy + fy * yy

    def strength_ratio(self, ex: Value, ey: Value, es: Value) -> Array:
        """The factor on these strains, in the ply's own axes, at which it fails."""
        gxx, gyy, gxy, gss, gx, gy = self.tsai_wu()
        square, linear = gxx * ex**2 + 2 * gxy * ex * ey + gyy * ey**2 + gss * es**2, gx * ex + gy * ey
        return 2 / (jnp.sqrt(linear**2 + 4 * square) + linear)


_PROPERTIES = Ply._fields[:-1]


class PlyMaterial(NamedTuple):
    """A ply whose properties scatter.

    Attributes:
        mean: The mean properties.
        cov: The coefficient of variation by name of property. One that is left out, or 0, is a constant.
    """

    mean: Ply
    cov: Mapping[str, float]

    def inputs(self, distribution: Family | Mapping[str, str] = "normal") -> dict[str, Distribution | Real]:
        """Inputs for a model. The family is "normal", "lognormal" or "weibull", or a dict of those."""
        if not isinstance(self.mean, Ply) or not isinstance(self.cov, Mapping):
            raise ModelError("PlyMaterial takes a Ply of mean properties and a dict of covs by name.")
        families = distribution
        if not isinstance(families, Mapping):
            families = dict.fromkeys(_PROPERTIES, families)
        for name in {*self.cov, *families} - set(_PROPERTIES):
            raise ModelError(unknown_name(name, _PROPERTIES, "ply property"))
        means = {name: positive(scalar(getattr(self.mean, name), name), name) for name in _PROPERTIES}
        require(means["nu"], means["nu"] ** 2 * means["Ey"] < means["Ex"], "nu must be below sqrt(Ex / Ey)")
        inputs: dict[str, Distribution | Real] = {}
        for name, mean in means.items():
            family = choose("distribution", families.get(name, "normal"), _FAMILIES)
            cov = self.cov.get(name, 0)
            inputs[name] = mean if isinstance(cov, float | int) and cov == 0 else family(mean=mean, cov=cov)
        interaction = scalar(self.mean.interaction, "interaction")
        closed = require(interaction, interaction**2 < 1, "interaction must lie between -1 and 1")
        return inputs | {"interaction": closed}


# Graphite and epoxy in MPa, with the scatter that Kogiso, Nakagawa and Murotsu assume.
T300_5208 = PlyMaterial(
    Ply(Ex=181e3, Ey=10.3e3, Es=7.17e3, nu=0.28, Xt=1500.0, Xc=1500.0, Yt=40.0, Yc=246.0, S=68.0),
    MappingProxyType({"Ex": 0.05, "Ey": 0.05, "Es": 0.05, "nu": 0.01} | dict.fromkeys(_PROPERTIES[4:], 0.1)),
)
