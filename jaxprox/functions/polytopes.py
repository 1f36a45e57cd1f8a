"""Polyhedra, and the polytopes of transport plans. A solver sees their bounds and equations."""

import math
from collections.abc import Iterator
from typing import Any

import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax import Array
from jax.typing import ArrayLike

from jaxprox.core.arrays import PyTree, as_array, epsilon, namespace
from jaxprox.core.checks import Requirement, nonnegative
from jaxprox.core.layout import Layout, ravel
from jaxprox.core.linear import Map, Matrix, as_map
from jaxprox.functions.base import Function, Sum, Term, Traits, indicator, prepare
from jaxprox.functions.constraints import Box, Equality
from jaxprox.functions.parameters import matrix_shape
from jaxprox.functions.plans import ENTROPIC, EUCLIDEAN, Link, Sums, nearest_plan


class Polyhedron(Sum):
    """The set `Gx ≤ h`, `Ax = b`. Either pair may be None. An entry of h may be infinite.

    Example:
        >>> triangle = jp.Polyhedron([[1.0, 1.0], [-1.0, 0.0], [0.0, -1.0]], [1.0, 0.0, 0.0])
        >>> triangle.prox([1.0, 1.0]).round(4).tolist()
        [0.5, 0.5]
    """

    def __init__(self, G: Any = None, h: PyTree = None, A: Any = None, b: PyTree = None) -> None:
        inequalities, equalities = _block(G, h, "G", "h"), _block(A, b, "A", "b")
        summands = []
        if inequalities is not None:
            summands.append(Box(hi=h) @ inequalities)
        if equalities is not None:
            summands.append(Equality(equalities, b))
        if not summands:
            raise ValueError("Polyhedron: give G and h, or A and b, or both")
        self.summands = tuple(summands)


def _block(matrix: Any, side: PyTree, name: str, side_name: str) -> Map | None:
    if (matrix is None) != (side is None):
        raise ValueError(f"Polyhedron: {name} and {side_name} must be given together")
    if matrix is None:
        return None
    matrix = as_map(matrix, f"Polyhedron: {name}")
    if isinstance(matrix, Matrix):
        shape = as_array(side, f"Polyhedron: {side_name}").shape
        if len(shape) == 1 and shape[0] % max(matrix.shape[0], 1) != 0:
            raise ValueError(
                f"Polyhedron: {side_name} has shape {shape}, but {name} has {matrix.shape[0]} rows"
            )
    return matrix


class Plans(Function):
    """A set of nonnegative matrices with fixed row and column sums."""

    traits = Traits(indicator=True)

    def kl_projection(self, scores: ArrayLike) -> Array:
        """The matrix of the set that is nearest to `exp(scores)` in Kullback–Leibler divergence.

        For `scores = -cost / γ` it is the optimal plan under the regulariser `γ Σ X log X`, to
        which Sinkhorn's iteration converges. A score of −inf forbids its route.

        Example:
            >>> jp.Birkhoff().kl_projection(np.log([[3.0, 1.0], [1.0, 3.0]])).round(6).tolist()
            [[0.75, 0.25], [0.25, 0.75]]
        """
        flat, layout = ravel(scores, "scores")
        bound = prepare(self, layout)
        assert isinstance(bound, Transport)
        return layout.unflatten(bound.nearest(ENTROPIC, jnp.asarray(flat)))


class Transport(Plans):
    """The nonnegative matrices with these row sums and column sums, whose totals must agree.

    `Transport(a, b).prox(-cost / γ)` is the optimal plan under the regulariser `γ/2 ‖X‖²`. An entry
    of −inf there forbids its route.

    Example:
        >>> jp.Transport([1.0, 3.0], [2.0, 2.0]).prox(np.zeros((2, 2))).round(4).tolist()
        [[0.5, 0.5], [1.5, 1.5]]
    """

    row_sums: Array
    column_sums: Array

    def __init__(self, row_sums: ArrayLike, column_sums: ArrayLike) -> None:
        self.row_sums = as_array(row_sums, "Transport: row_sums")
        self.column_sums = as_array(column_sums, "Transport: column_sums")
        if 0 in (self.row_sums.ndim, self.column_sums.ndim):
            raise ValueError("Transport: row_sums and column_sums must be vectors")

    def requirements(self) -> Iterator[Requirement]:
        yield nonnegative(self.row_sums, "row_sums")
        yield nonnegative(self.column_sums, "column_sums")
        sent, received = self.row_sums.sum(-1), self.column_sums.sum(-1)
        # Sums that were normalised in float32 agree no better, whatever their dtype is now.
        balanced = abs(sent - received) <= 16 * epsilon(np.float32) * sent
        yield Requirement(balanced, "row_sums and column_sums must have the same total")

    def bind(self, layout: Layout) -> Function:
        if matrix_shape(layout, "Transport") != self._shape:
            raise ValueError(
                f"Transport: row_sums and column_sums need x of shape {self._shape}, "
                f"not {layout.describe()}"
            )
        return self

    @property
    def _shape(self) -> tuple[int, ...]:
        return self.row_sums.shape + self.column_sums.shape

    @property
    def _sums(self) -> Sums:
        """Exactly equal totals keep the dependent equations consistent, in derivative too."""
        sent, received = self.row_sums.sum(), self.column_sums.sum()
        ratio = sent / namespace(received).where(received == 0, 1, received)
        return Sums(self.row_sums, self.column_sums * ratio)

    def terms(self, layout: Layout) -> Iterator[Term]:
        rows, columns = self._shape
        by_row = scipy.sparse.kron(scipy.sparse.eye(rows), np.ones((1, columns)), "csr")
        by_column = scipy.sparse.kron(np.ones((1, rows)), scipy.sparse.eye(columns), "csr")
        adder = scipy.sparse.vstack([by_row, by_column])
        sums = self._sums
        parts = Box(lo=0.0) + Equality(adder, namespace(*sums).concatenate(sums))
        return prepare(parts, layout).terms(layout)

    def evaluate(self, x: Array) -> Array:
        plan, sent, received = x.reshape(self._shape), self.row_sums.sum(), self.column_sums.sum()
        errors = jnp.append(plan.sum(1) - self.row_sums, plan.sum(0) - self.column_sums)
        return indicator(jnp.append(-x, jnp.abs(errors) - jnp.abs(sent - received)), 1 + sent)

    def proximal(self, x: Array, c: Array) -> Array:
        return self.nearest(EUCLIDEAN, x)

    def nearest(self, link: Link, x: Array) -> Array:
        """The projection of a flat vector, in the distance that goes with a link."""
        return nearest_plan(link, x.reshape(self._shape), self._sums).ravel()


class Birkhoff(Plans):
    """The doubly stochastic matrices, which are the convex hull of the permutations.

    Example:
        >>> jp.Birkhoff().prox([[0.5, 0.0], [0.0, 0.5]]).round(4).tolist()
        [[0.75, 0.25], [0.25, 0.75]]
    """

    def bind(self, layout: Layout) -> Function:
        ones = np.ones(matrix_shape(layout, "Birkhoff", square=True)[0], layout.dtype)
        return Transport(ones, ones)

    def evaluate(self, x: Array) -> Array:
        order = math.isqrt(x.size)
        return self.bind(Layout.array((order, order), x.dtype)).evaluate(x)
