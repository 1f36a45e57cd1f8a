"""Norms of a vector."""

from collections.abc import Iterator
from typing import ClassVar

import jax.numpy as jnp
from jax import Array

from jaxprox.core.arrays import PyTree, as_arrays
from jaxprox.core.checks import Requirement, nonnegative
from jaxprox.functions.base import Function, Traits
from jaxprox.functions.euclidean import polar, shrink, shrink_unevenly
from jaxprox.functions.parameters import Penalty, Weighted
from jaxprox.functions.simplices import water_level


def soft_threshold(x: Array, threshold: Array) -> Array:
    """Move each entry toward zero by `threshold`, and stop there."""
    return jnp.where(jnp.abs(x) < threshold, 0, x - jnp.sign(x) * threshold)


class L1(Weighted):
    """`Σ weightᵢ |xᵢ|`. The weight is a scalar, an array or a pytree prefix.

    Example:
        >>> jp.L1(1.0).prox([3.0, -0.5], 1.0).tolist()
        [2.0, 0.0]
    """

    def evaluate(self, x: Array) -> Array:
        return jnp.sum(self.weight * x * jnp.sign(x))

    def proximal(self, x: Array, c: Array) -> Array:
        return soft_threshold(x, c * self.weight)


class SquaredL2(Weighted):
    """`½ Σ weightᵢ xᵢ²`, the ridge penalty. The weight is a scalar, an array or a pytree prefix.

    Example:
        >>> jp.SquaredL2(1.0).prox([4.0, -2.0], 1.0).tolist()
        [2.0, -1.0]
    """

    traits = Traits(smooth=True, quadratic=True, separable=True)

    def evaluate(self, x: Array) -> Array:
        return 0.5 * jnp.sum(self.weight * x**2)

    def proximal(self, x: Array, c: Array) -> Array:
        return x / (1 + c * self.weight)


class ElasticNet(Function):
    """`Σ l1ᵢ |xᵢ| + ½ l2ᵢ xᵢ²`. Each weight is a scalar, an array or a pytree prefix.

    Example:
        >>> jp.ElasticNet(1.0, 1.0).prox([3.0, -0.5], 1.0).tolist()
        [1.0, 0.0]
    """

    l1: PyTree
    l2: PyTree
    traits = Traits(separable=True)
    coordinatewise: ClassVar[tuple[str, ...]] = ("l1", "l2")

    def __init__(self, l1: PyTree = 1.0, l2: PyTree = 1.0) -> None:
        self.l1 = as_arrays(l1, "ElasticNet: l1")
        self.l2 = as_arrays(l2, "ElasticNet: l2")

    def requirements(self) -> Iterator[Requirement]:
        yield nonnegative(self.l1, "the weight l1")
        yield nonnegative(self.l2, "the weight l2")

    def evaluate(self, x: Array) -> Array:
        return jnp.sum(x * (self.l1 * jnp.sign(x) + 0.5 * self.l2 * x))

    def proximal(self, x: Array, c: Array) -> Array:
        return soft_threshold(x, c * self.l1) / (1 + c * self.l2)


class L2(Penalty):
    """`weight ‖x‖₂`, over all the variables together.

    Example:
        >>> jp.L2(2.5).prox([3.0, 4.0], 1.0).round(6).tolist()
        [1.5, 2.0]
    """

    def evaluate(self, x: Array) -> Array:
        return self.weight * polar(x)[0]

    def proximal(self, x: Array, c: Array) -> Array:
        return (shrink if jnp.ndim(c) == 0 else shrink_unevenly)(x, c * self.weight)


class LInf(Penalty):
    """`weight maxᵢ |xᵢ|`.

    Example:
        >>> jp.LInf(1.0).prox([3.0, -1.0], 1.0).tolist()
        [2.0, -1.0]
    """

    def evaluate(self, x: Array) -> Array:
        return self.weight * jnp.max(x * jnp.sign(x))

    def proximal(self, x: Array, c: Array) -> Array:
        level, above = water_level(jnp.abs(x), c * self.weight)
        clipped = jnp.where(level < 0, 0, jnp.where(above, jnp.sign(x) * level, x))
        # With no weight, entries that tie for the largest are not held together.
        return jnp.where((self.weight == 0) & (jnp.sum(above) > 1), x, clipped)
