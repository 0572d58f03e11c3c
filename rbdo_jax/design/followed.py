"""A design problem as the compiled SQP loop sees it: one row for each lowest point that is followed."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from rbdo_jax.design.study import Study
from rbdo_jax.design.tracking import Track, follow
from rbdo_jax.probability.checks import ModelError
from rbdo_kernels import sqp
from rbdo_kernels.derivatives import gradient, with_jacobian

_MOST_ROWS = 1000


class Followed(NamedTuple):
    """The lowest points that are followed. Branch ``i`` belongs to mode ``i`` modulo their number."""

    tracks: Track
    directions: Array
    live: Array

    @classmethod
    def along(cls, directions: Array, live: Array) -> "Followed":
        return cls(jax.vmap(Track.towards)(directions), directions, live)


def row_count(study: Study) -> int:
    """The size of the loop's quadratic program."""
    shapes = study.skeleton
    return 2 * study.space.start.size + shapes.constraints.size + 2 * shapes.targets.size


def require_few_rows(study: Study, who: str, remedy: str = "") -> None:
    """Refuse a problem that is too large for the loop."""
    if row_count(study) > _MOST_ROWS:
        raise ModelError(
            f"{who} takes at most {_MOST_ROWS:,} constraints, counting two for each variable and mode; "
            f"this problem has {row_count(study):,}.{remedy}"
        )


def evaluate(study: Study, slsv: bool, x: Array, branches: Followed, accuracy: Array) -> Any:
    """The objective, the constraints and the branches; the branches' new state; and the calls."""

    def fixed(x: Array) -> tuple[Array, Any]:
        at = study.at(x)
        values = jnp.append(at.objective, at.constraints)
        return values, (values, at)

    jacobian, (values, at) = with_jacobian(fixed, x)

    def followed(mode: Array, track: Track) -> Any:
        low, track = follow(at.model.mode(mode), at.targets[mode], track, accuracy, slsv)
        slopes = gradient(lambda x: study.on_sphere(x, mode, low.direction), x)  # at the last call's point
        value = jnp.where(at.model.valid, low.value - (0 if slsv else low.fall), jnp.nan)
        return sqp.Values(value, slopes, jnp.abs(low.fall), low.angle), track, low.direction, low.calls

    def idle(mode: Array, track: Track) -> Any:
        zero = jnp.zeros(())
        return sqp.Values(zero + 1, jnp.zeros_like(x), zero, zero), track, track.proposal, jnp.zeros((), int)

    modes = jnp.arange(len(branches.live)) % len(at.targets)
    rows, tracks, directions, calls = lax.map(
        lambda one: lax.cond(one[0], followed, idle, *one[1:]), (branches.live, modes, branches.tracks)
    )
    exact = sqp.Values(values, jacobian, jnp.zeros_like(values), jnp.zeros_like(values))
    both = jax.tree.map(lambda *parts: jnp.concatenate(parts), exact, rows)
    return both, Followed(tracks, directions, branches.live), calls.sum()
