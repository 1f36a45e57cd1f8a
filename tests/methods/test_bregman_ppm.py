"""Kiwiel's Bregman proximal minimisation."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import linprog
from scipy.special import kl_div, softmax

import jaxprox as jp
from jaxprox.methods import bregman
from tests.programs import assert_agrees_with_cvxpy, iterates
from tests.variants import full

KERNELS = [
    jp.bregman.Entropy(),
    jp.bregman.Burg(),
    jp.bregman.ElasticNet(0.5),
    *full(
        jp.bregman.Power(1.5), jp.bregman.Power(3.0), jp.bregman.Root(0.5), jp.bregman.Hellinger()
    ),
]
COSTS, UNIFORM = np.array([1.0, 1.4, 3.0]), np.full(3, 1 / 3)


def on_simplex(P=0.0):
    return (
        jp.Quadratic(P * np.eye(3), COSTS) + jp.Equality(np.ones((1, 3)), [1.0]) + jp.Box(0.0, None)
    )


@pytest.mark.parametrize("kernel", KERNELS, ids=lambda kernel: type(kernel).__name__)
def test_each_kernel_agrees_with_cvxpy(kernel):
    assert_agrees_with_cvxpy(jp.BregmanPPM(kernel))


def test_the_nondescent_form_with_the_quadratic_kernel_agrees_with_cvxpy():
    assert_agrees_with_cvxpy(jp.BregmanPPM(jp.bregman.Quadratic(), descent=False, inexactness=0.1))


def test_entropy_steps_on_a_linear_program_are_exponential_weights():
    method = jp.BregmanPPM(jp.bregman.Entropy(), 0.5, inexactness=0.0)
    for k, solution in enumerate(iterates(on_simplex(), UNIFORM, method, 4)):
        np.testing.assert_allclose(solution.x, softmax(-0.5 * k * COSTS), atol=1e-10)


@pytest.mark.parametrize("inexactness", [0.0, 0.01])
def test_the_descent_form_descends_within_kiwiels_rate_bound(inexactness):
    """f(xˡ) − f(x) ≤ D(x, x⁰)/Σc. The minimiser of this QP is (0.7, 0.3, 0)."""
    best, c = np.array([0.7, 0.3, 0.0]), 0.5
    method = jp.BregmanPPM(jp.bregman.Entropy(), c, inexactness=inexactness)
    values = np.array([s.value for s in iterates(on_simplex(1.0), UNIFORM, method, 12)])
    gaps = values - (best @ best / 2 + COSTS @ best)
    assert np.all(np.diff(values) <= 1e-9)
    assert np.all(gaps[1:] <= kl_div(best, UNIFORM).sum() / (c * np.arange(1, 13)))
    assert gaps[-1] < 0.01 * gaps[0]


@pytest.mark.parametrize("descent", [True, *full(False)])
def test_an_inexact_step_that_raises_f_is_refused_and_solved_again(monkeypatch, descent):
    """The inner solver seldom errs upward, so here a loose solve is made to."""
    honest, uphill = bregman.partial_step, np.array([0.2, 0.3, 0.5])

    def spoilt(*arguments):
        outcome, loose = honest(*arguments), arguments[-1].tolerance.absolute > 1e-2
        point = outcome.report.point._replace(x=jnp.where(loose, uphill, outcome.report.point.x))
        return outcome._replace(report=outcome.report._replace(point=point))

    monkeypatch.setattr(bregman, "partial_step", spoilt)
    kernel = jp.bregman.Entropy()
    method = jp.BregmanPPM(kernel, lambda k: 0.5 + k, descent=descent, inexactness=0.05)
    _, first, second = iterates(on_simplex(), UNIFORM, method, 2)
    np.testing.assert_array_equal(first.x, UNIFORM if descent else uphill)
    if descent:
        # The second try has the first c, and the first γ.
        np.testing.assert_allclose(second.x, softmax(-0.5 * COSTS), atol=2e-3)


def test_a_minimum_on_the_edge_of_the_kernels_domain_is_reached():
    solution = jp.solve(
        on_simplex(), UNIFORM, jp.BregmanPPM(jp.bregman.Entropy(), 5.0, inexactness=0.0)
    )
    assert solution.success
    np.testing.assert_array_equal(solution.x[1:], 0)
    again = jp.solve(
        on_simplex(),
        UNIFORM,
        jp.BregmanPPM(jp.bregman.Entropy(), 5.0, inexactness=0.0),
        init=solution,
    )
    assert again.success
    assert again.steps == 0


def test_a_smooth_kernel_reaches_the_sharp_minimum_of_a_linear_program_in_finitely_many_steps():
    method = jp.BregmanPPM(jp.bregman.Power(3.0), 0.5, inexactness=0.0)
    found = iterates(on_simplex(), UNIFORM, method, 20)
    vertex = linprog(COSTS, A_eq=np.ones((1, 3)), b_eq=[1]).x
    errors = np.array([np.abs(solution.x - vertex).max() for solution in found])
    arrived = np.argmax(errors < 1e-11)
    assert arrived > 2
    assert errors[arrived - 1] > 1e-3


def test_a_start_outside_the_domain_raises_or_is_invalid():
    method = jp.BregmanPPM(jp.bregman.Entropy(), 0.5, inexactness=0.0)
    with pytest.raises(ValueError, match="strictly inside the kernel's domain"):
        jp.solve(on_simplex(), np.zeros(3), method)
    status = jax.jit(lambda x0: jp.solve(on_simplex(), x0, method).status)(np.zeros(3))
    assert status == jp.Status.INVALID_INPUT
