"""A loss of a dense matrix plus a sparsity penalty, through plain `solve`."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from sklearn.linear_model import ElasticNet

import jaxprox as jp

ROWS, COLUMNS = 30, 80


def regression(rng, rows=ROWS, columns=COLUMNS, correlation=0.8):
    A = rng.normal(size=(rows, columns))
    for j in range(1, columns):
        A[:, j] = correlation * A[:, j - 1] + np.sqrt(1 - correlation**2) * A[:, j]
    return A, A[:, ::20] @ rng.normal(size=columns // 20) + rng.normal(size=rows)


def lasso(A, b, weight, dtype=float, **settings):
    weight = weight * np.ones(A.shape[1])
    return jp.solve(jp.LeastSquares(A, b) + jp.L1(weight), np.zeros(A.shape[1], dtype), **settings)


def violation(A, b, weight, x):
    """Of the optimality conditions, as a share of the gradient at zero."""
    pull = A.T @ (b - A @ np.asarray(x, float))
    missed = np.where(x == 0, np.abs(pull) - weight, np.abs(pull - weight * np.sign(x)))
    return missed.max() / np.abs(A.T @ b).max()


MATRICES = {
    "correlated": lambda A: A,
    "duplicated": lambda A: np.repeat(A[:, ::2], 2, axis=1),
    "some zero": lambda A: A * (np.arange(COLUMNS) % 3 > 0),
    "rank two": lambda A: A[:, :2] @ A[:2],
    "nearly parallel": lambda A: 30 + A,
    "uneven": lambda A: A * np.logspace(-3, 3, COLUMNS),
    "huge": lambda A: 1e6 * A,
    "tiny": lambda A: 1e-6 * A,
}


@pytest.mark.quick
@pytest.mark.parametrize("kind", MATRICES)
def test_every_weight_meets_the_optimality_conditions(rng, kind):
    A, b = regression(rng)
    A = MATRICES[kind](A)
    uneven = 0.05 * rng.uniform(size=COLUMNS) * (np.arange(COLUMNS) > 2)
    for share in (1e9, 0.5, 0.02, 1e-5, 0.0, uneven):
        weight = share * np.abs(A.T @ b).max()
        solution = lasso(A, b, weight)
        assert solution.success and solution.steps <= 12
        assert violation(A, b, weight, solution.x) < 1e-7


def test_float32_solves_each_kind_of_matrix(rng):
    plain, b = regression(rng)
    for kind, change in MATRICES.items():
        A = change(plain)
        weight = 0.02 * np.abs(A.T @ b).max()
        solution = lasso(A, b, weight, np.float32)
        # There the rounding of the gradient is as large as the default tolerance.
        assert solution.success or kind == "nearly parallel"
        assert solution.x.dtype == np.float32 and violation(A, b, weight, solution.x) < 1e-4


def test_a_warm_start_saves_steps(rng):
    A, b = regression(rng)
    earlier, cold = lasso(A, b, 1.0), lasso(A, b, 1.0 + 1e-6)
    warm = lasso(A, b, 1.0 + 1e-6, init=earlier)
    assert warm.success and warm.steps < cold.steps
    np.testing.assert_allclose(warm.x, cold.x, atol=1e-7)


def test_the_elastic_net_agrees_with_scikit_learn_at_every_size_of_support(rng):
    """The supports run from a few columns to more than twice the rows, past every fixed width."""
    A, b = regression(rng, 140, 480)
    sizes = []
    for l1 in (150.0, 10.0, 2.0, 0.01):
        solution = jp.solve(jp.LeastSquares(A, b) + jp.L1(l1) + jp.SquaredL2(20.0), np.zeros(480))
        total = l1 + 20.0
        peer = ElasticNet(total / 140, l1_ratio=l1 / total, fit_intercept=False, tol=1e-13)
        assert solution.success
        np.testing.assert_allclose(
            solution.x, peer.set_params(max_iter=10**5).fit(A, b).coef_, atol=1e-6
        )
        sizes.append(np.count_nonzero(solution.x))
    assert sizes[0] < 70 and sizes[-1] > 280


def test_a_logistic_group_lasso_meets_its_optimality_conditions(rng):
    A, b = regression(rng, 50)
    labels, groups = np.sign(b), rng.permutation(COLUMNS) % 25
    for weight in (6.0, 0.1):
        solution = jp.solve(jp.Logistic(labels) @ A + jp.GroupL2(weight, groups), np.zeros(COLUMNS))
        x = np.asarray(solution.x)
        assert solution.success and solution.steps <= 10 and 0 < np.count_nonzero(x) < COLUMNS
        pull = A.T @ (labels / (1 + np.exp(labels * (A @ x))))
        for group in np.arange(25)[:, None] == groups:
            if length := np.linalg.norm(x[group]):
                np.testing.assert_allclose(pull[group], weight * x[group] / length, atol=1e-6)
            else:
                assert np.linalg.norm(pull[group]) <= weight + 1e-6


def test_a_batch_has_derivatives_and_keeps_a_bad_member_to_itself(rng):
    A, b = regression(rng)

    def fit(b):
        def total(weight):
            solution = lasso(A, b, weight)
            return jnp.sum(solution.x), solution

        return jax.grad(total, has_aux=True)(2.0)

    slopes, batch = jp.batched(fit)(np.stack([b, np.nan * b]))
    assert batch.status.tolist() == [jp.Status.SOLVED, jp.Status.INVALID_INPUT]
    x = np.asarray(batch.x[0])
    used = A[:, x != 0]
    expected = -np.linalg.solve(used.T @ used, np.sign(x[x != 0])).sum()
    np.testing.assert_allclose(slopes, [expected, 0], rtol=1e-6)


def test_derivatives_hold_for_supports_on_both_sides_of_the_fixed_width(rng):
    A, b = regression(rng)

    @jax.jit
    def moved(l1):
        def fit(b):
            return jp.solve(jp.LeastSquares(A, b) + jp.ElasticNet(l1, 2.0), np.zeros(COLUMNS)).x

        return jax.jvp(fit, (b,), (np.ones(ROWS),))

    for l1, wide in ((3.0, False), (1e-3, True)):
        x, move = map(np.asarray, moved(l1))
        used = A[:, x != 0]
        assert (used.shape[1] > 64) == wide
        expected = np.linalg.solve(used.T @ used + 2 * np.eye(used.shape[1]), used.sum(0))
        np.testing.assert_allclose(move[x != 0], expected, atol=1e-8)
        np.testing.assert_allclose(move[x == 0], 0, atol=1e-8)
