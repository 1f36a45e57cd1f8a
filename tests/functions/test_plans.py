"""Projections onto transport plans, against assignments and Sinkhorn's iteration."""

import equinox as eqx
import jax
import numpy as np
import pytest
import scipy.optimize
from jax.test_util import check_grads
from numpy.testing import assert_allclose

import jaxprox as jp
from tests.functions.compiled import prox

SIZE = 12
BIRKHOFF = jp.Transport(np.ones(SIZE), np.ones(SIZE))
kl_projection = eqx.filter_jit(lambda plans, scores: plans.kl_projection(scores))
both = pytest.mark.parametrize("project", [prox, kl_projection], ids=["euclidean", "entropic"])


@both
def test_large_scores_give_the_best_assignment(project, rng):
    for scale in (1e5, 1e12, 1e200):
        scores = rng.normal(size=(SIZE, SIZE))
        best = scipy.optimize.linear_sum_assignment(scores, maximize=True)[1]
        assert_allclose(project(BIRKHOFF, scale * scores), np.eye(SIZE)[best], atol=1e-9)


@both
def test_a_huge_negative_score_masks_like_an_infinite_one(project, rng):
    scores, allowed = rng.normal(size=(SIZE, SIZE)), np.kron(np.eye(2), np.ones((6, 6))) > 0
    masked = project(BIRKHOFF, np.where(allowed, scores, -np.inf))
    assert not masked[~allowed].any()
    assert_allclose([masked.sum(0), masked.sum(1)], 1)
    assert_allclose(project(BIRKHOFF, np.where(allowed, scores, -1e30)), masked, atol=1e-12)


@both
def test_sums_of_very_different_sizes_are_met(project, rng):
    for scale in (1.0, 1e3, 1e6):
        rows, columns = rng.dirichlet(np.full(SIZE, 0.1), size=2)
        plan = project(jp.Transport(rows, columns), scale * rng.normal(size=(SIZE, SIZE)))
        assert_allclose([plan.sum(1), plan.sum(0)], [rows, columns], atol=1e-14)


@both
def test_masks_that_leave_no_plan_give_nan(project):
    scores = np.zeros((SIZE, SIZE))
    scores[:2, 1:] = -np.inf
    assert np.isnan(project(BIRKHOFF, scores)).all()


def test_the_entropic_plan_is_the_limit_of_sinkhorn(rng):
    rows, columns = 50 * rng.dirichlet(np.ones(3)), np.append(50 * rng.dirichlet(np.ones(4)), 0)
    scores = 2 * rng.normal(size=(3, 5))
    plan = np.exp(scores)
    for _ in range(2000):
        plan *= columns / np.maximum(plan.sum(0), 1e-300)
        plan *= (rows / plan.sum(1))[:, None]
    assert_allclose(kl_projection(jp.Transport(rows, columns), scores), plan, atol=1e-10)


def test_the_entropic_plan_has_first_and_second_derivatives(rng):
    @jax.jit
    def plan(scores, rows):
        return jp.Transport(rows / rows.sum(), [0.25, 0.75]).kl_projection(scores)

    check_grads(plan, (rng.normal(size=(3, 2)), np.array([1.0, 2.0, 3.0])), order=2, modes=["fwd"])
