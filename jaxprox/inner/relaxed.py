"""A nonsmooth function, some of whose coordinates are moved into the augmented Lagrangian."""

import jax.numpy as jnp
from jax import Array

from jaxprox.functions.base import Traits, Wrapper


class Relaxed(Wrapper):
    """`u ↦ min g(z) + ⟨y, u − z⟩ + Σ (uᵢ − zᵢ)²/(2 softnessᵢ)`.

    A coordinate with a softness of zero has `zᵢ = uᵢ`, so that its constraint stays a constraint.
    The softness is a scalar unless g is separable.
    """

    multiplier: Array
    softness: Array

    @property
    def traits(self) -> Traits:
        return Traits(separable=self.function.traits.separable)

    def evaluate(self, x: Array) -> Array:
        soft = self.softness > 0
        softness = jnp.where(soft, self.softness, 1)
        z = jnp.where(soft, self.function.proximal(x + softness * self.multiplier, softness), x)
        coupling = jnp.sum((x - z) * (self.multiplier + (x - z) / (2 * softness)))
        return coupling if self.function.traits.indicator else coupling + self.function.evaluate(z)

    def proximal(self, x: Array, c: Array) -> Array:
        shifted = x + self.softness * self.multiplier
        z = self.function.proximal(shifted, c + self.softness)
        return jnp.where(self.softness > 0, x + c / (c + self.softness) * (z - shifted), z)
