"""How good a point is, on the user's own data. Every `SOLVED` comes from here."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxprox.core.arrays import epsilon
from jaxprox.core.driver import UNDECIDED, Report
from jaxprox.core.options import Tolerance
from jaxprox.qp.program import Matrices, Point, Program
from jaxprox_kernels.reductions import split_products, summarise

# A computed sum is taken to be wrong by this many rounding units of its terms' total size, which
# is about three standard deviations. A residual passes only with that much to spare, so that it
# still passes in exact arithmetic.
_ROUNDING = 0.5


class Measured(NamedTuple):
    """A point with its duality gap, which a `Report` has no other place for."""

    point: Point
    gap: Array


class Products(NamedTuple):
    """`Px`, `Cx` and `Cᵀw`."""

    curve: Array
    rows: Array
    force: Array


class Sizes(NamedTuple):
    """Those of the matrices.

    Attributes:
        entries: Their absolute values, which bound the rounding of a product.
        rows: The norm of each row, with which a default tolerance shrinks.
        curvatures: The diagonal of P.
    """

    entries: Matrices
    rows: Array
    curvatures: Array

    @staticmethod
    def of(matrices: Matrices, row_norms: Array) -> "Sizes":
        curvatures = matrices.curvatures(jnp.zeros(matrices.variables, matrices.dtype))
        return Sizes(matrices.entrywise(jnp.abs), nonzero(row_norms), curvatures)


class Judge(NamedTuple):
    """A program with what is needed to hold its points to a tolerance.

    Attributes:
        cost_norm: The size of the objective, with which a default tolerance shrinks.
    """

    program: Program
    tolerance: Tolerance
    sizes: Sizes
    cost_norm: Array

    @staticmethod
    def of(program: Program, tolerance: Tolerance, sizes: Sizes) -> "Judge":
        (cost_norm,) = summarise([jnp.maximum(abs(program.q), sizes.curvatures)])
        return Judge(program, tolerance, sizes, nonzero(cost_norm))

    def report(self, point: Point) -> Report[Measured]:
        """The residuals of a point, once it is put exactly within the bounds."""
        matrices, sizes = self.program.matrices, self.sizes.entries
        x, w = self.program.clip(point.x), point.w
        products = Products(matrices.curve(x), matrices.rows(x), matrices.combine(w))
        terms = Products(sizes.curve(abs(x)), sizes.rows(abs(x)), sizes.combine(abs(w)))
        return self._assess(point._replace(x=x), products, Products(*map(jnp.abs, terms)))

    def report_origin(self) -> Report[Measured]:
        """The same for `x = 0` and `w = 0`, which needs no product."""
        x, w = jnp.zeros_like(self.program.q), jnp.zeros_like(self.sizes.rows)
        zeros = Products(x, w, x)
        report = self._assess(Point(x, w, w != 0), zeros, zeros)
        outside = jnp.any(self.program.clip(x) != 0)
        return report._replace(excess=jnp.where(outside, jnp.inf, report.excess))

    def _assess(self, point: Point, products: Products, terms: Products) -> Report[Measured]:
        program, threshold = self.program, self.tolerance.threshold
        x, w, q = point.x, point.w, program.q
        rounding = _ROUNDING * epsilon(x)

        violation = jnp.maximum(products.rows - program.upper, program.lower - products.rows)
        # Bounds are compared without any arithmetic.
        computed = np.arange(w.size) < sum(program.matrices.sizes[1:])
        row_limit = _positive(threshold(terms.rows, self.sizes.rows))
        row_excess = (violation + rounding * terms.rows * computed) / row_limit
        gradient = jnp.abs(products.curve + q + products.force)
        gradient_terms = terms.curve + jnp.abs(q) + terms.force
        # The gap is a difference of large terms. Only the rounding of Px is left in it.
        leading, trailing = split_products(
            jnp.concatenate([x, x, w]), jnp.concatenate([products.curve, q, program.bound(w)])
        )
        costs, slopes = x * (products.curve / 2 + q), abs(x) * (abs(products.curve) + abs(q))

        padded = gradient + rounding * gradient_terms
        maxima = [violation, row_excess, gradient, padded, gradient_terms]
        sums = [costs, slopes, (rounding * x * terms.curve) ** 2, trailing]
        totals = summarise(maxima, sums, [leading])
        primal, primal_excess, dual, dual_bound, dual_size = totals[:5]
        value, gap_size, variance, small_part, large_part = totals[5:]
        gap = abs(large_part + small_part)
        # Nor can anyone confirm a gap that is finer than the rounding of the objective itself.
        gap_error = jnp.sqrt(2 * variance + (rounding * value / 2) ** 2)
        dual_excess = dual_bound / _positive(threshold(dual_size, self.cost_norm))
        gap_excess = (gap + gap_error) / _positive(threshold(gap_size, self.cost_norm))
        worst = jnp.maximum(primal_excess, jnp.maximum(dual_excess, gap_excess))
        worst = jnp.where(jnp.isnan(worst), np.inf, worst)
        return Report(Measured(point, gap), value, primal, dual, worst, jnp.int32(UNDECIDED))


def _positive(threshold: Array) -> Array:
    """So that a residual of zero passes a tolerance of zero."""
    return jnp.maximum(threshold, float(jnp.finfo(threshold.dtype).tiny) ** 0.5)


def nonzero(size: Array) -> Array:
    """A size to measure by: one in place of zero."""
    return jnp.where(size > 0, size, 1)
