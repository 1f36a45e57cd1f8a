"""A QP, a quadratically constrained program and an entropy problem, with CVXPY's answers.

All three have one form, so that a method is compiled once for them.
"""

import functools
from typing import NamedTuple

import cvxpy as cp
import jax.numpy as jnp
import numpy as np

import jaxprox as jp

KINDS = ("qp", "qcqp", "entropy")
VARIABLES, INEQUALITIES, EQUALITIES = 5, 4, 2
# It breaks the constraints, and lies inside the domain of every kernel.
START = np.full(VARIABLES, 0.9)


class Program(NamedTuple):
    f: jp.Function
    x: np.ndarray
    value: float
    equality_multipliers: np.ndarray
    inequality_multipliers: np.ndarray


def accurately(problem):
    """Solve a CVXPY problem well past the tolerances of the tests."""
    problem.solve(solver="CLARABEL", tol_gap_abs=1e-10, tol_gap_rel=1e-10, tol_feas=1e-9)
    return problem.value


@functools.cache
def program(kind):
    rng = np.random.default_rng(3)
    inside = rng.uniform(0.3, 0.6, VARIABLES)
    M = rng.normal(size=(VARIABLES, VARIABLES))
    P = (M @ M.T / VARIABLES + np.eye(VARIABLES)) * (kind != "entropy")
    A, G = rng.normal(size=(EQUALITIES, VARIABLES)), rng.normal(size=(INEQUALITIES, VARIABLES))
    entropy, bend = float(kind == "entropy"), float(kind == "qcqp")
    q = -P @ inside - entropy * (np.log(inside) + 1) - 0.6 * G[0] - 0.5 * G[1]
    b, h = A @ inside, G @ inside + np.array([0.02, 0.03, 1.0, 2.0])

    x = cp.Variable(VARIABLES)
    constraints = [A @ x == b, G @ x + bend * cp.sum_squares(x - inside) <= h]
    objective = cp.quad_form(x, cp.psd_wrap(P)) / 2 + q @ x - entropy * cp.sum(cp.entr(x))
    # On problems this small, SCS gets the multipliers to more digits than an interior point does.
    value = cp.Problem(cp.Minimize(objective), constraints).solve("SCS", eps=1e-11, max_iters=10**5)
    f = (
        jp.Quadratic(P, q)
        + jp.Equality(A, b)
        + jp.Inequality(lambda x: G @ x + bend * jnp.sum((x - inside) ** 2) - h)
        + jp.Smooth(lambda x: jnp.sum(x * jnp.log(entropy * x + 1 - entropy)))
    )
    return Program(f, x.value, value, *(constraint.dual_value for constraint in constraints))


def assert_agrees_with_cvxpy(method, **settings):
    for kind in KINDS:
        expected = program(kind)
        solution = jp.solve(expected.f, START, method, **settings)
        assert solution.success, (kind, solution)
        assert expected.inequality_multipliers.max() > 0.1
        np.testing.assert_allclose(solution.value, expected.value, atol=1e-6)
        np.testing.assert_allclose(solution.x, expected.x, atol=1e-6)
        np.testing.assert_allclose(
            solution.multipliers[0], expected.equality_multipliers, atol=1e-6
        )
        np.testing.assert_allclose(
            solution.multipliers[1], expected.inequality_multipliers, atol=1e-6
        )


def iterates(f, x0, method, count, **settings):
    """The first points of a method, from the start on. The step limit is data: one compilation."""
    settings = {"tol": 1e-13} | settings
    return [jp.solve(f, x0, method, max_steps=k, **settings) for k in range(count + 1)]
