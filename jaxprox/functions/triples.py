"""What the exponential and power cones share: triples, and the root that projects one.

Off the cone, its polar and their flat parts, a point is the sum of two orthogonal ones on the two
boundaries, and one scalar equation finds them. Each cone's derivative rule is that of its equation,
and gives the root's tangent too, so that it can be differentiated again.
"""

import math
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
from jax import Array

from jaxprox.core.layout import Layout
from jaxprox.functions.base import Function, Traits, indicator
from jaxprox.functions.euclidean import saturate

Triple = tuple[Array, Array, Array]

# A ratio below this power of the least normal number counts as zero. Even its square root is below
# rounding, and yet its square, which second derivatives form, does not underflow.
_NEGLIGIBLE = 0.4
# Steps beyond those that bisect a bracket down to where Newton's method converges.
_NEWTON_STEPS = {4: 3, 8: 4}


class ThreeDimensional(Function):
    """A product of cones of three entries each."""

    traits = Traits(indicator=True)

    def _leading_shape(self, layout: Layout) -> tuple[int, ...]:
        """The shape that numbers the cones."""
        shape = layout.shapes[0]
        if layout.size == 3:
            return shape[:-1]
        if len(layout.shapes) == 1 and shape[-1:] == (3,):
            return shape[:-1]
        if len(layout.shapes) == len(shape) == 1 and layout.size % 3 == 0:
            return (layout.size // 3,)
        raise ValueError(
            f"{type(self).__name__}: x must be three numbers, or one array with a last axis of 3, "
            f"or a vector of triples, but has {layout.describe()}; SliceSum applies a cone to each "
            "slice of (a, b, c)"
        )

    def bind(self, layout: Layout) -> Function:
        bound = super().bind(layout)
        self._leading_shape(layout)
        return bound

    def evaluate(self, x: Array) -> Array:
        # The defining inequalities are too steep near the edges to tell rounding from a violation.
        x = saturate(jax.lax.stop_gradient(x))
        outside = jnp.abs(x - self.proximal(x, jnp.ones((), x.dtype))).reshape(-1, 3)
        return indicator(outside, 1 + jnp.abs(x).reshape(-1, 3).max(axis=1, keepdims=True))


def bracketed_root(
    newton_step: Callable[[Array], Array], lower: Array, upper: Array, rate: int
) -> Array:
    """The root of a monotone function with `|f″| ≤ rate·|f′|`, or the bound that is nearest to it.

    For such a function, a Newton step of length `n/rate` puts the root between `log(1 + n)/rate`
    and `−log(1 − n)/rate` away. So each step at least halves the bracket, and squares the width of
    a narrow one, and a fixed number of steps serves every point.
    """
    limit = log_limit(lower)

    def narrow(_: int, bracket: tuple[Array, Array]) -> tuple[Array, Array]:
        middle = 0.5 * (bracket[0] + bracket[1])
        step = jnp.clip(newton_step(middle), -limit, limit)
        n = rate * jnp.abs(step)
        near = jnp.clip(middle + step / (1 + 0.5 * n), *bracket)
        far = jnp.clip(middle + step * jax.lax.rsqrt(jnp.maximum(1 - n, 0)), *bracket)
        return jnp.minimum(near, far), jnp.maximum(near, far)

    steps = math.ceil(math.log2(rate * limit)) + _NEWTON_STEPS.get(lower.dtype.itemsize, 2)
    start = jnp.clip(lower, -limit, limit), jnp.clip(upper, -limit, limit)
    low, high = jax.lax.fori_loop(0, steps, narrow, start)
    return 0.5 * (low + high)


def log_limit(like: Array) -> float:
    """The logarithm of the largest ratio that is told from infinity."""
    return -_NEGLIGIBLE * math.log(jnp.finfo(like.dtype).tiny)


def shares(odds: Array) -> tuple[Array, Array]:
    """Two numbers that sum to 1, from the logarithm of their ratio. Each has all its digits."""
    ratio = jnp.exp(odds)
    down = 1 / (1 + ratio)
    return ratio * down, down


def entries_of(v: Array) -> Triple:
    if v.shape[-1:] != (3,):
        raise ValueError(f"v must have a last axis of 3, but has shape {v.shape}")
    v = saturate(v)
    return v[..., 0], v[..., 1], v[..., 2]


def joined(curved: Array, nearest: Triple, entries: Sequence[Array], dropped: list[Array]) -> Array:
    """The projections on the curved boundary, and elsewhere each entry itself or zero."""
    columns = [
        jnp.where(curved, near, jnp.where(drop & ~jnp.isnan(entry), 0, entry))
        for near, entry, drop in zip(nearest, entries, dropped, strict=True)
    ]
    return jnp.stack(columns, axis=-1)


def dot(left: Sequence[Array], right: Sequence[Array]) -> Array:
    first, *rest = (a * b for a, b in zip(left, right, strict=True))
    return sum(rest, first)
