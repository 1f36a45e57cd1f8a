"""The exponential cone.

Its projection solves the equation of Friberg (Projection onto the exponential cone: a univariate
root-finding problem).
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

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


class ExponentialCone(ThreeDimensional):
    """The set of `(a, b, c)` with `b·exp(a/b) ≤ c` and `b > 0`, and its closure.

    x is one triple, or an array with a triple along its last axis, or a vector of triples.

    Example:
        >>> jp.ExponentialCone().prox([[1.0, 2.0, -9.0], [-1.0, -1.0, 2.0]]).tolist()
        [[0.0, 0.0, 0.0], [-1.0, 0.0, 2.0]]
        >>> float(jp.ExponentialCone()([1.0, 1.0, 3.0]))
        0.0
    """

    def proximal(self, x: Array, c: Array) -> Array:
        return project_exponential(x.reshape(-1, 3)).reshape(-1)


@jax.jit
def project_exponential(v: Array) -> Array:
    """Project each triple of a `(..., 3)` array on the exponential cone.

    The projection on the dual cone is `v + project_exponential(-v)`.
    """
    r, s, t = entries = entries_of(v)
    lower, upper = _ratio_bounds(r, s)
    limit = log_limit(v)
    inside = (s > 0) & (s * jnp.exp(upper) <= t)
    polar = (r > 0) & (r * jnp.exp(-lower) <= -t)
    flat = ((r <= 0) & (s <= 0)) | (lower > limit) | (upper < -limit)
    curved = ~(inside | polar | flat)
    # Any other triple has no root, and is given a harmless one.
    nearest, _ = _onto_exponential(tuple(jnp.where(curved, entry, 1) for entry in entries))
    dropped = (r > 0, s <= 0, t < 0)
    return joined(curved, nearest, entries, [~inside & (polar | drop) for drop in dropped])


def _ratio_bounds(r: Array, s: Array) -> tuple[Array, Array]:
    """The ρ between which both the cone's and the polar's part of `(r, s, t)` are positive."""
    r, s = jax.lax.stop_gradient((r, s))
    return jnp.where(r > 0, 1 - s / r, -jnp.inf), jnp.where(s > 0, r / s, jnp.inf)


class _Rays(NamedTuple):
    """Orthogonal rays of the exponential cone and of its polar, all scaled to stay finite.

    Attributes:
        primal: `down·(ρ, 1, exp ρ)`, where ρ is the ratio `a/b`.
        polar: `up·(1, 1 − ρ, −exp(−ρ))`.
        normal: The normal of their plane. The root is the ρ whose plane holds the point.
        turns: How fast `(ρ, 1, exp ρ)` and `(1, 1 − ρ, −exp(−ρ))` move along it with ρ.
    """

    up: Array
    down: Array
    primal: Triple
    polar: Triple
    normal: Triple
    turns: tuple[Array, Array]

    @staticmethod
    def at(ratio: Array) -> "_Rays":
        up, down = shares(ratio)
        high, low, rest = up * up, down * down, 1 - ratio
        return _Rays(
            up,
            down,
            primal=(ratio * down, down, up),
            polar=(up, rest * up, -down),
            normal=(low + rest * high, -high - ratio * low, (1 - ratio * rest) * up * down),
            turns=(low + (1 + rest * rest) * high, high + (1 + ratio * ratio) * low),
        )


@jax.custom_jvp
def _onto_exponential(v: Triple) -> tuple[Triple, Array]:
    """The projection of a point that lands on the curved boundary, and its ratio `a/b`."""
    unit, scale = _normalised(v)
    r, s, _ = unit

    def newton_step(ratio: Array) -> Array:
        rays = _Rays.at(ratio)
        parts = jnp.maximum(s - (1 - ratio) * r, 0), jnp.maximum(r - ratio * s, 0)
        return (1 - ratio * (1 - ratio)) * dot(rays.normal, unit) / dot(parts, rays.turns)

    # Friberg's function has |h″| < 2.54·h′ wherever both parts are positive.
    ratio = bracketed_root(newton_step, *_ratio_bounds(*v[:2]), rate=3)
    ray = _Rays.at(ratio).primal
    length = _along(ray, unit)
    a, b, c = (scale * (length * entry) for entry in ray)
    return (a, b, c), ratio


@_onto_exponential.defjvp
def _onto_exponential_jvp(primals: tuple, tangents: tuple) -> tuple[tuple, tuple]:
    """The Jacobian is 1 along the ray, 0 along the polar ray, and between them along the normal."""
    (v,), (change,) = primals, tangents
    nearest, ratio = _onto_exponential(v)
    (unit, scale), rays = _normalised(v), _Rays.at(ratio)
    own = rays.down * _along(rays.primal, unit) * rays.turns[0]
    slope = own + rays.up * _along(rays.polar, unit) * rays.turns[1]
    across = dot(rays.normal, change)
    lengthwise = dot(rays.primal, change) / dot(rays.primal, rays.primal)
    sideways = across * (own / slope / dot(rays.normal, rays.normal))
    moved = tuple(
        lengthwise * p + sideways * n for p, n in zip(rays.primal, rays.normal, strict=True)
    )
    return (nearest, ratio), (moved, across / scale * (1 / slope))


def _normalised(v: Triple) -> tuple[Triple, Array]:
    r, s, t = v
    scale = jax.lax.stop_gradient(jnp.maximum(jnp.maximum(jnp.abs(r), jnp.abs(s)), jnp.abs(t)))
    return (r / scale, s / scale, t / scale), scale


def _along(ray: Triple, v: Triple) -> Array:
    """The multiple of a ray that is nearest to v."""
    return jnp.maximum(dot(ray, v), 0) / dot(ray, ray)
