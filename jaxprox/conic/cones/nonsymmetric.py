"""The exponential and power cones, with the scaling and the corrector of Dahl and Andersen (2022).

Each is the set of `(t, u, v)` with `t ≤ p(u, v)`, for a concave p of degree one. A power cone also
has the face `−t ≤ p`. The barrier is minus the logarithms of the gaps to the faces, of u and of v,
the last two with weights. With `m = (0, 1/u, −1/v)`, the Hessian of p is `−curvature · mmᵀ`.
A frame is a 3 × 3 matrix whose columns are the eigenvectors.
"""

import abc
from collections.abc import Callable
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxprox.conic.cones.base import Cone, Pair, Spectrum
from jaxprox.functions.exponential_cone import project_exponential
from jaxprox.functions.power_cone import project_power

# A smaller secant is mostly rounding, and the update along it would change little.
_LEAST_SECANT = 1e-4
# Newton steps for the gradient of the conjugate barrier, and sweeps of Jacobi's method.
_NEWTON_STEPS, _SWEEPS = 7, 5
# The logarithm of a step's length is bisected so often, from this least length up to 2.
_BISECTIONS, _LEAST_LENGTH = 14, 2.0**-31
# A larger gap of a power cone, as where t's multiplier is zero, gives the same s̃ up to rounding.
_WIDEST_GAP = 80


class _Surface(NamedTuple):
    """p at a point, with u and v times its two partial derivatives."""

    height: Array
    along_u: Array
    along_v: Array
    curvature: Array


class _Local(NamedTuple):
    """s, s̃, and a matrix whose product with its transpose is ∇²F(s)⁻¹."""

    s: Array
    shadow: Array
    inverse_root: Array


class Nonsymmetric(Cone):
    """What the two cones share. Its private methods take a point in the order `(t, u, v)`."""

    # The row that holds t.
    lead: ClassVar[int]

    @abc.abstractmethod
    def _surface(self, u: Array, v: Array) -> _Surface: ...

    @abc.abstractmethod
    def _weights(self) -> tuple[Array | int, Array | int]:
        """Of the logarithms of u and v."""

    @abc.abstractmethod
    def _gaps(self, t: Array, height: Array) -> list[Array]:
        """To the face `t ≤ p`, and to the other if there is one."""

    @abc.abstractmethod
    def _dual_gap(self, z: Array) -> Array:
        """Positive inside the dual cone, and of degree zero."""

    @abc.abstractmethod
    def _shadow(self, z: Array) -> Array:
        """s̃, the point where −∇F is z."""

    @abc.abstractmethod
    def _project(self, v: Array) -> Array:
        """On the cone itself, in the order of its rows."""

    def barrier(self, s: Array) -> Array:
        t, u, v = self._read(s)
        (of_u, of_v), gaps = self._weights(), self._gaps(t, self._surface(u, v).height)
        return -sum(map(jnp.log, gaps), of_u * jnp.log(u) + of_v * jnp.log(v))

    def contains(self, s: Array) -> Array:
        t, u, v = self._read(s)
        return jnp.all(jnp.stack([u, v, *self._gaps(t, self._surface(u, v).height)]) > 0)

    def dual_contains(self, z: Array) -> Array:
        return self._dual_gap(self._read(z)) > 0

    def scale(self, point: Pair) -> Spectrum:
        """H⁻¹ is the BFGS update of `mean · ∇²F(s)` that maps s to z and s̃ to −∇F(s)."""
        mean = point.s @ point.z / 3
        root = self._write(self._hessian_root(self._read(point.s)))
        inverse = self._inverse(root)
        shadow = self._write(self._shadow(self._read(point.z)))
        # It is built where ∇²F is the identity. Near the central path the two pairs are one.
        s, z = point.s @ root, inverse @ point.z / mean
        ds, dz = s - mean * (shadow @ root), z - s
        secant = ds @ dz
        apart = secant > _LEAST_SECANT
        third = _unit(jnp.cross(s, jnp.where(apart, ds, jnp.arange(3) == jnp.argmin(abs(s)))))
        second = jnp.where(apart, dz * jax.lax.rsqrt(secant), _unit(jnp.cross(s, third)))
        frame, norms = _singular_vectors(root @ jnp.stack([z / 3**0.5, second, third], axis=1))
        inside = self.contains(point.s) & self.dual_contains(point.z)
        eigenvalues = jnp.where(inside, 1 / (mean * norms**2), jnp.nan)
        return Spectrum(frame, eigenvalues, _Local(point.s, shadow, inverse.T))

    def rotate(self, frame: Array, v: Array) -> Array:
        return jnp.sum(frame * v[:, None], axis=0)

    def unrotate(self, frame: Array, v: Array) -> Array:
        return jnp.sum(frame * v, axis=1)

    def correction(self, scaling: Spectrum, step: Pair, target: Array, share: Array) -> Array:
        """The second-order term is `−½ H ∇³F[ds, ∇²F⁻¹dz]`."""
        frame, eigenvalues, (s, shadow, inverse_root) = scaling
        change = inverse_root @ (step.z @ inverse_root)

        def along_ds(s: Array) -> Array:
            return jax.jvp(jax.grad(self.barrier), (s,), (step.s,))[1]

        third = self.rotate(frame, jax.jvp(along_ds, (s,), (change,))[1])
        return -target * shadow - share / 2 * self.unrotate(frame, eigenvalues * third)

    def shrinkage(self, scaling: Spectrum, point: Pair, step: Pair) -> Array:
        def bisect(length: Array, factor: Array) -> tuple[Array, None]:
            longer = length * factor
            s, z = point.s + longer * step.s, point.z + longer * step.z
            return jnp.where(self.contains(s) & self.dual_contains(z), longer, length), None

        least = jnp.asarray(_LEAST_LENGTH, point.s.dtype)
        factors = (2 / _LEAST_LENGTH) ** 0.5 ** np.arange(1, _BISECTIONS + 1)
        return 1 / jax.lax.scan(bisect, least, jnp.asarray(factors, least.dtype))[0]

    def project_dual(self, v: Array) -> Array:
        return v + self._project(-v)

    def linearise(self, v: Array) -> Spectrum:
        # The shift makes it definite, so that its singular vectors are its eigenvectors.
        frame, norms = _singular_vectors(
            jax.jacfwd(self.project_dual)(v) + jnp.eye(3, dtype=v.dtype)
        )
        return Spectrum(frame, norms - 1)

    def _read(self, rows: Array) -> Array:
        return jnp.roll(rows, -self.lead, axis=0)

    def _write(self, ordered: Array) -> Array:
        return jnp.roll(ordered, self.lead, axis=0)

    def _hessian_root(self, s: Array) -> Array:
        """The Cholesky factor of ∇²F(s), in a closed form that subtracts nothing."""
        t, u, v = s
        (height, along_u, along_v, curvature), (of_u, of_v) = self._surface(u, v), self._weights()
        upper, lower, *_ = *(1 / gap for gap in self._gaps(t, height)), 0
        corner = jnp.sqrt(upper**2 + lower**2)
        coupling = (lower - upper) * (lower + upper) / corner
        bent, sloped = curvature * (upper + lower), (2 * upper * lower / corner) ** 2
        pivot = of_u + bent + sloped * along_u**2
        determinant = of_u * of_v + bent * (of_u + of_v) + bent * sloped * height**2
        determinant += sloped * (of_u * along_v**2 + of_v * along_u**2)
        root, zero = jnp.sqrt(pivot), jnp.zeros_like(t)
        last = coupling * along_v, (sloped * along_u * along_v - bent) / root
        rows = (corner, zero, zero), (coupling * along_u / u, root / u, zero)
        return jnp.array([*rows, jnp.stack([*last, jnp.sqrt(determinant / pivot)]) / v])

    def _inverse(self, root: Array) -> Array:
        """Of that factor, with its rows in the cone's order."""
        lower, identity = self._read(root), self._write(jnp.eye(3, dtype=root.dtype)).T
        first = identity[0] / lower[0, 0]
        second = (identity[1] - lower[1, 0] * first) / lower[1, 1]
        third = (identity[2] - lower[2, 0] * first - lower[2, 1] * second) / lower[2, 2]
        return jnp.stack([first, second, third])


class Exponential(Nonsymmetric):
    """`p = u log(v/u)`."""

    lead: ClassVar[int] = 0

    def centre(self, like: Array) -> Array:
        return jnp.array([-0.8278383990656786, 0.8051020015847954, 1.290927709856958], like.dtype)

    def _surface(self, u: Array, v: Array) -> _Surface:
        height = u * jnp.log(v / u)
        return _Surface(height, height - u, u, u)

    def _weights(self) -> tuple[int, int]:
        return 1, 1

    def _gaps(self, t: Array, height: Array) -> list[Array]:
        return [height - t]

    def _dual_gap(self, z: Array) -> Array:
        return jnp.where((z[0] < 0) & (z[2] > 0), 1 - z[1] / z[0] + jnp.log(-z[2] / z[0]), -1)

    def _shadow(self, z: Array) -> Array:
        root = _rise_to(self._dual_gap(z), lambda r: r + jnp.log1p(r))
        u, v = -1 / (z[0] * root), (1 + root) / (root * z[2])
        return jnp.stack([u * jnp.log(v / u) + 1 / z[0], u, v])

    def _project(self, v: Array) -> Array:
        return project_exponential(v)


class Power(Nonsymmetric):
    """`p = u^α · v^(1 − α)`."""

    alpha: Array
    lead: ClassVar[int] = 2

    def centre(self, like: Array) -> Array:
        return jnp.sqrt(jnp.array([1 + self.alpha, 2 - self.alpha, 0], like.dtype))

    def _surface(self, u: Array, v: Array) -> _Surface:
        alpha, beta, height = self.alpha, 1 - self.alpha, v * (u / v) ** self.alpha
        return _Surface(height, alpha * height, beta * height, alpha * beta * height)

    def _weights(self) -> tuple[Array, Array]:
        return 1 - self.alpha, self.alpha

    def _gaps(self, t: Array, height: Array) -> list[Array]:
        return [height - t, height + t]

    def _dual_gap(self, z: Array) -> Array:
        height = self._surface(z[1] / self.alpha, z[2] / (1 - self.alpha)).height
        gap = jnp.minimum(2 * jnp.log(height / abs(z[0])), _WIDEST_GAP)
        return jnp.where((z[1] > 0) & (z[2] > 0), gap, -1)

    def _shadow(self, z: Array) -> Array:
        alpha, beta = self.alpha, 1 - self.alpha

        def rising(r: Array) -> Array:
            w = -jnp.expm1(-r) / 2
            return r + 2 * (
                alpha * jnp.log1p(beta / alpha * w) + beta * jnp.log1p(alpha / beta * w)
            )

        ratio = 1 / jnp.expm1(_rise_to(self._dual_gap(z), rising))
        u, v = (1 + alpha + 2 * alpha * ratio) / z[1], (1 + beta + 2 * beta * ratio) / z[2]
        return jnp.stack([-z[0] * self._surface(u, v).height ** 2 / (2 + 2 * ratio), u, v])

    def _project(self, v: Array) -> Array:
        return project_power(v, self.alpha)


def _rise_to(level: Array, rising: Callable[[Array], Array]) -> Array:
    """Where a concave function with `f(0) = 0` and `f′(0) = 2` reaches a level, from the left."""

    def newton(_: int, root: Array) -> Array:
        value, slope = jax.value_and_grad(rising)(root)
        return root + (level - value) / slope

    return jax.lax.fori_loop(0, _NEWTON_STEPS, newton, level / 2)


def _unit(v: Array) -> Array:
    return v * jax.lax.rsqrt(v @ v)


def _singular_vectors(matrix: Array) -> tuple[Array, Array]:
    """The left ones and their values, by Hestenes' one-sided Jacobi method.

    It keeps the digits of the small singular values.
    """

    def turn(_: int, columns: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        a, b, c = columns
        product, half = jnp.sum(a * b), jnp.sum(b * b - a * a) / 2
        tangent = product / (half + jnp.copysign(jnp.hypot(half, product), half))
        tangent = jnp.where(product == 0, 0, tangent)
        cosine = jax.lax.rsqrt(1 + tangent**2)
        return cosine * (b + tangent * a), c, cosine * (a - tangent * b)

    a, b, c = matrix.T
    matrix = jnp.stack(jax.lax.fori_loop(0, 3 * _SWEEPS, turn, (a, b, c)), axis=1)
    norms = jnp.linalg.norm(matrix, axis=0)
    return matrix / norms, norms
