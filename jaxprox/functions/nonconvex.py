"""Nonconvex functions with a cheap prox. Convex solvers refuse them; `prox` and optax take them.

Where several points are nearest, the prox returns one of them: ties go to the earlier entry.
"""

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxprox.core.checks import check_count
from jaxprox.functions.balls import Round
from jaxprox.functions.base import Function, Traits, indicator
from jaxprox.functions.euclidean import polar
from jaxprox.functions.parameters import Weighted
from jaxprox.functions.simplices import Simplex, project_simplex
from jaxprox.functions.spectra import map_singular_values, singular_values
from jaxprox.functions.spectral import OfMatrix

_SET = Traits(convex=False, indicator=True)


def _largest(scores: Array, k: int) -> Array:
    """The positions of the k highest scores."""
    return jax.lax.top_k(jax.lax.stop_gradient(scores), min(k, scores.size))[1]


def _at_most_nonzero(x: Array, k: int) -> Array:
    return jnp.where(jnp.count_nonzero(x) <= k, 0, jnp.inf).astype(x.dtype)


class L0(Weighted):
    """The sum of `weightᵢ` over the nonzero entries. Its prox is hard thresholding.

    Example:
        >>> jp.L0(2.0).prox([3.0, -1.5], 1.0).tolist()
        [3.0, 0.0]
    """

    traits = Traits(convex=False, separable=True)

    def evaluate(self, x: Array) -> Array:
        return jnp.sum(self.weight * (x != 0))

    def proximal(self, x: Array, c: Array) -> Array:
        return jnp.where(jnp.abs(x) < jnp.sqrt(2 * c * self.weight), 0, x)


class KSparse(Function):
    """The vectors with at most k nonzero entries.

    Example:
        >>> jp.KSparse(1).prox([1.0, -3.0, 2.0]).tolist()
        [0.0, -3.0, 0.0]
    """

    k: int = eqx.field(static=True)
    traits = _SET

    def __init__(self, k: int) -> None:
        self.k = check_count(k, "KSparse: k", least=0)

    def evaluate(self, x: Array) -> Array:
        return _at_most_nonzero(x, self.k)

    def proximal(self, x: Array, c: Array) -> Array:
        kept = _largest(jnp.abs(x) if jnp.ndim(c) == 0 else jnp.abs(x) / jnp.sqrt(c), self.k)
        return jnp.zeros_like(x).at[kept].set(x[kept])


class SparseSimplex(Simplex):
    """The points of `Simplex(total)` with at most k nonzero entries.

    Example:
        >>> jp.SparseSimplex(2).prox([0.5, 0.25, 0.5]).tolist()
        [0.5, 0.0, 0.5]
    """

    k: int = eqx.field(static=True)
    traits = _SET

    def __init__(self, k: int, total: ArrayLike = 1.0) -> None:
        super().__init__(total)
        self.k = check_count(k, "SparseSimplex: k")

    def evaluate(self, x: Array) -> Array:
        return super().evaluate(x) + _at_most_nonzero(x, self.k)

    def proximal(self, x: Array, c: Array) -> Array:
        kept = _largest(x, self.k)
        return jnp.zeros_like(x).at[kept].set(project_simplex(x[kept], self.total))


class L1Sphere(Round):
    """The set `‖x − center‖₁ = radius`.

    Example:
        >>> jp.L1Sphere(1.0).prox([0.25, -0.25]).tolist()
        [0.5, -0.5]
    """

    traits = _SET

    def evaluate(self, x: Array) -> Array:
        return self._allows(jnp.abs(jnp.sum(jnp.abs(x - self.center)) - self.radius))

    def proximal(self, x: Array, c: Array) -> Array:
        signs = jnp.where(x < self.center, -1, 1)
        return self.center + signs * project_simplex(signs * (x - self.center), self.radius)


class L2Sphere(Round):
    """The set `‖x − center‖₂ = radius`. The center itself projects along the first axis.

    Example:
        >>> jp.L2Sphere(10.0).prox([3.0, 4.0]).round(6).tolist()
        [6.0, 8.0]
    """

    traits = _SET

    def evaluate(self, x: Array) -> Array:
        return self._allows(jnp.abs(polar(x - self.center)[0] - self.radius))

    def proximal(self, x: Array, c: Array) -> Array:
        length, direction = polar(x - self.center)
        return self.center + self.radius * jnp.where(length == 0, direction.at[0].set(1), direction)


class LowRank(OfMatrix):
    """The matrices of at most this rank.

    Example:
        >>> jnp.diag(jp.LowRank(1).prox(np.diag([3.0, 0.5]))).round(6).tolist()
        [3.0, 0.0]
    """

    rank: int = eqx.field(static=True)
    traits = _SET

    def __init__(self, rank: int) -> None:
        self.rank = check_count(rank, "LowRank: rank", least=0)

    def evaluate(self, x: Array) -> Array:
        values = singular_values(x.reshape(self.shape))
        return indicator(values[self.rank :], values[0])

    def proximal(self, x: Array, c: Array) -> Array:
        def truncate(values: Array) -> tuple[Array, Array]:
            kept = jnp.arange(values.size) < self.rank
            return jnp.where(kept, values, 0), kept

        return map_singular_values(truncate, x.reshape(self.shape)).ravel()
