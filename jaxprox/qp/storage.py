"""The choice between dense algebra, sparse elimination and products alone."""

import functools
import math

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxprox.core.arrays import namespace, replace
from jaxprox.core.linear import Dense, Map, Sparse
from jaxprox.qp.program import Matrices
from jaxprox_kernels.elimination import Elimination, plan_elimination

# Below this many variables a dense factorisation takes milliseconds, and is the most dependable...
_DENSE_VARIABLES = 1000
# ...unless the rows are so many that the dense constraints would have more entries than this.
_DENSE_ENTRIES = 2**22
# Larger matrices are made dense only if that takes at most this many times what they store.
_DENSE_GROWTH = 8
# An elimination may take this many operations for each stored entry, so that its memory is linear
# in the program's size, and this many in all. An operation is stored in 16 bytes.
_OPERATIONS_PER_ENTRY = 400
_OPERATIONS = 2**25
# Its dense core may have this many entries for each stored one...
_CORE_PER_ENTRY = 40
# ...and beyond this order, at most half that of P.
_SMALL_CORE = 500


def store(matrices: Matrices) -> Matrices:
    """The matrices in the form that suits their size and structure."""
    if not _suits_dense(matrices):
        return replace(matrices, elimination=_elimination(matrices))
    n, dtype = matrices.variables, matrices.dtype
    dense = {name: _densified(getattr(matrices, name), n, dtype) for name in "PAG"}
    return replace(matrices, **dense, dense=True)


def _suits_dense(matrices: Matrices) -> bool:
    n, entries = matrices.variables, matrices.variables * sum(matrices.sizes)
    stored = sum(
        matrix.shape[0] * n if isinstance(matrix, Dense) else matrix.entries.shape[-1]
        for matrix in (matrices.P, matrices.A, matrices.G)
        if isinstance(matrix, Dense | Sparse)
    )
    return (n < _DENSE_VARIABLES and entries <= _DENSE_ENTRIES) or entries <= _DENSE_GROWTH * stored


def _elimination(matrices: Matrices) -> Elimination | None:
    """A plan for the diagonal and the block column `[P; A; G]`, if their pattern is known."""
    n, p, _ = matrices.sizes
    size = sum(matrices.sizes)
    positions = [np.stack([np.arange(size)] * 2)]
    for matrix, offset in ((matrices.P, 0), (matrices.A, n), (matrices.G, n + p)):
        if matrix is None:
            continue
        if isinstance(matrix, Dense):
            rows, columns = np.indices(matrix.shape).reshape(2, -1)
        elif isinstance(matrix, Sparse) and not isinstance(matrix.rows, jax.core.Tracer):
            rows, columns = np.asarray(matrix.rows), np.asarray(matrix.columns)
        else:
            return None
        padding = (rows >= matrix.shape[0]) | (columns >= n)
        positions.append(np.where(padding, size, [rows + offset, columns]))
    return _planned(np.concatenate(positions, axis=1, dtype=np.int64).tobytes(), size, n)


@functools.lru_cache(maxsize=4)
def _planned(positions: bytes, size: int, n: int) -> Elimination | None:
    """Remembered, because a user solves many programs of one pattern."""
    rows, columns = np.frombuffer(positions, np.int64).reshape(2, -1)
    operations = min(_OPERATIONS_PER_ENTRY * rows.size, _OPERATIONS)
    core = min(math.isqrt(min(_CORE_PER_ENTRY * rows.size, _OPERATIONS)), max(n // 2, _SMALL_CORE))
    return plan_elimination(rows, columns, size, operations, core)


def _densified(matrix: Map | None, n: int, dtype: np.dtype) -> Map | None:
    if matrix is None or isinstance(matrix, Dense):
        return matrix
    if not isinstance(matrix, Sparse):
        return Dense(_columns(matrix, jnp.eye(n, dtype=dtype)))
    if matrix.entries.ndim == 2:
        return Dense(jax.vmap(lambda a: replace(matrix, entries=a).dense())(matrix.entries))
    if namespace(matrix.rows, matrix.entries) is jnp:
        return Dense(matrix.dense())
    # On the host, so that a new pattern of the same shape compiles nothing.
    entries = np.zeros(matrix.shape, dtype)
    np.add.at(entries, (matrix.rows, matrix.columns), matrix.entries)
    return Dense(entries)  # type: ignore[arg-type]


@eqx.filter_jit
def _columns(matrix: Map, identity: Array) -> Array:
    return jax.vmap(matrix, out_axes=1)(identity)
