"""Roots of monotone scalar equations, which many proxes come down to."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array


def increasing_root(fn: Callable[[Array], Array], lower: Array, upper: Array) -> Array:
    """Where an increasing, elementwise `fn` crosses zero, between bounds that may be infinite.

    It bisects the floating-point numbers in their order, not the interval, so it ends one rounding
    unit from a root of any magnitude after as many steps as the dtype has bits. The derivative with
    respect to whatever `fn` closes over is implicit, and zero where `fn` is flat or vertical.
    """
    lower, upper = jax.lax.stop_gradient(jnp.broadcast_arrays(lower, upper))
    dtype, bits = lower.dtype, 8 * lower.dtype.itemsize
    integer = jnp.dtype(f"int{bits}")

    def reorder(code: Array) -> Array:
        return jnp.where(code < 0, jnp.iinfo(integer).min - code, code)

    def rank(x: Array) -> Array:
        largest = jnp.finfo(dtype).max
        return reorder(jax.lax.bitcast_convert_type(jnp.clip(x, -largest, largest), integer))

    def number(position: Array) -> Array:
        return jax.lax.bitcast_convert_type(reorder(position), dtype)

    def bisect(fn: Callable[[Array], Array], _: Array) -> Array:
        def halve(_: int, bracket: tuple[Array, Array]) -> tuple[Array, Array]:
            low, high = bracket
            middle = (low >> 1) + (high >> 1) + (low & high & 1)
            below = fn(number(middle)) < 0
            return jnp.where(below, middle, low), jnp.where(below, high, middle)

        root = number(jax.lax.fori_loop(0, bits, halve, (rank(lower), rank(upper)))[1])
        return jnp.where(jnp.isnan(lower) | jnp.isnan(upper), jnp.nan, root)

    def divide(linearised: Callable[[Array], Array], rhs: Array) -> Array:
        slope = linearised(jnp.ones_like(rhs))
        regular = (slope > 0) & jnp.isfinite(slope)
        return jnp.where(regular, rhs / jnp.where(regular, slope, 1), 0)

    return jax.lax.custom_root(fn, jnp.zeros_like(lower), bisect, divide)
