"""Statuses and derivatives that do not depend on units, on raw data and in float32."""

import collections

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from sklearn.datasets import load_wine

import jaxprox as jp
from bench import campaign
from jaxprox.io import read_qp
from tests.qp.helpers import RANKS, farkas_defects
from tests.variants import full_except


@pytest.mark.parametrize("dtype", full_except([np.float32], [np.float32, np.float64]))
@pytest.mark.parametrize(
    "family", ["solve_qp", "solve, constraints and ℓ1", "partial_prox, logistic and ℓ1"]
)
def test_a_slice_of_the_campaign_has_no_false_status_and_no_wrong_derivative(family, dtype):
    found = list(campaign.outcomes(campaign.FAMILIES[family], dtype, 200, seed=1))
    tally = collections.Counter(outcome for _, outcome in found)
    assert tally["false status"] == tally["wrong derivative"] == 0
    assert np.mean([outcome == "right" for kind, outcome in found if kind == "regular"]) >= 0.97


@pytest.mark.quick
@pytest.mark.parametrize("model", ["lasso", "poisson", "svm"])
def test_regressions_on_raw_wine_data_in_float32(model, without_x64):
    features, kinds = load_wine(return_X_y=True)
    X, labels = np.c_[np.ones(len(kinds)), features].astype(np.float32), 2.0 * (kinds == 1) - 1
    w = cp.Variable(X.shape[1])
    fit, ridge = X.astype(float) @ w, cp.sum_squares(w) / 2
    f, objective = {
        "lasso": (
            jp.LeastSquares(X, kinds) + jp.L1(),
            cp.sum_squares(fit - kinds) / 2 + cp.norm1(w),
        ),
        "poisson": (
            jp.Poisson(kinds) @ X + jp.SquaredL2(),
            cp.sum(cp.exp(fit)) - kinds @ fit + ridge,
        ),
        "svm": (
            jp.Hinge(labels) @ X + jp.SquaredL2(),
            cp.sum(cp.pos(1 - cp.multiply(labels, fit))) + ridge,
        ),
    }[model]
    best = cp.Problem(cp.Minimize(objective)).solve(cp.CLARABEL)
    solution = jp.solve(f, np.zeros(X.shape[1], np.float32))
    w.value = np.asarray(solution.x, float)
    assert solution.success and objective.value == pytest.approx(best, rel=1e-4)


@pytest.mark.parametrize("method", [None, jp.Multipliers()], ids=["default", "MOM"])
def test_a_huge_column_does_not_hide_the_error_in_the_others(rng, method):
    X = rng.normal(size=(50, 3)) + 2
    y, units = X @ [1.0, -2.0, 3.0] + rng.normal(size=50), np.array([1.0, 1e10, 1e-4])
    solution = jp.solve(jp.LeastSquares(X * units, y), np.zeros(3), method)
    assert solution.success
    np.testing.assert_allclose(solution.x * units, np.linalg.lstsq(X, y)[0], rtol=1e-6)


def test_a_loss_with_no_curvature_at_the_start_finds_its_columns_later(rng):
    X = rng.normal(size=(50, 3)) + 2
    y, units = 100 + X @ [1.0, -2.0, 3.0] + rng.normal(size=50), np.array([1.0, 1e10, 1e-4])
    plain, scaled = (jp.solve(jp.Huber(target=y) @ A, np.zeros(3)) for A in (X, X * units))
    assert plain.success and scaled.success
    np.testing.assert_allclose(scaled.x * units, plain.x, rtol=1e-6)


@pytest.mark.quick
def test_rows_of_zeros_in_a_linear_function_do_no_harm(rng):
    target = rng.normal(size=600)
    differences = lambda x: jnp.diff(x, append=x[-1:], prepend=x[:1])  # noqa: E731
    f = jp.Translate(jp.SquaredL2(), target) + jp.L1(0.5) @ differences
    solution = jp.solve(f, np.zeros(600))
    assert solution.success
    np.testing.assert_allclose(solution.x, jp.TotalVariation(0.5).prox(target), atol=1e-6)


@pytest.mark.parametrize(
    ("dtype", "weight"),
    [(np.float32, 1e3), (np.float32, 1e8), (np.float64, 1e9), (np.float64, 1e18)],
)
def test_a_heavy_slack_leaves_the_derivative_of_a_qp_right(back_end, dtype, weight):
    """With u at its bound of zero and `u + v − s = h`, the slack takes one part in `1 + weight`."""
    P, q, A = (np.array(a, dtype) for a in (np.diag([1, 1, weight]), [2, 0, 0], [[1, 1, -1]]))
    G = np.array([[-1, 0, 0], [0, 1, 0]], dtype)

    def x(b, h, ub):
        return jp.solve_qp(P, q, G, h, A, b, ub=ub).require_success().x

    b, no_bound = np.array([0.5], dtype), np.full(3, np.inf, dtype)
    for jacobian in (jax.jacfwd, jax.jacrev):
        free = jacobian(x)(b, np.array([0, 9], dtype), no_bound)[:, 0]
        np.testing.assert_allclose(free, [0, weight / (1 + weight), -1 / (1 + weight)], atol=1e-4)
        # With u and v at upper bounds of zero, the slack takes it all.
        fixed = jacobian(x)(b, no_bound[:2], np.array([0, 0, 9], dtype))
        np.testing.assert_allclose(fixed[:, 0], [0, 0, -1], atol=1e-4)


def test_an_affine_function_keeps_its_constant_in_a_qp():
    solution = jp.solve_qp(lambda x: x + 1, [-4.0, -4.0], G=lambda x: x - 1, h=[0.0, 5.0])
    np.testing.assert_allclose(solution.x, [1, 3], atol=1e-8)


@pytest.mark.parametrize("name", ["klein2", "pang", "qual"])
def test_ill_conditioned_lps_are_proved_infeasible(back_end, data, name):
    arguments = read_qp(data / "infeasible" / f"{name}.mps").arguments
    solution = jp.solve_qp(*arguments)
    assert solution.status == jp.Status.PRIMAL_INFEASIBLE
    assert farkas_defects(dict(zip(RANKS, arguments, strict=True)), solution) <= 1e-7


def test_a_member_with_no_gradient_can_be_made_to_raise():
    def total(ub):
        return jp.solve_qp(np.eye(1), [-5.0], lb=0.0, ub=ub).require_success().x.sum()

    for gradient in (jax.grad(total), jax.jit(jax.grad(total))):
        np.testing.assert_allclose(gradient(np.array([[1.0], [9.0]])), [[1], [0]], atol=1e-9)
        with pytest.raises(Exception, match="did not end as SOLVED"):
            jax.block_until_ready(gradient(np.array([[1.0], [-1.0]])))
