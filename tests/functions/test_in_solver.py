"""Entries as terms of a solve, against CVXPY."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxprox as jp
from tests.functions.entries import CONVEX, NONCONVEX, POINT, TALL, WIDE, minimise

pytestmark = pytest.mark.filterwarnings("ignore:Solution may be inaccurate")


def test_a_composed_loss_a_penalty_and_a_polytope_solve_together():
    loss, region = CONVEX["Hinge"], CONVEX["Transport"]
    solution = jp.solve(
        loss.function @ TALL[:6] + jp.Nuclear(0.7) + region.function, np.zeros((2, 3))
    )
    x = cp.Variable((2, 3))
    least = minimise(
        loss.model(TALL[:6] @ cp.vec(x, order="C")), 0.7 * cp.normNuc(x), region.model(x)
    )
    assert solution.success
    assert_allclose(solution.value, least, rtol=1e-7)


def test_the_calculus_hands_a_solver_the_terms_inside_it():
    column = jp.Translate(jp.Tilt(jp.L1(0.4) @ WIDE[:, :3] + jp.Ball(0.5), 0.3), POINT[:3])
    parts = {"matrix": jp.SliceSum(column, axis=1), "scalar": jp.AddQuadratic(jp.Box(1.0), 2.0)}
    fit = jp.LeastSquares(np.eye(7), np.append(POINT, 3.0))
    solution = jp.solve(fit + jp.SeparableSum(parts), {"matrix": np.zeros((3, 2)), "scalar": 0.0})

    x = cp.Variable((3, 2))
    moved = x - POINT[:3, None]
    penalty = 0.4 * cp.sum(cp.abs(WIDE[:, :3] @ moved)) + 0.3 * cp.sum(moved)
    least = minimise(
        cp.sum_squares(x - POINT.reshape(3, 2)) / 2, penalty, cp.norm(moved, axis=0) <= 0.5
    )
    assert solution.success
    assert_allclose(solution.x["matrix"], x.value, atol=1e-5)
    assert_allclose([solution.x["scalar"], solution.value], [1, least + 3], rtol=1e-7)


def test_traced_bad_parameters_make_only_their_own_member_invalid():
    @jax.jit
    @jax.vmap
    def status(weight, hi, groups):
        f = jp.SquaredL2() + jp.GroupL2(weight, groups) + jp.Box(1.0, hi)
        return jp.solve(f, jnp.zeros(2)).status

    groups = np.array([[0, 1], [0, 1], [0, 1], [0, -1]])
    found = status(np.array([1.0, -1.0, 1.0, 1.0]), np.array([2.0, 2.0, 0.0, 2.0]), groups)
    assert_array_equal(found, [jp.Status.SOLVED] + 3 * [jp.Status.INVALID_INPUT])


@pytest.mark.parametrize("name", NONCONVEX)
def test_a_convex_solver_refuses_a_nonconvex_entry(name):
    entry = NONCONVEX[name]
    with pytest.raises(ValueError, match="convex"):
        jp.solve(jp.SquaredL2() + 2 * entry.function, np.zeros(entry.shape))
