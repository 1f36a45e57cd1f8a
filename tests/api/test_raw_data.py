"""Regressions on scikit-learn's raw data, in float32 and at default tolerances, beside Clarabel."""

import cvxpy as cp
import numpy as np
import pytest
from sklearn import datasets

import jaxprox as jp
from tests.variants import full


def raw(name):
    """Features with a column of ones, and a positive response."""
    if name == "diabetes":
        X, y = datasets.load_diabetes(return_X_y=True, scaled=False)
    else:
        y, X = np.split(getattr(datasets, f"load_{name}")().data, [1], axis=1)
    return np.c_[np.ones(len(X)), X].astype(np.float32), y.ravel().astype(np.float32)


def ridge(X, y, w):
    return jp.LeastSquares(X, y) + jp.SquaredL2(), (cp.sum_squares(X @ w - y) + cp.sum(w**2)) / 2


def lasso(X, y, w):
    return jp.LeastSquares(X, y) + jp.L1(), cp.sum_squares(X @ w - y) / 2 + cp.norm1(w)


def logistic(X, y, w):
    labels = np.where(y > np.median(y), 1, -1).astype(y.dtype)
    loss = cp.sum(cp.logistic(-cp.multiply(labels, X @ w)))
    return jp.Logistic(labels) @ X + jp.SquaredL2(), loss + cp.sum_squares(w) / 2


def poisson(X, y, w):
    return jp.Poisson(y) @ X, cp.sum(cp.exp(X @ w)) - y @ (X @ w)


def svm(X, y, w):
    labels = np.where(y > np.median(y), 1, -1).astype(y.dtype)
    loss = cp.sum(cp.pos(1 - cp.multiply(labels, X @ w)))
    return jp.Hinge(labels) @ X + jp.SquaredL2(), loss + cp.sum_squares(w) / 2


def quantile(X, y, w):
    return jp.Pinball(0.9, target=y) @ X, cp.sum(cp.maximum(0.9 * (y - X @ w), 0.1 * (X @ w - y)))


def assert_optimal(model, X, y):
    w = cp.Variable(X.shape[1])
    f, objective = model(X, y, w)
    best = cp.Problem(cp.Minimize(objective)).solve(cp.CLARABEL)
    solution = jp.solve(f, np.zeros(w.size, np.float32))
    w.value = np.asarray(solution.x, float)
    assert solution.success
    assert objective.value == pytest.approx(best, rel=1e-4)


@pytest.mark.parametrize("model", [ridge, lasso, logistic, poisson, svm, quantile])
@pytest.mark.parametrize("name", ["breast_cancer", *full("diabetes", "wine")])
def test_a_regression_is_solved(name, model):
    assert_optimal(model, *raw(name))


@pytest.mark.usefixtures("without_x64")
def test_nearly_collinear_features_are_solved_in_any_order_of_the_rows():
    """Newton steps alone stall on a third of the orders or more, and are inexact on a tenth."""
    X, y = raw("breast_cancer")
    for seed in range(16):
        order = np.random.default_rng(seed).permutation(len(y))
        assert_optimal(quantile, X[order], y[order])
