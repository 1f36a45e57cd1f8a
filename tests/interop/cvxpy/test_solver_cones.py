"""JaxProx on problems with cones: those that CVXPY tests its solvers with, and its reductions."""

import inspect

import cvxpy as cp
import numpy as np
import pytest
from cvxpy.tests import solver_test_helpers

import jaxprox as jp
from jaxprox.conic import ConicSolution
from tests.programs import accurately
from tests.variants import full

# The others wait for --full, since each size compiles anew.
QUICK = {"test_sdp_1min", "test_exp_soc_1"}
ONE_OF_EACH = {
    "test_lp_1",
    "test_socp_3ax1",
    "test_pcp_2",
    "test_power_cone_nd",
    "test_lp_bound_attr",
}


def standard_tests():
    for title, group in vars(solver_test_helpers).items():
        for name in vars(group) if title.startswith("StandardTest") else ():
            if name.startswith("test_") and not name.startswith("test_mi_"):
                usual = [] if name in ONE_OF_EACH else [pytest.mark.full]
                marks = [pytest.mark.quick] if name in QUICK else usual
                test = ill_posed_lp if name == "test_lp_7" else getattr(group, name)
                yield pytest.param(test, id=name.removeprefix("test_"), marks=marks)


def ill_posed_lp(solver):
    """CVXPY's own test of this problem runs only if SDPA is installed."""
    helper = solver_test_helpers.lp_7()
    helper.solve(solver)
    helper.verify_objective(places=4)
    helper.check_primal_feasibility(places=4)
    helper.check_complementarity(places=4)


@pytest.mark.parametrize("test", list(standard_tests()))
def test_cvxpys_standard_problems_pass_their_primal_and_dual_checks(test):
    has_option = "duals" in inspect.signature(test).parameters
    test(jp.JaxProx(), **({"duals": True} if has_option else {}))


def bounds_and_cones():
    x = cp.Variable(3, bounds=[np.array([-np.inf, 0.5, -1]), np.array([0.2, np.inf, 1])])
    rows = [cp.norm(x) <= 1, cp.exp(x[2]) <= 0.8, x[0] >= -5]
    return cp.Problem(cp.Minimize(cp.sum_squares(x - np.array([2, 0, 1]))), rows)


def hermitian():
    X = cp.Variable((2, 2), hermitian=True)
    cost = cp.real(cp.trace(np.array([[1, 2j], [-2j, 3]]) @ X))
    return cp.Problem(cp.Minimize(cost), [X >> 0, cp.real(cp.trace(X)) == 1])


def geometric():
    x, y = cp.Variable(pos=True), cp.Variable(pos=True)
    return cp.Problem(cp.Maximize(x * y**0.5), [x + 2 * y + x * y <= 5])


def many_atoms():
    X, x = cp.Variable((2, 2), PSD=True), cp.Variable(3)
    gain = cp.log_det(X) + cp.geo_mean(x) - cp.huber(x[0] - 2) - cp.log_sum_exp(x)
    return cp.Problem(cp.Maximize(gain), [cp.normNuc(X) + cp.pnorm(x, 3) <= 4, X[0, 1] == 0.3])


@pytest.mark.parametrize("model", [bounds_and_cones, *full(hermitian, geometric, many_atoms)])
def test_value_point_and_duals_are_clarabels(model):
    problem, reference, gp = model(), model(), model is geometric
    reference.solve(solver=cp.CLARABEL, gp=True) if gp else accurately(reference)
    assert problem.solve(solver=jp.JaxProx(), gp=gp) == pytest.approx(reference.value, abs=1e-6)
    assert problem.status == cp.OPTIMAL
    assert isinstance(problem.solver_stats.extra_stats, ConicSolution)
    for ours, theirs in zip(problem.variables(), reference.variables(), strict=True):
        np.testing.assert_allclose(ours.value, theirs.value, atol=2e-4)
    for ours, theirs in zip(problem.constraints, reference.constraints, strict=True):
        np.testing.assert_allclose(ours.dual_value, theirs.dual_value, atol=2e-4)


def test_warm_starts_and_settings_reach_the_cone_solver():
    problem = bounds_and_cones()
    value = problem.solve(solver=jp.JaxProx())
    assert problem.solver_stats.num_iters > 0
    assert problem.solve(solver=jp.JaxProx()) == pytest.approx(value)
    assert problem.solver_stats.num_iters == 0
    for settings, status in (({"max_steps": 1}, "user_limit"), ({"tol": 0}, "optimal_inaccurate")):
        with pytest.warns(UserWarning, match="inaccurate"):
            problem.solve(solver=jp.JaxProx(), warm_start=False, **settings)
        assert problem.status == status


@pytest.mark.parametrize(("radius", "status"), [(-1, cp.INFEASIBLE), (1, cp.UNBOUNDED)])
def test_a_falling_ray_is_unbounded_only_from_a_feasible_point(radius, status):
    x = cp.Variable(3)
    problem = cp.Problem(cp.Minimize(100 * x[0]), [cp.norm(x[1:]) <= radius, x[1] <= np.inf])
    problem.solve(solver=jp.JaxProx())
    assert problem.status == status
