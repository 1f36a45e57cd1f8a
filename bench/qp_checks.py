"""An independent check of a QP's answer, in NumPy's extended precision."""

import numpy as np
import scipy.sparse


def _times(matrix, vectors, transposed=False):
    """A matrix, or a batch of them, times a vector or a batch of them."""
    matrix = matrix.astype(np.longdouble)
    if scipy.sparse.issparse(matrix):
        return (matrix.T if transposed else matrix) @ vectors
    return np.einsum("...ji,...j->...i" if transposed else "...ij,...j->...i", matrix, vectors)


def worst_residual(problem, x, y=None, z=None, z_box=None):
    """The largest of the primal residual, the dual residual and the gap, for each member."""
    P, q, G, h, A, b, lb, ub = (*problem, *[None] * (8 - len(problem)))
    x = np.asarray(x, np.longdouble)
    gradient = q + (0 if P is None else _times(P, x))
    gap, misses = np.sum(x * gradient, axis=-1), []
    for matrix, bound, multipliers, equal in ((A, b, y, True), (G, h, z, False)):
        if matrix is not None:
            multipliers = np.asarray(multipliers, np.longdouble)
            gradient = gradient + _times(matrix, multipliers, transposed=True)
            gap = gap + np.sum(bound * multipliers, axis=-1)
            excess = _times(matrix, x) - bound
            misses += [abs(excess)] if equal else [excess, -multipliers]
    if lb is not None:
        z_box = np.asarray(z_box, np.longdouble)
        gradient = gradient + z_box
        gap = gap + np.sum(np.where(z_box > 0, ub, np.where(z_box < 0, lb, 0)) * z_box, axis=-1)
        misses += [lb - x, x - ub]
    worst = np.concatenate([*misses, abs(gradient), abs(gap)[..., None]], axis=-1).max(axis=-1)
    return np.nan_to_num(worst.astype(float), nan=np.inf)
