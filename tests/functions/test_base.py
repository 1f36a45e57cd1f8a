"""Sums, multiples and compositions, the smooth functions, and the basic constraints."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from jax.experimental.sparse import BCOO
from numpy.testing import assert_allclose, assert_array_equal

import jaxprox as jp
from tests.functions.compiled import prox, value
from tests.functions.entries import POINT, SIDE, TALL, WIDE

FORMS = {
    "dense": np.asarray,
    "list": np.ndarray.tolist,
    "scipy": scipy.sparse.csc_array,
    "bcoo": BCOO.fromdense,
    "callable": lambda matrix: lambda x: matrix @ x,
}


@pytest.mark.parametrize("form", FORMS.values(), ids=FORMS)
def test_every_form_of_matrix_gives_the_same_value_and_gradient(form):
    f = jp.LeastSquares(form(WIDE), SIDE) + jp.Quadratic(form(TALL.T @ TALL), 1.0)
    f += 3 * (jp.L1() @ form(TALL)) / 2
    found = jax.jit(jax.value_and_grad(f))(POINT)
    residual, image = WIDE @ POINT - SIDE, TALL @ POINT
    assert_allclose(
        found[0], (residual @ residual + image @ image + 3 * abs(image).sum()) / 2 + POINT.sum()
    )
    assert_allclose(found[1], WIDE.T @ residual + TALL.T @ (image + 1.5 * np.sign(image)) + 1)


def test_the_built_in_sum_adds_functions():
    assert value(sum(jp.L1(weight) for weight in (1.0, 2.0)), np.array([1.0, -1.0])) == 6


def test_a_factor_of_zero_drops_a_penalty_and_keeps_a_constraint():
    f = np.float64(0) * (jp.L1() + jp.Box(0.0, 1.0))
    assert_allclose(prox(f, [0.5, 2.0]), [0.5, 1.0])
    assert [value(f, np.array([0.5, end])) for end in (1.0, 2.0)] == [0, np.inf]


def test_least_squares_acts_on_each_column_of_a_matrix(rng):
    x, b = rng.normal(size=(6, 2)), rng.normal(size=(8, 2))
    expected = np.linalg.solve(np.eye(6) + 0.5 * TALL.T @ TALL, x + 0.5 * TALL.T @ b)
    assert_allclose(prox(jp.LeastSquares(TALL, b), x, 0.5), expected)


def test_a_quadratic_with_no_matrix_is_linear():
    assert_allclose(prox(jp.Quadratic(None, POINT), np.zeros(6), 2.0), -2 * POINT)


def test_derivatives_reach_the_arrays_that_a_callable_closes_over():
    def total(weights):
        return jp.Smooth(lambda x: weights @ x["a"] ** 2)({"a": POINT})

    assert_allclose(jax.grad(total)(np.ones(6)), POINT**2)


def test_absent_bounds_may_be_spelled_three_ways():
    for box in (jp.Box(hi=1.0), jp.Box(-np.inf, 1.0), jp.Box(-1e20, 1.0)):
        assert_array_equal(prox(box, [-1e30, 2.0]), [-1e30, 1.0])


def test_dependent_and_badly_scaled_equations_project_like_plain_ones():
    mixing = np.array([[1e-9, 0, 0], [0, 1e9, 0], [0, 0, 1], [1, 1, 0]])
    expected = POINT - np.linalg.pinv(WIDE) @ (WIDE @ POINT - SIDE)
    assert_allclose(prox(jp.Equality(mixing @ WIDE, mixing @ SIDE), POINT), expected)


def test_an_inequality_is_zero_inside_and_infinite_outside():
    f = jp.Inequality(lambda x: jnp.stack([x @ x - 1, -x[0]]))
    points = np.array([[0.6, 0.8], [0.6, 0.81], [-0.1, 0.0]])
    assert [value(f, x) for x in points] == [0, np.inf, np.inf]
