"""Normal equations, by loops that `one_launch` can join if they are small, or else by libraries."""

import jax
import jax.numpy as jnp
from jax import Array

from jaxprox_kernels.dense import entry, with_entry
from jaxprox_kernels.launch import can_join, map_products

# Beyond this order, libraries gain more than joined kernels do.
_LOOP_ORDER = 40


def is_looped(order: int) -> bool:
    """Whether a factorisation of this order calls no library."""
    return order <= _LOOP_ORDER and can_join()


def gram(matrix: Array, weights: Array) -> Array:
    """`matrixᵀ diag(weights) matrix`."""
    weighted = weights[:, None] * matrix
    if not is_looped(matrix.shape[1]):
        return matrix.T @ weighted
    return map_products(lambda column: column @ weighted, matrix.T, matrix.size)


def cholesky(matrix: Array) -> Array:
    """The lower triangular factor. Its last entry is not finite unless the matrix is definite."""
    order = matrix.shape[0]
    if not is_looped(order):
        return jax.lax.linalg.cholesky(matrix, symmetrize_input=False)
    index = jnp.arange(order)

    def add_row(j: Array, upper: Array) -> Array:
        row = entry(matrix, j) - entry(upper, j, axis=1) @ upper
        return with_entry(upper, j, jnp.where(index >= j, row * jax.lax.rsqrt(entry(row, j)), 0))

    return jax.lax.fori_loop(0, order, add_row, jnp.zeros_like(matrix)).T


def cholesky_solve(factor: Array, rhs: Array) -> Array:
    """`(factor factorᵀ)⁻¹ rhs`, for a vector."""
    order = factor.shape[0]
    if not is_looped(order):
        return jax.scipy.linalg.cho_solve((factor, True), rhs)
    index = jnp.arange(order)
    # The columns of the factor, and then those of its transpose, last first. One loop runs both.
    sweeps = jnp.concatenate([factor.T, factor[::-1]])

    def substitute(step: Array, x: Array) -> Array:
        j, column = jnp.minimum(step, 2 * order - 1 - step), entry(sweeps, step)
        known = entry(x, j) / entry(column, j)
        return jnp.where(index == j, known, x - known * column)

    return jax.lax.fori_loop(0, 2 * order, substitute, rhs)
