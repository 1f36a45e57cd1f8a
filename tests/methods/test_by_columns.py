"""PVD and PVT on a loss of a matrix, against NumPy and scikit-learn."""

import jax
import numpy as np
import pytest
import scipy.sparse
from scipy.special import expit
from sklearn.datasets import load_breast_cancer
from sklearn.linear_model import LogisticRegression

import jaxprox as jp
from jaxprox import Status
from tests.methods.test_variable_distribution import HESSIAN, START, bowl, exact_candidates
from tests.variants import full

# Large enough for its blocks to be kept in float32.
WIDE = np.random.default_rng(0).normal(size=(200, 1400))


def fit(margins=WIDE, ridge=1.0, slope=0.0, **settings):
    """A solution, and the largest entry of its gradient by NumPy."""
    ridge, slope = np.full(1400, ridge), np.full(1400, slope)
    f = jp.Logistic() @ margins + jp.SquaredL2(ridge) + jp.Quadratic(None, slope)
    found = jp.solve(f, np.zeros(1400), jp.PVD(4), **{"tol": 1e-11} | settings)
    x = np.asarray(found.x)
    return found, np.abs(ridge * x + slope - expit(-margins @ x) @ margins).max()


def test_blocks_in_single_precision_reach_a_tolerance_in_double_whatever_their_units():
    units = np.repeat([1e-4, 1e-1, 10.0, 1e5], 350)
    (even, residual), (uneven, _) = fit(), fit(WIDE * units, units**2, tol=1e-6)
    assert even.success
    assert residual <= 1e-11
    assert uneven.success
    np.testing.assert_allclose(uneven.x * units, even.x, atol=1e-8)
    assert uneven.steps <= 1.2 * even.steps < 70


def test_a_block_that_the_metric_misjudges_gets_a_step_length_of_its_own():
    # Equal columns give the first block 350 times its diagonal's curvature. The rest are free.
    first = fit(WIDE[:, :1] * (np.arange(1400) < 350), slope=0.1, max_steps=1)[0]
    np.testing.assert_allclose(first.x[350:], -0.1, rtol=0.1)


@pytest.mark.parametrize(
    ("settings", "status"), [({"max_steps": 7}, Status.MAX_STEPS), ({"tol": 0.0}, Status.STALLED)]
)
def test_an_unfinished_solve_reports_its_true_residual_and_not_the_carried_one(settings, status):
    found, residual = fit(**settings)
    assert found.status == status
    assert found.dual_residual == pytest.approx(residual, rel=1e-9, abs=1e-15)
    assert found.dual_residual > residual / 10


def test_a_ray_and_a_nan_end_with_their_statuses():
    assert fit(ridge=0.0, slope=1.0)[0].status == Status.DUAL_INFEASIBLE
    assert fit(np.where(WIDE > 4, np.nan, WIDE))[0].status == Status.INVALID_INPUT


def test_algorithm_1_on_sparse_columns_takes_the_best_exact_subproblem():
    root = scipy.sparse.csr_array(np.linalg.cholesky(HESSIAN).T)
    method = jp.PVD(4, directions="gradient", synchronise="best", inexactness=0.0)
    f = jp.LeastSquares(root, np.zeros(len(START)))
    first = jp.solve(f, START, method, tol=1e-9, max_steps=1)
    np.testing.assert_allclose(first.x, min(exact_candidates(4), key=bowl), atol=1e-8)
    assert jp.solve(f, START, method, tol=1e-9).success


@pytest.mark.full
@pytest.mark.parametrize("method", [jp.PVT(4, directions=None), jp.PVD(2), jp.PVT(80)])
def test_least_squares_is_solved_unless_it_has_no_minimum(rng, method):
    A, b = rng.normal(size=(300, 80)), rng.normal(size=300)
    found = jp.solve(jp.LeastSquares(A, b) + jp.Quadratic(None, np.zeros(80)), np.ones(80), method)
    assert found.success
    np.testing.assert_allclose(found.x, np.linalg.lstsq(A, b)[0], atol=1e-7)
    A[:, 0] = A[:, 1]
    f = jp.LeastSquares(A, b) + jp.Quadratic(None, np.eye(80)[0])
    assert not jp.solve(f, np.ones(80), method, max_steps=200).success


OVERLAPPING = np.stack([np.arange(31) < 20, np.arange(31) > 12])


@pytest.mark.parametrize(
    ("method", "form"),
    [
        (jp.PVT(OVERLAPPING), np.asarray),
        *full(
            (jp.PVD(7), np.asarray),
            (jp.PVD(OVERLAPPING), scipy.sparse.csr_array),
            (jp.PVD(3, synchronise="nonmonotone", descent_steps=3), np.asarray),
        ),
    ],
)
def test_raw_features_with_an_intercept_agree_with_scikit_learn(method, form):
    features, labels = load_breast_cancer(return_X_y=True)
    margins = (2.0 * labels - 1)[:, None] * np.c_[features, np.ones(len(labels))]
    f = jp.Logistic() @ form(margins) + jp.SquaredL2(np.r_[np.ones(30), 0])
    found = jp.solve(f, np.zeros(31), method, tol=1e-8)
    peer = LogisticRegression(solver="newton-cholesky", tol=1e-13).fit(features, labels)
    assert found.success
    np.testing.assert_allclose(found.x, np.r_[peer.coef_[0], peer.intercept_], rtol=0, atol=1e-6)


@pytest.mark.full
def test_batches_and_gradients_in_float32(rng):
    A, targets = (rng.normal(size=shape).astype(np.float32) for shape in [(40, 12), (3, 40)])

    def first_entry(b):
        return jp.solve(jp.LeastSquares(A, b), np.zeros(12, np.float32), jp.PVD(3)).x[0]

    x, gradients = jax.jit(jax.vmap(jax.value_and_grad(first_entry)))(targets)
    row = np.linalg.pinv(A)[0]
    np.testing.assert_allclose(x, targets @ row, atol=1e-5)
    np.testing.assert_allclose(gradients, [row] * 3, atol=1e-5)
