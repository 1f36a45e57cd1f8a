"""Small dense algebra for one matrix at a time, where a CPU's library calls cost too much."""

import jax
import jax.numpy as jnp
from jax import Array

# Up to this order a loop of matrix-vector products beats LAPACK on a CPU. OpenBLAS wakes its own
# threads for a triangular solve of any size, and they then spin on the cores that XLA needs.
_LOOP_ORDER = 160
# Rows that one pass of `combine_rows` adds up...
ROW_BLOCK = 8
# ...if the matrix has more entries than this. A smaller one is quicker to multiply whole.
_WHOLE_ENTRIES = 2048


def inverse_root(matrix: Array) -> Array:
    """The lower triangular R with `RᵀR = matrix⁻¹`. Its last row is not finite if there is none."""
    order = matrix.shape[0]
    if order > _LOOP_ORDER or jax.default_backend() != "cpu":
        factor = jax.lax.linalg.cholesky(matrix, symmetrize_input=False)
        identity = jnp.eye(order, dtype=matrix.dtype)
        return jax.lax.linalg.triangular_solve(factor, identity, left_side=True, lower=True)

    def border(index: Array, root: Array) -> Array:
        """Gram and Schmidt's step, in the inner product of the matrix."""
        column = entry(matrix, index)
        row = (jnp.arange(order) == index) - (root @ column) @ root
        return with_entry(root, index, row * jax.lax.rsqrt(row @ column))

    return jax.lax.fori_loop(0, order, border, jnp.zeros_like(matrix))


def combine_rows(matrix: Array, weights: Array, column: Array, count: Array) -> Array:
    """One column of `matrixᵀ diag(weights) matrix`, when only the first `count` rows are not zero.

    The number of rows must be a multiple of `ROW_BLOCK`.
    """
    if matrix.size <= _WHOLE_ENTRIES or jax.default_backend() != "cpu":
        return (weights * entry(matrix, column, axis=1)) @ matrix

    def add_block(block: Array, total: Array) -> Array:
        for offset in range(ROW_BLOCK):
            row = entry(matrix, ROW_BLOCK * block + offset)
            total += entry(weights, ROW_BLOCK * block + offset) * entry(row, column) * row
        return total

    blocks = jax.lax.div(count + ROW_BLOCK - 1, jnp.asarray(ROW_BLOCK, count.dtype))
    return jax.lax.fori_loop(jnp.zeros_like(blocks), blocks, add_block, jnp.zeros_like(matrix[0]))


def entry(array: Array, index: Array, axis: int = 0) -> Array:
    """`array[index]` along an axis. An index out of range gives the nearest entry."""
    return jax.lax.dynamic_index_in_dim(array, index, axis, False, allow_negative_indices=False)


def with_entry(array: Array, index: Array, value: Array) -> Array:
    """`array.at[index].set(value)`, which XLA can do in place."""
    return jax.lax.dynamic_update_index_in_dim(array, value, index, 0, allow_negative_indices=False)
