"""The partial proximal method of multipliers that maximises the dual."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxprox as jp
from tests.programs import START, assert_agrees_with_cvxpy, iterates, program

PARTIAL = np.array([True, True, False, False, False])
# x has the proximal term and no curvature, and y the opposite.
BENDS, SLOPES = np.array([0.0, 0.0, 1.0, 2.0]), np.array([1.0, -0.5, 0.3, -1.0])
FLAT = BENDS == 0
A, B = np.array([[1.0, 2.0, 1.0, 0.0], [1.0, -1.0, 0.0, 3.0]]), np.array([1.0, 2.0])


def separable(b=B, bends=BENDS, weight=0.1, bound=10.0):
    smooth = jp.SquaredL2(bends) + jp.Quadratic(None, SLOPES)
    return smooth + jp.Equality(A, b) + jp.L1(weight) + jp.Box(-bound, bound)


@pytest.mark.parametrize("subset", [False, PARTIAL, np.ones(5, bool)], ids=["none", "some", "all"])
def test_newton_agrees_with_cvxpy(subset):
    assert_agrees_with_cvxpy(jp.PPMOM2(subset))


def test_lbfgs_agrees_with_cvxpy():
    assert_agrees_with_cvxpy(jp.PPMOM2(PARTIAL, solver="lbfgs"))


def test_ppmom1_and_ppmom2_reach_the_same_saddle_point():
    first, second = (
        jp.solve(program("qcqp").f, START, method(PARTIAL)) for method in (jp.PPMOM1, jp.PPMOM2)
    )
    assert first.success and second.success
    np.testing.assert_allclose(first.x, second.x, atol=1e-7)
    for one, other in zip(first.multipliers, second.multipliers, strict=True):
        np.testing.assert_allclose(one, other, atol=1e-6)


def test_steps_with_a_fixed_gamma_are_the_saddle_points_of_the_paper():
    gamma, f = 0.7, jp.SquaredL2(BENDS) + jp.Quadratic(None, SLOPES) + jp.Equality(A, B)
    found = iterates(f, np.zeros(4), jp.PPMOM2(FLAT, step_size=gamma, inexactness=0.0), 3)
    system = np.block([[np.diag(BENDS + FLAT / gamma), A.T], [A, -np.eye(2) / gamma]])
    x, p = np.zeros(4), np.zeros(2)
    for solution in found[1:]:
        x, p = np.split(
            np.linalg.solve(system, np.r_[FLAT * x / gamma - SLOPES, B - p / gamma]), [4]
        )
        np.testing.assert_allclose(solution.x, x, atol=1e-8)


def test_closed_blocks_give_each_term_its_multipliers():
    solution = jp.solve(separable(bound=0.6), np.zeros(4), jp.PPMOM2(FLAT))
    x, (equality, penalty, box) = solution.x, solution.multipliers
    assert solution.success and np.any(np.abs(box) > 0.01)
    np.testing.assert_allclose(A @ x, B, atol=1e-8)
    np.testing.assert_allclose(BENDS * x + SLOPES + A.T @ equality + penalty + box, 0, atol=1e-8)
    np.testing.assert_allclose(penalty @ x, 0.1 * np.abs(x).sum(), atol=1e-8)
    np.testing.assert_allclose(box @ x, 0.6 * np.abs(box).sum(), atol=1e-8)
    assert np.all(np.abs(penalty) <= 0.1 + 1e-9)


def test_a_split_with_no_strong_convexity_outside_the_subset_is_invalid():
    assert jp.solve(separable(), np.zeros(4), jp.PPMOM2(~FLAT)).status == jp.Status.INVALID_INPUT
    # Each variable has curvature, and their differences have none.
    f = program("qp").f
    singular = jp.Quadratic(np.ones((5, 5)), np.zeros(5)) + sum(f.summands[1:])
    assert jp.solve(singular, START, jp.PPMOM2(PARTIAL)).status == jp.Status.INVALID_INPUT


def test_infeasible_and_unbounded_problems_get_their_status():
    everything = jp.PPMOM2(np.ones(4, bool))
    cramped = jp.solve(separable(bound=0.1), np.zeros(4), everything)
    assert cramped.status == jp.Status.PRIMAL_INFEASIBLE
    linear = jp.solve(separable(bends=0 * BENDS, weight=0.0, bound=np.inf), np.zeros(4), everything)
    assert linear.status == jp.Status.DUAL_INFEASIBLE


def test_a_float32_batch_keeps_a_bad_member_to_itself():
    def solve(b):
        return jp.solve(separable(b), jnp.zeros(4, jnp.float32), jp.PPMOM2(FLAT))

    batch = jax.vmap(solve)(np.array([B, [np.nan, 0.0]]))
    assert batch.status.tolist() == [jp.Status.SOLVED, jp.Status.INVALID_INPUT]
    assert batch.x.dtype == jnp.float32
    expected = jp.solve(separable(), np.zeros(4), jp.PPMOM2(FLAT)).x
    np.testing.assert_allclose(batch.x[0], expected, atol=1e-3)


def test_a_large_sparse_problem_forms_no_matrix(rng):
    """The projection onto pairs of variables that each sum to one."""
    point = rng.normal(size=(2, 600))
    f = jp.Smooth(lambda x: jnp.sum((x - point) ** 2) / 2) + jp.Equality(lambda x: x.sum(0), 1.0)
    solution = jp.solve(f, np.zeros_like(point), jp.PPMOM2(False))
    assert solution.success
    np.testing.assert_allclose(solution.x, point + (1 - point.sum(0)) / 2, atol=1e-7)


def test_bad_settings_raise():
    with pytest.raises(ValueError, match="solver must be one of"):
        jp.PPMOM2(solver="bfgs")
    with pytest.raises(ValueError, match="subset"):
        jp.solve(separable(), np.zeros(4), jp.PPMOM2([True, False]))
    with pytest.raises(ValueError, match="step_size"):
        jp.solve(separable(), np.zeros(4), jp.PPMOM2(step_size=-1.0))
