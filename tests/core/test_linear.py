"""Every kind of matrix argument acts like its dense form."""

import jax
import numpy as np
import pytest
import scipy.sparse
from jax.experimental.sparse import BCOO

from jaxprox.core.layout import Layout
from jaxprox.core.linear import as_map

pytestmark = pytest.mark.quick
A = np.array([[1.0, 0.0, -2.0], [0.0, 3.0, 4.0]])
X, Y = np.array([1.0, 2.0, 3.0]), np.array([2.0, 5.0])


@pytest.mark.parametrize(
    "matrix",
    [A.tolist(), scipy.sparse.csc_matrix(A), BCOO.fromdense(A, nse=6), lambda x: A @ x],
    ids=["list", "scipy", "padded bcoo", "function"],
)
def test_products_and_norms_are_those_of_the_dense_matrix(matrix):
    bound, image = as_map(matrix, "A").bind(Layout.of(X), "A")
    found = jax.jit(lambda m: (m(X), m.pull_back(X, Y), m.row_norms(X, X), m.gram_diagonal(X, Y)))(
        bound
    )
    expected = A @ X, A.T @ Y, np.linalg.norm(A * X, axis=1), Y @ A**2
    assert image.size == 2
    for a, b in zip(found, expected, strict=True):
        np.testing.assert_allclose(a, b)
