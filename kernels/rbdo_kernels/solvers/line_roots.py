"""Where functions of one variable cross zero, for a batch of functions.

Each lane walks a grid. A change of sign is narrowed by false position (Anderson and Björck, 1973), with
bisection for jumps. A dip between nodes is followed by golden sections for as long as it could reach zero,
which finds intervals far narrower than the step. A lane whose values wiggle starts again on a finer grid.
Every pass makes one evaluation for each lane, whatever it is doing, so the function is compiled once.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from rbdo_kernels.arrays.sample_blocks import computed_once
from rbdo_kernels.tracing.pytree import first_match, select

TOLERANCE = 1e-7
_WALK, _DIP, _ROOT, _DONE = range(4)
_GOLDEN = 0.3819660112501051  # (3 - √5) / 2
# A dip is followed if this many times the fall that convexity allows would reach zero.
_HOPE = 3.0
# After 3 changes of curvature, a lane starts again with a quarter of the step, down to a sixteenth.
_WIGGLES, _REFINEMENT, _FINEST = 3, 4, 16
_TRIES_BEFORE_BISECTION = 8  # false position is faster on a smooth root, but crawls at a jump


class Grid(NamedTuple):
    """For each lane, nodes at ``start + (i - shift) * step`` until one lies past ``stop``."""

    start: Array
    stop: Array
    step: Array
    shift: Array


class Crossings(NamedTuple):
    """A lane is inside where its value is at most 0. Its roots are in order, within ``TOLERANCE``."""

    starts_inside: Array
    roots: Array  # the first `n_roots` rows are real
    n_roots: Array
    step: Array  # after any refinement
    finished: Array
    calls: Array
    n_nan: Array
    nan_below: Array  # the NaN nearest to the pivot on either side
    nan_above: Array


class _Sample(NamedTuple):
    t: Array
    value: Array

    @property
    def inside(self) -> Array:
        return self.value <= 0


class _Lane(NamedTuple):
    phase: Array
    trial: Array
    node: Array
    previous: _Sample  # the last two nodes
    last: _Sample
    bracket: tuple[_Sample, _Sample, _Sample]  # of a dip; or of a root: damped end, newest end, true end
    tries: Array
    bend: Array
    wiggles: Array
    extended: Array
    found: Crossings


def _could_cross(left: _Sample, middle: _Sample, right: _Sample) -> Array:
    low, ratio = jnp.abs(middle.value), (right.t - middle.t) / (middle.t - left.t)
    rises = jnp.abs(left.value) - low, jnp.abs(right.value) - low
    alike = (left.inside == middle.inside) & (right.inside == middle.inside)
    fall = jnp.maximum(rises[0] * ratio, rises[1] / ratio)
    return alike & (rises[0] > 0) & (rises[1] >= 0) & (_HOPE * fall >= low) & (right.t - left.t > TOLERANCE)


def _walk(lane: _Lane, new: _Sample) -> _Lane:
    crossed = ~jnp.isnan(lane.last.value) & (new.inside != lane.last.inside)
    dips = _could_cross(lane.previous, lane.last, new)
    before, after = lane.last.value - lane.previous.value, new.value - lane.last.value
    bends = jnp.abs(after - before) > 0.05 * (jnp.abs(after) + jnp.abs(before))
    bend = jnp.where(bends, jnp.sign(after - before), lane.bend)
    return lane._replace(
        phase=first_match([crossed, dips], [_ROOT, _DIP], _WALK),
        node=lane.node + 1,
        previous=lane.last,
        last=new,
        bracket=select(crossed, (lane.last, new, lane.last), (lane.previous, lane.last, new)),
        tries=jnp.zeros_like(lane.tries),
        bend=bend,
        wiggles=lane.wiggles + (bend * lane.bend < 0),
    )


def _follow_dip(lane: _Lane, new: _Sample) -> _Lane:
    left, middle, right = lane.bracket
    first, second = select(new.t < middle.t, (new, middle), (middle, new))
    first_is_lower = jnp.abs(first.value) <= jnp.abs(second.value)
    narrowed = select(first_is_lower, (left, first, second), (first, second, right))
    # The point across becomes a node. The walk then meets the last node again, and so the second root.
    root = jnp.full_like(lane.phase, _ROOT)
    across = lane._replace(phase=root, node=lane.node - 1, previous=left, last=new, bracket=(left, new, left))
    onwards = lane._replace(phase=jnp.where(_could_cross(*narrowed), _DIP, _WALK), bracket=narrowed)
    return select(new.inside != middle.inside, across, onwards)


def _narrow_root(lane: _Lane, new: _Sample) -> _Lane:
    damped, newest, true = lane.bracket
    factor = 1 - new.value / newest.value
    damped = damped._replace(value=damped.value * jnp.where(factor > 0, factor, 0.5))
    damped, true = select(new.inside != newest.inside, (newest, newest), (damped, true))
    phase = jnp.where(jnp.abs(new.t - true.t) <= TOLERANCE, _WALK, _ROOT)
    return lane._replace(phase=phase, bracket=(damped, new, true), tries=lane.tries + 1)


def _secant(a: _Sample, b: _Sample, bisect: Array | bool, margin: float) -> Array:
    share = a.value / (a.value - b.value)
    usable = jnp.isfinite(a.value - b.value + share) & ~jnp.array(bisect)
    t = a.t + (b.t - a.t) * jnp.where(usable, share, 0.5)
    # The margin makes a converged iteration step across the root, which closes the bracket.
    return jnp.clip(t, jnp.minimum(a.t, b.t) + margin, jnp.maximum(a.t, b.t) - margin)


def _next_trial(lane: _Lane, grid: Grid) -> Array:
    left, middle, right = lane.bracket
    far = jnp.where(right.t - middle.t > middle.t - left.t, right.t, left.t)
    bisect = (lane.tries >= _TRIES_BEFORE_BISECTION) & (lane.tries & 3 != 3)
    in_dip, at_root = middle.t + _GOLDEN * (far - middle.t), _secant(left, middle, bisect, 0.45 * TOLERANCE)
    next_node = grid.start + (lane.node - grid.shift) * lane.found.step
    return first_match([lane.phase == _DIP, lane.phase == _ROOT], [in_dip, at_root], next_node)


def find_crossings(
    function: Callable[[Array], Array],
    grid: Grid,
    live: Array,
    *,
    capacity: int,
    nan_value: Array,
    pivot: float = 0.0,
    max_calls: Array | float = jnp.inf,
) -> Crossings:
    """The first ``capacity`` roots of each live lane. NaN is read as ``nan_value``."""
    lanes = jnp.arange(live.size)

    def advance(lane: _Lane) -> _Lane:
        found, busy, t = lane.found, lane.phase != _DONE, lane.trial
        raw = computed_once(function(t))
        new, nan = _Sample(t, jnp.where(jnp.isnan(raw), nan_value, raw)), busy & jnp.isnan(raw)
        old = lane._replace(found=None)  # type: ignore[arg-type]
        lane = select(old.phase == _DIP, _follow_dip(old, new), _narrow_root(old, new))
        lane = select(old.phase == _WALK, _walk(old, new), lane)

        rooted = (old.phase == _ROOT) & (lane.phase == _WALK)
        _, newest, true = lane.bracket
        row = jnp.where(rooted, found.n_roots, capacity)
        again = busy & (lane.wiggles >= _WIGGLES) & (found.step * _FINEST > 1.5 * grid.step)
        # A dip around the first node can be seen only with a node before it.
        first, second, third = (jnp.abs(node.value) for node in (old.previous, old.last, new))
        earlier = busy & (old.phase == _WALK) & (old.node == 2) & ~old.extended & (grid.shift > 0)
        earlier &= (found.n_roots == 0) & (first <= second) & (third - first > first)
        count = jnp.where(again, 0, found.n_roots + rooted)
        at_end = ~again & ~earlier & (lane.phase == _WALK) & (lane.last.t >= grid.stop)
        found = Crossings(
            starts_inside=jnp.where(busy & jnp.isnan(old.last.value), new.inside, found.starts_inside),
            roots=found.roots.at[row, lanes].set(_secant(true, newest, False, 0.0), mode="drop"),
            n_roots=count,
            step=jnp.where(again, found.step / _REFINEMENT, found.step),
            finished=found.finished | (busy & at_end),
            calls=found.calls + busy,
            n_nan=found.n_nan + nan,
            nan_below=jnp.where(nan & (t < pivot), jnp.maximum(found.nan_below, t), found.nan_below),
            nan_above=jnp.where(nan & (t >= pivot), jnp.minimum(found.nan_above, t), found.nan_above),
        )
        lane = select(again | earlier, fresh._replace(node=zero - earlier, extended=earlier), lane)
        over = ~busy | at_end | (count >= capacity) | (found.calls + 1 > max_calls)
        lane = lane._replace(phase=jnp.where(over, _DONE, lane.phase), found=found)
        return lane._replace(trial=jnp.where(over, t, _next_trial(lane, grid)))

    zero, real, no = jnp.zeros(live.shape, int), jnp.zeros(live.shape), jnp.zeros_like(live)
    blank = _Sample(real - jnp.inf, real + jnp.nan)
    fresh = _Lane(zero + _WALK, real, zero, blank, blank, (blank,) * 3, zero, real, zero, no, None)  # type: ignore[arg-type]
    rows = jnp.zeros((capacity, live.size))
    nothing = Crossings(no, rows, zero, real + grid.step, ~live, zero, zero, real - jnp.inf, real + jnp.inf)
    phase = jnp.where(live & (max_calls >= 1), zero + _WALK, _DONE)
    start = fresh._replace(phase=phase, trial=real + grid.start - grid.shift * grid.step, found=nothing)
    return lax.while_loop(lambda lane: jnp.any(lane.phase != _DONE), advance, start).found
