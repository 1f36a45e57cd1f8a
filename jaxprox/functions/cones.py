"""Halfspaces, hyperplanes, the nonnegative orthant and the second-order cone."""

from collections.abc import Iterator
from typing import ClassVar

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxprox.core.arrays import PyTree, as_array, as_arrays
from jaxprox.core.checks import Requirement
from jaxprox.functions.base import Function, Traits, indicator
from jaxprox.functions.constraints import Box
from jaxprox.functions.euclidean import polar
from jaxprox.functions.parameters import Parametric, finite


class Nonnegative(Box):
    """The set `x ≥ 0`.

    Example:
        >>> jp.Nonnegative().prox([2.0, -1.0]).tolist()
        [2.0, 0.0]
    """

    def __init__(self) -> None:
        super().__init__(lo=0.0)


class Flat(Parametric):
    """A set that the plane `aᵀx = b` bounds. `a` is a scalar, an array or a pytree prefix."""

    a: PyTree
    b: Array
    traits = Traits(indicator=True)
    coordinatewise: ClassVar[tuple[str, ...]] = ("a",)
    scalars: ClassVar[tuple[str, ...]] = ("b",)
    _one_sided: ClassVar[bool]

    def __init__(self, a: PyTree, b: ArrayLike) -> None:
        self.a = as_arrays(a, f"{type(self).__name__}: a")
        self.b = as_array(b, f"{type(self).__name__}: b")

    def requirements(self) -> Iterator[Requirement]:
        yield finite(self.a, "a")
        yield finite(self.b, "b")
        inhabited = (self.b >= 0) if self._one_sided else (self.b == 0)
        for leaf in jax.tree.leaves(self.a):
            inhabited = inhabited | (leaf != 0).any()
        yield Requirement(inhabited, "the set is empty: a is zero, and b is out of its reach")

    def _height(self, x: Array) -> tuple[Array, Array]:
        """The signed distance of x from the plane, and the plane's unit normal."""
        length, normal = polar(jnp.broadcast_to(self.a, x.shape))
        along = jnp.sum(normal * jnp.where(jnp.isinf(x) & (normal == 0), 0, x))
        return along - self.b / jnp.where(length == 0, 1, length), normal

    def evaluate(self, x: Array) -> Array:
        height, normal = self._height(x)
        magnitude = 1 + jnp.sum(jnp.abs(normal * x), where=jnp.isfinite(x))
        return indicator(height if self._one_sided else jnp.abs(height), magnitude)

    def _onto_plane(self, x: Array) -> Array:
        # From far away the first step cancels, and lands off the plane by its rounding error.
        for _ in range(2):
            height, normal = self._height(x)
            x = x - height * normal
        return x


class Halfspace(Flat):
    """The set `aᵀx ≤ b`. `a` is a scalar, an array or a pytree prefix, and b a scalar.

    Example:
        >>> jp.Halfspace([1.0, 1.0], 1.0).prox([2.0, 1.0]).round(6).tolist()[0]
        1.0
    """

    _one_sided: ClassVar[bool] = True

    def proximal(self, x: Array, c: Array) -> Array:
        inside = self._height(x)[0] <= 0
        return jnp.where(inside, x, self._onto_plane(jnp.where(inside, 0, x)))


class Hyperplane(Flat):
    """The set `aᵀx = b`. `a` is a scalar, an array or a pytree prefix, and b a scalar.

    Example:
        >>> jp.Hyperplane([1.0, 1.0], 1.0).prox([0.0, 0.0]).round(6).tolist()
        [0.5, 0.5]
    """

    _one_sided: ClassVar[bool] = False

    def proximal(self, x: Array, c: Array) -> Array:
        return self._onto_plane(x)


class SecondOrderCone(Function):
    """The set `‖z‖₂ ≤ t`, where t is the first variable and z the rest. So x may be `(t, z)`.

    Example:
        >>> jp.SecondOrderCone().prox([0.0, 6.0, 8.0]).round(6).tolist()
        [5.0, 3.0, 4.0]
    """

    traits = Traits(indicator=True)

    def evaluate(self, x: Array) -> Array:
        return indicator(polar(x.at[0].set(0))[0] - x[0], 1 + jnp.abs(x[0]))

    def proximal(self, x: Array, c: Array) -> Array:
        length, direction = polar(x.at[0].set(0))
        opposite = length < -x[0]
        height = jnp.where(opposite, 0, 0.5 * x[0] + 0.5 * length)
        return jnp.where(length <= x[0], x, height * direction.at[0].set(1))
