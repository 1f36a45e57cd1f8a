"""How good a point is, on the user's own data. Every `SOLVED` comes from here."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxprox.core.arrays import epsilon, max_norm
from jaxprox.core.driver import UNDECIDED, Report
from jaxprox.core.options import Tolerance, excess
from jaxprox.qp.program import Point, Program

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


class Judge(NamedTuple):
    """A program with what is needed to hold its points to a tolerance.

    Attributes:
        row_norms: The size of each row, with which a default tolerance shrinks.
        cost_norm: The same for the objective.
    """

    program: Program
    tolerance: Tolerance
    row_norms: Array
    cost_norm: Array

    @staticmethod
    def of(program: Program, tolerance: Tolerance, row_norms: Array) -> "Judge":
        cost_norm = max_norm((program.q, program.matrices.curvatures(program.q)))
        return Judge(program, tolerance, nonzero(row_norms), nonzero(cost_norm))

    def report(self, point: Point) -> Report[Measured]:
        """The residuals of a point, once it is put exactly within the bounds."""
        matrices = self.program.matrices
        x, w = self.program.clip(point.x), point.w
        sizes = matrices.entrywise(jnp.abs)
        products = Products(matrices.curve(x), matrices.rows(x), matrices.combine(w))
        terms = Products(sizes.curve(abs(x)), sizes.rows(abs(x)), sizes.combine(abs(w)))
        return self._assess(point._replace(x=x), products, Products(*map(jnp.abs, terms)))

    def report_origin(self) -> Report[Measured]:
        """The same for `x = 0` and `w = 0`, which needs no product."""
        x, w = jnp.zeros_like(self.program.q), jnp.zeros_like(self.row_norms)
        zeros = Products(x, w, x)
        report = self._assess(Point(x, w, w != 0), zeros, zeros)
        outside = jnp.any(self.program.clip(x) != 0)
        return report._replace(excess=jnp.where(outside, jnp.inf, report.excess))

    def _assess(self, point: Point, products: Products, terms: Products) -> Report[Measured]:
        program, threshold = self.program, self.tolerance.threshold
        x, w, q = point.x, point.w, program.q
        rounding = _ROUNDING * epsilon(x)

        violation = jnp.maximum(products.rows - program.upper, program.lower - products.rows)
        gradient = products.curve + q + products.force
        gradient_terms = terms.curve + jnp.abs(q) + terms.force
        prices = w * program.bound(w)
        gap = jnp.abs(_accurate_sum(jnp.concatenate([x * (products.curve + q), prices])))
        value = jnp.sum(x * (products.curve / 2 + q))

        # Bounds are compared without any arithmetic, and independent errors add in squares.
        computed = jnp.arange(w.size) < sum(program.matrices.sizes[1:])
        row_error = rounding * terms.rows * computed
        gradient_error = rounding * gradient_terms
        summands = jnp.concatenate([x * (terms.curve + jnp.abs(q)), prices])
        gap_error = rounding * jnp.linalg.norm(summands)
        gap_terms = jnp.sum(jnp.abs(x) * (jnp.abs(products.curve) + jnp.abs(q)))
        ratios = (
            excess(jnp.maximum(violation + row_error, 0), threshold(terms.rows, self.row_norms)),
            excess(
                jnp.abs(gradient) + gradient_error,
                threshold(max_norm(gradient_terms), self.cost_norm),
            ),
            excess(gap + gap_error, threshold(gap_terms, self.cost_norm)),
        )
        return Report(
            Measured(point, gap),
            value,
            jnp.max(violation, initial=0),
            max_norm(gradient),
            jnp.maximum(jnp.maximum(ratios[0], ratios[1]), ratios[2]),
            jnp.int32(UNDECIDED),
        )


def nonzero(size: Array) -> Array:
    """A size to measure by: one in place of zero."""
    return jnp.where(size > 0, size, 1)


def _accurate_sum(terms: Array) -> Array:
    """A sum in which large terms cancel exactly, because their leading parts lie on one grid."""
    anchor = 4 * jnp.sum(jnp.abs(terms))
    coarse = (terms + anchor) - anchor
    return jnp.sum(coarse) + jnp.sum(terms - coarse)
