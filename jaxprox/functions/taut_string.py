"""The taut string, which gives both isotonic regression and the prox of total variation."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array


class _Knots(NamedTuple):
    """Where the string touches its tube: −1 below, +1 above, 0 not at all, after each entry."""

    sides: Array
    growing: Array


def taut_string(x: Array, below: Array, above: Array) -> Array:
    """The y of least norm whose partial sums `cumsum(y − x)` stay in a tube, and end at zero.

    The string is straight between its knots, so y is constant on runs. Where a straight run leaves
    the tube farthest, the taut string touches it. All runs are split so at once, until none leaves.
    That takes about `log n` rounds on most data and n at worst, each parallel over the entries.

    Args:
        x: A vector of n entries.
        below: How far each of the first n − 1 partial sums may fall below zero. It may be infinite.
        above: How far each may rise above zero.
    """
    size = x.size
    below, above = (jnp.pad(jnp.broadcast_to(r, (size - 1,)), (0, 1)) for r in (below, above))
    positions = jnp.arange(size)
    last = positions == size - 1

    def straighten(sides: Array, x: Array, below: Array, above: Array) -> tuple[Array, ...]:
        """Each entry's run, its value there, and the partial sum at the run's start."""
        ends = (sides != 0) | last
        runs = jnp.cumsum(ends) - ends
        pinned = jnp.where(sides < 0, -below, jnp.where(sides > 0, above, 0))

        def total(values: Array) -> Array:
            return jax.ops.segment_sum(values, runs, size, indices_are_sorted=True)[runs]

        start = total(jnp.roll(pinned, 1))
        return runs, (total(x) + (total(pinned) - start)) / total(jnp.ones_like(x)), start

    fixed, floor, ceiling = jax.lax.stop_gradient((x, below, above))

    def split(knots: _Knots) -> _Knots:
        runs, y, start = straighten(knots.sides, fixed, floor, ceiling)
        sums = start + _cumsum_within(runs, y - fixed)
        overshoot = jnp.maximum(sums - ceiling, -floor - sums)
        overshoot = jnp.where((knots.sides != 0) | last, 0, overshoot)
        worst = jax.ops.segment_max(overshoot, runs, size, indices_are_sorted=True)[runs]
        new = (overshoot == worst) & (worst > 0)
        side = jnp.where(sums > ceiling, 1, -1).astype(knots.sides.dtype)
        return _Knots(jnp.where(new, side, knots.sides), jnp.any(new))

    # Where the tube has no width, the string is pinned whatever its shape.
    closed = (floor == 0) & (ceiling == 0) & ~last
    slope = jnp.where(jnp.roll(fixed, -1) < fixed, -1, 1)
    start = _Knots(jnp.where(closed, slope, 0).astype(jnp.int8), jnp.asarray(True))
    sides = jax.lax.while_loop(lambda knots: knots.growing, split, start).sides
    return straighten(sides, x, below, above)[1]


def isotonic(x: Array) -> Array:
    """The nearest nondecreasing vector."""
    return taut_string(x, jnp.full((), jnp.inf, x.dtype), jnp.zeros((), x.dtype))


def _cumsum_within(runs: Array, values: Array) -> Array:
    """Partial sums that restart in each run, so that no run's rounding reaches another."""

    def double(level: Array, sums: Array) -> Array:
        reach = 1 << level
        joined = (jnp.arange(runs.size) >= reach) & (jnp.roll(runs, reach) == runs)
        return sums + jnp.where(joined, jnp.roll(sums, reach), 0)

    return jax.lax.fori_loop(0, (runs.size - 1).bit_length(), double, values)
