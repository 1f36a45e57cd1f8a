"""Semismooth Newton with a line search, on the augmented Lagrangian."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxprox.core.arrays import epsilon, replace
from jaxprox.inner.augmented.lagrangian import Augmented, Iterate
from jaxprox.inner.line_search import line_search
from jaxprox.inner.problem import Point

_STEPS = 100
# A step shorter than this shows that the Hessian misses curvature, as it does between kinks.
_SHORT = 0.5
# The share of the missing curvature that is added for the next step, and kept after a long one.
_EASING = 0.1
# Full steps in a row that shrink neither the gradient nor the value: rounding has been reached.
_IDLE_STEPS = 2
# A short step counts for less. It has met a kink, which changes the next direction in any case.
_KINK_IDLENESS = 0.1


class Descent(NamedTuple):
    """Where Newton's method stands.

    Attributes:
        caution: The multiple of the metric that is added to the next Hessian. Without it, a
            singular Hessian gives directions that meet one kink at a time.
    """

    iterate: Iterate
    steps: Array
    idle_steps: Array
    accurate: Array
    caution: Array

    @property
    def finished(self) -> Array:
        """Whether the iterate is accurate, or rounding prevents a better one."""
        return self.accurate | (self.idle_steps >= _IDLE_STEPS)

    @property
    def exhausted(self) -> Array:
        """Whether the steps ran out while there was still progress to make."""
        return ~self.finished


def minimise(lagrangian: Augmented, start: Point, accurate: Callable[[Iterate], Array]) -> Descent:
    """Take Newton steps, at least one, until an iterate is `accurate` or none can be better."""
    metric = lagrangian.problem.scales.metric

    def step(descent: Descent) -> Descent:
        current = descent.iterate
        cautious = replace(lagrangian, damping=lagrangian.damping + descent.caution * metric)
        direction = cautious.direction(current)

        def along(length: Array) -> tuple[Iterate, Array, Array]:
            path = functools.partial(lagrangian.path, current.point, direction)
            guess, velocity = jax.jvp(path, (length,), (jnp.ones_like(length),))
            trial = lagrangian.at(guess)
            return trial, trial.value, trial.gradient @ velocity.x

        size = jnp.abs(current.value) + metric @ current.point.x**2
        slope = current.gradient @ direction.x
        iterate, length = line_search(along, current, current.value, slope, size)
        shrank = iterate.gradient**2 @ (1 / metric) < 0.5 * current.gradient**2 @ (1 / metric)
        fell = iterate.value < current.value - 10 * epsilon(size) * size
        idleness = jnp.where(length == 1, 1, jnp.where(length == 0, _IDLE_STEPS, _KINK_IDLENESS))
        idle_steps = jnp.where(shrank | fell, 0, descent.idle_steps + idleness).astype(size.dtype)
        wanted = -slope / (metric @ direction.x**2) / length
        caution = _EASING * jnp.where(length < _SHORT, jnp.fmin(wanted, 10), descent.caution)
        return Descent(iterate, descent.steps + 1, idle_steps, accurate(iterate), caution)

    first = lagrangian.at(start)
    zero = jnp.zeros_like(first.value)
    descent = Descent(first, jnp.int32(0), zero, jnp.asarray(False), zero)
    return jax.lax.while_loop(lambda d: ~d.finished & (d.steps < _STEPS), step, descent)
