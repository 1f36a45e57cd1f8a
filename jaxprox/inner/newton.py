"""Semismooth Newton with a line search, on the augmented Lagrangian."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxprox.core.arrays import epsilon
from jaxprox.inner.lagrangian import Augmented, Iterate
from jaxprox.inner.line_search import line_search
from jaxprox.inner.problem import Point

_STEPS = 100
# Full steps in a row that shrink neither the gradient nor the value: rounding has been reached.
_IDLE_STEPS = 2


class Descent(NamedTuple):
    """Where Newton's method stands."""

    iterate: Iterate
    steps: Array
    idle_steps: Array
    finished: Array

    @property
    def exhausted(self) -> Array:
        """Whether the steps ran out while there was still progress to make."""
        return ~self.finished


def minimise(lagrangian: Augmented, start: Point, accurate: Callable[[Iterate], Array]) -> Descent:
    """Take Newton steps, at least one, until an iterate is `accurate` or none can be better."""
    metric = lagrangian.problem.scales.metric

    def step(descent: Descent) -> Descent:
        current = descent.iterate
        direction = lagrangian.direction(current)

        def along(length: Array) -> tuple[Iterate, Array, Array]:
            trial = lagrangian.at(
                jax.tree.map(lambda a, d: a + length * d, current.point, direction)
            )
            return trial, trial.value, trial.gradient @ direction.x

        size = jnp.abs(current.value) + metric @ current.point.x**2
        slope = current.gradient @ direction.x
        iterate, length = line_search(along, current, current.value, slope, size)
        shrank = iterate.gradient**2 @ (1 / metric) < 0.5 * current.gradient**2 @ (1 / metric)
        fell = iterate.value < current.value - 10 * epsilon(size) * size
        # A short step has met a kink, which changes the next direction however little it gained.
        idle_steps = jnp.where(
            shrank | fell, 0, descent.idle_steps + jnp.where(length == 1, 1, 0.2)
        )
        finished = accurate(iterate) | (idle_steps >= _IDLE_STEPS) | (length == 0)
        return Descent(iterate, descent.steps + 1, idle_steps.astype(size.dtype), finished)

    first = lagrangian.at(start)
    descent = Descent(first, jnp.int32(0), jnp.zeros_like(first.value), jnp.asarray(False))
    return jax.lax.while_loop(lambda d: ~d.finished & (d.steps < _STEPS), step, descent)
