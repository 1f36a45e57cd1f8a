"""Sparse elimination against a dense solve."""

import jax
import numpy as np
import pytest
import scipy.sparse

from jaxprox_kernels.elimination import plan_elimination


@pytest.mark.parametrize("density", [0, 0.01, 0.5], ids=["no core", "both parts", "all core"])
def test_a_quasi_definite_system_is_solved(rng, density):
    size = 150
    links = scipy.sparse.coo_array(rng.random((size, size)) * (rng.random((size, size)) < density))
    # The diagonal comes on top of any that is stored, and the last position is out of range.
    rows, columns = (np.concatenate([at, np.arange(size + 1)]) for at in links.coords)
    diagonal = (1 + size * density) * rng.choice([-2.0, 2.0], size + 1)
    plan = plan_elimination(rows, columns, size, 10**6, size)
    assert (plan.core == 0, plan.core == size) == (density == 0, density == 0.5)
    rhs, entries = rng.normal(size=size), np.concatenate([links.data, diagonal])
    found = jax.jit(lambda plan, rhs: plan.factor(entries)(rhs))(plan, rhs)
    matrix = (links + links.T).toarray() / 2 + np.diag(diagonal[:size])
    np.testing.assert_allclose(found, np.linalg.solve(matrix, rhs), atol=1e-12)


def test_a_band_is_eliminated_in_few_levels():
    rows = np.repeat(np.arange(5000), 3)
    plan = plan_elimination(rows, rows + np.tile([0, 1, 2], 5000), 5000, 10**6, 100)
    assert len(plan.entries.row) < 100
    assert plan.length < 10 * 5000


@pytest.mark.parametrize("limits", [(10**3, 1000), (10**9, 50)])
def test_a_pattern_that_fills_in_has_no_plan(rng, limits):
    assert plan_elimination(*rng.integers(0, 1000, (2, 4000)), 1000, *limits) is None
