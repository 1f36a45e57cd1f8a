"""Complementarity problems, checked by their own residual and against known solutions."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse

import jaxprox as jp
from jaxprox import Status
from jaxprox.models.implicit_lagrangian import ALPHA, implicit_lagrangian

COUNT, N = 16, 30


def monotone(rng, rank, skew, spread=1.0):
    """A batch of solvable LCPs, with rows and columns scaled by up to `spread` either way."""
    factor, other = rng.normal(size=(COUNT, N, rank)), rng.normal(size=(COUNT, N, N))
    matrices = factor @ factor.mT + skew * (other - other.mT)
    free, sizes = rng.random((COUNT, N)) < 0.5, rng.random((COUNT, N))
    q = ~free * sizes - np.einsum("bij,bj->bi", matrices, free * sizes)
    scale = spread ** rng.uniform(-1, 1, size=(COUNT, N))
    return scale[:, :, None] * matrices * scale[:, None], scale * q


def kojima_shindo(x):
    a, b, c, d = x
    return jnp.stack(
        [
            3 * a**2 + 2 * a * b + 2 * b**2 + c + 3 * d - 6,
            2 * a**2 + a + b**2 + 10 * c + 2 * d - 2,
            3 * a**2 + a * b + 2 * b**2 + 2 * c + 9 * d - 9,
            a**2 + 3 * b**2 + 2 * c + 3 * d - 3,
        ]
    )


def test_the_implicit_lagrangian_is_solodovs_and_lies_between_his_bounds(rng):
    x, image = rng.normal(size=(2, 500, 1))
    values = jax.vmap(implicit_lagrangian)(x, image)[:, None]
    printed = 2 * ALPHA * x * image - x**2 - image**2
    printed += np.maximum(x - ALPHA * image, 0) ** 2 + np.maximum(image - ALPHA * x, 0) ** 2
    np.testing.assert_allclose(values, printed, atol=1e-13)
    squares = 2 * (ALPHA - 1) * np.minimum(x, image) ** 2
    assert np.all((squares <= values) & (values <= ALPHA * squares))


@pytest.mark.quick
@pytest.mark.parametrize("kind", [(N, 0), (N, 1), (5, 0), (5, 1), (0, 1), (N, 1, 30.0)])
def test_a_batch_of_monotone_lcps_is_solved(rng, kind):
    M, q = monotone(rng, *kind)
    solution = jp.solve_lcp(M, q, tol=1e-8)
    image = np.einsum("bij,bj->bi", M, solution.x) + q
    assert np.all(solution.success)
    assert np.all(solution.x >= 0)
    assert np.abs(np.minimum(solution.x, image)).max() <= 1e-8
    np.testing.assert_allclose(solution.multipliers, image, atol=1e-10)


def test_only_the_residual_gives_success_and_a_failure_harms_no_other_member(rng):
    M, q = monotone(rng, N, 1)
    # The first has a stationary point and no solution. In the second x grows without end.
    M[0], M[1], q[:2] = -np.eye(N), np.eye(N) - 1 / N, -1
    q[2, 0] = np.nan
    status = jp.solve_lcp(M, q).status
    assert set(status[:2].tolist()) <= {Status.STALLED, Status.MAX_STEPS}
    assert status[2:].tolist() == [Status.INVALID_INPUT] + [Status.SOLVED] * (COUNT - 3)


def test_a_warm_start_is_used_unless_it_failed():
    M, q = [[2.0, 1.0], [-1.0, 2.0]], [[-2.0, 3.0], [-3.0, -1.0]]
    zeros, status = np.zeros(2), np.array([Status.SOLVED, Status.INVALID_INPUT])
    x = np.array([[1.0, 0.0], [np.nan, 0.0]])
    solution = jp.solve_lcp(M, q, init=jp.Solution(x, zeros, status, zeros, x, zeros, zeros, None))
    assert solution.steps[0] == 0 < solution.steps[1]
    np.testing.assert_allclose(solution.x, [[1, 0], [1, 1]], atol=1e-8)


@pytest.mark.parametrize("start", [np.zeros(4), np.ones(4)])
def test_pvd_solves_the_nonlinear_problem_of_kojima_and_shindo(start):
    solution = jp.solve_ncp(kojima_shindo, start, jp.PVD(2), tol=1e-8)
    assert solution.success
    assert np.abs(np.minimum(solution.x, kojima_shindo(solution.x))).max() <= 1e-8
    known = np.array([[1.5**0.5, 0, 0, 0.5], [1, 0, 3, 0]])
    assert np.abs(known - solution.x).max(axis=1).min() < 1e-6


def test_derivatives_are_those_of_the_free_rows_and_a_failed_member_adds_none():
    M = np.array([[2.0, 1, 0], [-1, 2, 1], [0, 1, 3]], np.float32)
    q = np.array([[-3.0, -1, 1], [np.nan, 0, 0]], np.float32)

    def total(q):
        solution = jp.solve_lcp(scipy.sparse.csr_array(M), q)
        return jnp.sum(solution.x[:, 0] + solution.multipliers[:, 2])

    inverse = np.linalg.inv(M[:2, :2])
    expected = [[*(-inverse[0] - M[2, :2] @ inverse), 1], [0, 0, 0]]
    np.testing.assert_allclose(jax.jit(jax.grad(total))(q), expected, atol=1e-5)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: jp.solve_lcp(np.ones((3, 2)), np.ones(2)), "M must be square"),
        (lambda: jp.solve_lcp(np.eye(3), np.ones(2)), "M has shape"),
        (lambda: jp.solve_lcp(np.eye(2), np.ones(2), np.ones(3)), "x0 has shape"),
        (lambda: jp.solve_lcp(np.ones((3, 2, 2)), np.ones((4, 2))), "different lengths"),
        (lambda: jp.solve_ncp(jnp.sum, np.ones(2)), "fn returns shape"),
        (lambda: jp.solve_ncp(jnp.sin, np.ones(2), jp.PVD(3)), "at most 2 blocks"),
    ],
)
def test_bad_shapes_name_their_argument(call, message):
    with pytest.raises(ValueError, match=message):
        call()
