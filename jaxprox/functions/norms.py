"""Norms of a vector."""

from collections.abc import Iterator
from typing import ClassVar

import jax.numpy as jnp
from jax import Array

from jaxprox.core.arrays import PyTree, as_arrays
from jaxprox.core.checks import Requirement, nonnegative
from jaxprox.functions.base import Function, Traits


def soft_threshold(x: Array, threshold: Array) -> Array:
    """Move each entry toward zero by `threshold`, and stop there."""
    return jnp.where(jnp.abs(x) < threshold, 0, x - jnp.sign(x) * threshold)


class L1(Function):
    """`Σ weightᵢ |xᵢ|`. The weight is a scalar, an array or a pytree prefix.

    Example:
        >>> jp.L1(1.0).prox([3.0, -0.5], 1.0).tolist()
        [2.0, 0.0]
    """

    weight: PyTree
    traits: ClassVar[Traits] = Traits(separable=True)
    coordinatewise: ClassVar[tuple[str, ...]] = ("weight",)

    def __init__(self, weight: PyTree = 1.0) -> None:
        self.weight = as_arrays(weight, "L1: weight")

    def requirements(self) -> Iterator[Requirement]:
        yield nonnegative(self.weight, "weight")

    def evaluate(self, x: Array) -> Array:
        return jnp.sum(self.weight * x * jnp.sign(x))

    def proximal(self, x: Array, c: Array) -> Array:
        return soft_threshold(x, c * self.weight)
