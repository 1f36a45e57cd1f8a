"""The power cone.

Its projection solves the equation of Hien (Differential properties of Euclidean projection onto
power cone).
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxprox.core.arrays import as_array, namespace, replace
from jaxprox.core.checks import Requirement
from jaxprox.core.layout import Layout
from jaxprox.functions.base import Function
from jaxprox.functions.triples import (
    ThreeDimensional,
    Triple,
    bracketed_root,
    dot,
    entries_of,
    joined,
    log_limit,
    shares,
)

# A third entry below this power of the least normal number, beside the other two, counts as zero.
# Second derivatives divide by both that ratio and the one that `log_limit` bounds.
_LEAST_HEIGHT = 0.25


class PowerCone(ThreeDimensional):
    """The set of `(a, b, c)` with `a^α·b^(1−α) ≥ |c|` and `a, b ≥ 0`, for α between 0 and 1.

    x is one triple, or an array with a triple along its last axis, or a vector of triples. `alpha`
    is a scalar, or broadcasts to one value for each triple.

    Example:
        >>> print(*(f"{entry:.4f}" for entry in jp.PowerCone(0.5).prox([0.0, 0.0, 3.0])))
        1.0000 1.0000 1.0000
    """

    alpha: Array

    def __init__(self, alpha: ArrayLike) -> None:
        self.alpha = as_array(alpha, "PowerCone: alpha")

    def requirements(self) -> Iterator[Requirement]:
        holds = (self.alpha > 0) & (self.alpha < 1)
        yield Requirement(holds, "alpha must lie strictly between 0 and 1")

    def bind(self, layout: Layout) -> Function:
        bound, shape = super().bind(layout), self._leading_shape(layout)
        if np.shape(self.alpha) in ((), (math.prod(shape),)):
            return bound
        try:
            alpha = namespace(self.alpha).broadcast_to(self.alpha, shape)
        except ValueError as error:
            raise ValueError(
                f"PowerCone: alpha has shape {self.alpha.shape}, which does not fit cones of "
                f"shape {shape}"
            ) from error
        return replace(bound, alpha=alpha.reshape(-1))

    def proximal(self, x: Array, c: Array) -> Array:
        return project_power(x.reshape(-1, 3), self.alpha).reshape(-1)


@jax.jit
def project_power(v: Array, alpha: ArrayLike) -> Array:
    """Project each triple of a `(..., 3)` array on a power cone. `alpha` broadcasts to `(...)`.

    The projection on the dual cone is `v + project_power(-v, alpha)`.
    """
    *entries, alpha = jnp.broadcast_arrays(*entries_of(v), jnp.asarray(alpha, v.dtype))
    x, y, z, weight = jax.lax.stop_gradient((*entries, alpha))
    # The cone and its polar differ by signs and weights, so one mean serves both.
    positive = (x >= 0) & (y >= 0)
    first, second = (
        share * jnp.log(jnp.abs(entry / z) * jnp.where(positive, 1, 1 / share))
        for entry, share in ((x, weight), (y, 1 - weight))
    )
    curved = (first + second < 0) | ~(positive | ((x <= 0) & (y <= 0)))
    pairs = zip(entries, (0, 0, 1), strict=True)
    nearest, _ = _onto_power(tuple(jnp.where(curved, *pair) for pair in pairs), alpha)
    return joined(curved, nearest, entries, [~positive] * 3)


class _Side(NamedTuple):
    """One of the first two entries of a point, as its cone's part a less its polar's part a′.

    Both are in units of `|z|`, and `a·a′` is the entry's weight times the two parts of `|z|`.

    Attributes:
        total: `a + a′`.
        primal: `a/total`.
        polar: `a′/total`.
    """

    total: Array
    primal: Array
    polar: Array

    @staticmethod
    def of(entry: Array, product: Array) -> "_Side":
        total = jnp.sqrt(entry * entry + 4 * product)
        large = 0.5 + 0.5 * jnp.where(entry > 0, entry, -entry) / total
        small = product / total / (total * large)
        return _Side(total, jnp.where(entry > 0, large, small), jnp.where(entry > 0, small, large))


class _Split(NamedTuple):
    """A point as two orthogonal parts, whose third entries take the shares `up` and `down` of z.

    The first part is on the power cone's boundary where `residual` is zero. That falls with the
    log-odds of the shares, at the rate `slope`.
    """

    up: Array
    down: Array
    height: Array
    weights: tuple[Array, Array]
    sides: tuple[_Side, ...]

    @staticmethod
    def at(odds: Array, relative: Triple, alpha: Array) -> "_Split":
        (x, y, height), (up, down) = relative, shares(odds)
        product = (height * up) * (height * down)
        sides = _Side.of(x, alpha * product), _Side.of(y, (1 - alpha) * product)
        return _Split(up, down, height, (alpha, 1 - alpha), sides)

    @property
    def logs(self) -> list[Array]:
        """`log(a/c)` and `log(b/c)` of the first part."""
        # Where a is the smaller part, it comes from the product, since its share may underflow.
        own, rest = self.height * self.up, self.height * self.down
        return [
            jnp.log(jnp.where(primal > polar, total * primal / own, w * rest / (total * polar)))
            for w, (total, primal, polar) in zip(self.weights, self.sides, strict=True)
        ]

    @property
    def residual(self) -> Array:
        return dot(self.weights, self.logs)

    @property
    def primal(self) -> Array:
        return dot(self.weights, [side.primal for side in self.sides])

    @property
    def polar(self) -> Array:
        return dot(self.weights, [side.polar for side in self.sides])

    @property
    def slope(self) -> Array:
        return self.primal * self.down + self.polar * self.up


def _relative(v: Triple) -> tuple[Triple, Array]:
    """`(x, y, |z|)` in a unit that makes the last 1, and that unit. z is first shifted off zero."""
    x, y, z = v
    tiny, height = float(jnp.finfo(z.dtype).tiny), jnp.where(z < 0, -z, z)
    least = jnp.maximum(tiny**_LEAST_HEIGHT * jnp.maximum(jnp.abs(x), jnp.abs(y)), tiny)
    unit, fixed = jax.lax.stop_gradient((jnp.maximum(height, least), height))
    return (x / unit, y / unit, 1 + (height - fixed) / unit), unit


@jax.custom_jvp
def _onto_power(v: Triple, alpha: Array) -> tuple[Triple, Array]:
    """The projection of a point outside the cone and its polar, and `log(c/(z − c))`."""
    (x, y, z), (relative, _) = v, _relative(v)

    def newton_step(odds: Array) -> Array:
        split = _Split.at(odds, relative, alpha)
        return split.residual / split.slope

    everywhere = jnp.full_like(z, jnp.inf)
    odds = bracketed_root(newton_step, -everywhere, everywhere, rate=1)
    # As z vanishes, the cone takes all of it if the positive entry has the greater weight.
    edge = jnp.where((x > 0) == (alpha > 0.5), log_limit(z), -log_limit(z))
    odds = jnp.where((z == 0) & (alpha != 0.5), edge, odds)
    split = _Split.at(odds, relative, alpha)
    a, b = (
        jnp.maximum(entry, 0) + jnp.abs(z) * (total * jnp.minimum(primal, polar))
        for entry, (total, primal, polar) in zip((x, y), split.sides, strict=True)
    )
    return (a, b, z * split.up), odds


@_onto_power.defjvp
def _onto_power_jvp(primals: tuple, tangents: tuple) -> tuple[tuple, tuple]:
    (v, alpha), ((dx, dy, dz), dalpha) = primals, tangents
    nearest, odds = _onto_power(v, alpha)
    relative, unit = _relative(v)
    split = _Split.at(odds, relative, alpha)
    up, down, height, weights, (first, second) = split
    sign, product = jnp.where(v[2] < 0, -1, 1), up * down
    dheight, dweight = sign * dz, sign * v[2] * dalpha
    spans = height / first.total, height / second.total
    reaches = weights[0] * spans[0], weights[1] * spans[1]
    # The change of the residual with x, y and α, times |z|.
    tilt = split.logs[0] - split.logs[1] + second.primal - first.primal
    shift = dot(reaches, (dx, dy)) + tilt * dweight
    inverse = 1 / split.slope
    dproduct = (product * inverse) * ((down - up) * shift + dheight)
    da = first.primal * dx + reaches[0] * dproduct + product * spans[0] * dweight
    db = second.primal * dy + reaches[1] * dproduct - product * spans[1] * dweight
    dc = (product * inverse) * shift + (split.polar * up * inverse) * dheight
    # Odds at their limit stand still.
    rate = jnp.where(jnp.abs(odds) < log_limit(odds), inverse, 0)
    dodds = (shift + (split.polar - split.primal) * dheight) * (rate / height) / unit
    return (nearest, odds), ((da, db, sign * dc), dodds)
