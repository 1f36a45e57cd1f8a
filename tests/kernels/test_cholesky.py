"""The normal equations against NumPy, at orders that are looped and that are not."""

import jax
import numpy as np
import pytest

from jaxprox_kernels.cholesky import cholesky, cholesky_solve, gram


@jax.jit
def normal_equations(matrix, weights, rhs):
    product = gram(matrix, weights)
    factor = cholesky(product)
    return product, factor, cholesky_solve(factor, rhs)


@pytest.mark.parametrize("shape", [(3, 1), (30, 12), (400, 12), (60, 48)])
def test_they_are_formed_factored_and_solved(rng, shape):
    matrix, weights, rhs = rng.normal(size=shape), rng.random(shape[0]), rng.normal(size=shape[1])
    product = matrix.T * weights @ matrix
    wanted = product, np.linalg.cholesky(product), np.linalg.solve(product, rhs)
    for found, plain in zip(normal_equations(matrix, weights, rhs), wanted, strict=True):
        np.testing.assert_allclose(found, plain, atol=1e-11)
    weights[0] = -1e6
    assert not np.isfinite(normal_equations(matrix, weights, rhs)[1][-1, -1])
