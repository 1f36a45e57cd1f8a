"""The small dense kernels against their plain forms."""

import jax
import numpy as np
import pytest

from jaxprox_kernels.dense import combine_rows, inverse_root


@pytest.mark.parametrize("order", [1, 20, 200])
def test_the_inverse_root_is_that_of_cholesky(rng, order):
    root = rng.normal(size=(order, 2 * order))
    matrix, run = root @ root.T, jax.jit(inverse_root)
    np.testing.assert_allclose(run(matrix), np.linalg.inv(np.linalg.cholesky(matrix)), atol=1e-12)
    matrix[order // 2, order // 2] = -1
    assert not np.isfinite(run(matrix)[-1, -1])


@pytest.mark.parametrize("columns", [5, 200])
@pytest.mark.parametrize("count", [0, 11, 24])
def test_combined_rows_are_a_column_of_the_gram_matrix(rng, columns, count):
    matrix, weights = rng.normal(size=(24, columns)), rng.normal(size=24)
    matrix[count:] = 0
    found = jax.jit(combine_rows)(matrix, weights, 3, count)
    np.testing.assert_allclose(found, (matrix.T * weights @ matrix)[3], atol=1e-12)
