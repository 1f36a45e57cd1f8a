"""The method of multipliers, its proximal forms and its penalties."""

import jax.numpy as jnp
import numpy as np
import optax
import pytest
from scipy.optimize import brentq

import jaxprox as jp
from tests.programs import START, assert_agrees_with_cvxpy, iterates, program
from tests.variants import full

PARTIAL = np.array([True, True, False, False, False])


@pytest.mark.parametrize("subset", [False, True, PARTIAL], ids=["MOM", "PMOM", "partial"])
def test_each_subset_agrees_with_cvxpy(subset):
    assert_agrees_with_cvxpy(jp.Multipliers(subset))


def test_ppmom1_stops_by_criterion_3_5_with_the_proximal_term_on_its_subset():
    x0, row, c, allowance = np.array([5.0, 6.0]), np.array([1.0, 3.0]), 0.7, 0.05
    f = jp.Smooth(lambda x: jnp.sum(jnp.exp(x))) + jp.Equality([row], [2.0])
    method = jp.PPMOM1([True, False], step_size=c, inexactness=allowance)
    x = np.asarray(jp.solve(f, x0, method, max_steps=1).x)
    gradient = np.exp(x) + c * (row @ x - 2) * row + [1, 0] * (x - x0) / c
    assert 1e-7 < np.linalg.norm(gradient) <= allowance / c


@pytest.mark.parametrize("step_size", [None, *full(10.0)])
def test_ppmom1_agrees_with_cvxpy(step_size):
    assert_agrees_with_cvxpy(jp.PPMOM1(PARTIAL, step_size=step_size))


def test_the_default_ppmom1_holds_back_its_subset_and_no_other_variable():
    f = jp.LeastSquares(np.eye(2), [1.0, 1.0])
    x = jp.solve(f, np.zeros(2), jp.PPMOM1([True, False]), max_steps=1).x
    np.testing.assert_allclose(x, [30 / 31, 1], atol=1e-9)


def test_a_schedule_and_kiwiels_criterion_agree_with_cvxpy():
    schedule = optax.exponential_decay(1.0, 1, 2.0, end_value=1e4)
    penalty = jp.penalties.Exponential()
    assert_agrees_with_cvxpy(
        jp.Multipliers(False, penalty, step_size=schedule, criterion="divergence")
    )


@pytest.mark.parametrize(
    "penalty",
    [
        jp.penalties.Quadratic(),
        jp.penalties.Cubic(),
        jp.penalties.Power(1.5),
        jp.penalties.Exponential(),
        jp.penalties.LogBarrier(),
        jp.penalties.CarrollBarrier(),
    ],
    ids=lambda penalty: type(penalty).__name__,
)
def test_each_penalty_agrees_with_cvxpy_from_an_infeasible_start(penalty):
    assert np.isinf(program("qp").f(START))
    assert_agrees_with_cvxpy(jp.Multipliers(penalty=penalty))


@pytest.mark.parametrize("subset", [[False, False], [True, True], [True, False]])
def test_steps_with_a_fixed_c_are_those_of_the_paper(subset):
    P, q, A, b, c = np.diag([1.0, 2.0]), np.array([1.0, -1.0]), np.array([[1.0, 3.0]]), [2.0], 0.7
    method = jp.Multipliers(subset, step_size=c, inexactness=0.0)
    found = iterates(jp.Quadratic(P, q) + jp.Equality(A, b), np.zeros(2), method, 3)
    x, y, weights = np.zeros(2), np.zeros(1), np.diag(subset) / c
    for solution in found[1:]:
        x = np.linalg.solve(
            P + c * A.T @ A + weights, weights @ x - q + A.T @ (c * np.array(b) - y)
        )
        y = y + c * (A @ x - b)
        np.testing.assert_allclose(solution.x, x, atol=1e-10)


def test_the_averaged_point_is_the_mean_of_the_exponential_steps():
    """min ½(x − 2)² with x ≤ 1 and a slack lower bound, from multipliers of one."""
    f = jp.Quadratic([[1.0]], [-2.0]) + jp.Box([-np.inf, -3.0], [1.0, np.inf]) @ np.ones((2, 1))
    method = jp.Multipliers(
        False, jp.penalties.Exponential(), step_size=0.5, inexactness=0.0, average=True
    )
    multipliers, points = np.ones(2), []
    for solution in iterates(f, np.zeros(1), method, 4)[1:]:

        def updated(x, multipliers=multipliers):
            return multipliers * np.exp(0.5 * np.array([x - 1, -3 - x]))

        points.append(brentq(lambda x: x - 2 + updated(x) @ [1, -1], -5, 5, xtol=1e-14))
        multipliers = updated(points[-1])
        np.testing.assert_allclose(solution.x, [np.mean(points)], atol=1e-10)
    assert jp.solve(f, np.zeros(1), method, tol=1e-2).success


@pytest.mark.parametrize(
    ("method", "error", "message"),
    [
        (lambda: jp.Multipliers(step_size=0.0), ValueError, "step_size must be positive"),
        (lambda: jp.Multipliers([True] * 3), ValueError, "subset has shape"),
        (lambda: jp.Multipliers(criterion="soon"), ValueError, "criterion must be one of"),
        (lambda: jp.Multipliers(penalty="exponential"), TypeError, "jp.penalties"),
        (lambda: jp.Multipliers(inexactness=-1.0), ValueError, "inexactness"),
    ],
)
def test_bad_settings_are_named(method, error, message):
    with pytest.raises(error, match=message):
        jp.solve(jp.L1(1.0), jnp.zeros(2), method())
