"""A layer's values, duals and gradients are Clarabel's, for each kind of cone and of leaf."""

import cvxpy as cp
import numpy as np
import pytest

from tests.interop.cvxpy.reference import VERSION, Case, check
from tests.variants import full


def duals(constraints):
    return [dual for constraint in constraints for dual in constraint.dual_variables]


def definite(rng, n):
    factor = rng.normal(size=(n, n))
    return factor @ factor.T / n + np.eye(n)


def bounded_least_squares(rng):
    """Its t is substituted, and its rows become bounds: scaled, repeated and parametrised."""
    x, A, b, top = cp.Variable(4), cp.Parameter((7, 4)), cp.Parameter(7), cp.Parameter(4)
    rows = [2 * x <= top, -3 * x <= 0.6, x <= 0.25, cp.sum(x) == 0.2, x[0] + x[2] <= 0.13]
    problem = cp.Problem(cp.Minimize(cp.sum_squares(A @ x - b) + 2 * cp.sum(top)), rows)
    values = {b: 3 * rng.normal(size=7), top: [0.2, 0.3, 0.9, 0.8], A: rng.normal(size=(7, 4))}
    return Case(problem, values, [x, *duals(rows)])


def substituted_equality(rng):
    """The user's own equality defines a variable, and still has its dual."""
    u, after, state, gain = cp.Variable(2), cp.Variable(3), cp.Parameter(3), cp.Parameter((3, 2))
    motion, price = state + gain @ u == after, cp.Parameter(3)
    cost = cp.quad_form(after, definite(rng, 3)) + cp.sum_squares(u) + price @ after
    values = {state: rng.normal(size=3), gain: rng.normal(size=(3, 2)), price: rng.normal(size=3)}
    return Case(cp.Problem(cp.Maximize(-cost), [motion]), values, [u, after, *duals([motion])])


def structured_leaves(rng):
    pattern = ([0, 1, 2, 2], [1, 0, 0, 2])
    kinds = [{"symmetric": True}, {"diag": True}, {"sparsity": pattern}]
    kinds += [{"nonneg": True}, {"nonpos": True}, {"bounds": [2, 3]}]
    variables = [cp.Variable((3, 3), **kind) for kind in kinds]
    S, D, Z = (cp.Parameter((3, 3), **kind) for kind in kinds[:3])
    sparse, target = np.zeros((3, 3)), S + D + Z + np.arange(-4, 5).reshape(3, 3)
    sparse[pattern] = rng.normal(size=4)
    objective = cp.Minimize(sum(cp.sum_squares(X - target) for X in variables))
    values = {Z: sparse, S: definite(rng, 3), D: np.diag(rng.normal(size=3))}
    return Case(cp.Problem(objective), values, variables)


def quadratic_form_of_a_parameter(rng):
    if VERSION < (1, 9):
        pytest.skip("CVXPY takes it as DPP from 1.9")
    x, P, q = cp.Variable(3), cp.Parameter((3, 3), PSD=True), cp.Parameter(3)
    problem = cp.Problem(cp.Minimize(cp.quad_form(x, P) + q @ x), [cp.sum(x) == 1])
    return Case(problem, {P: definite(rng, 3), q: rng.normal(size=3)}, [x])


def parametrised_bounds(rng):
    if VERSION < (1, 9):
        pytest.skip("CVXPY takes parameters as bounds from 1.9")
    low, point = cp.Parameter(3), cp.Parameter(3)
    x = cp.Variable(3, bounds=[low, 1])
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x - point)))
    return Case(problem, {low: [-1, 0.5, -1], point: [2, -1, 0.3]}, [x])


def second_order(rng):
    X, F, c, radius = (
        cp.Variable((2, 3)),
        cp.Parameter((3, 3)),
        cp.Parameter((2, 3)),
        cp.Parameter(2),
    )
    rows = [cp.SOC(radius, X @ F, axis=1), X[0, 0] <= 0.1]
    problem = cp.Problem(cp.Maximize(cp.sum(cp.multiply(c, X))), rows)
    values = {F: definite(rng, 3), c: 1 + rng.uniform(size=(2, 3)), radius: [1, 2]}
    return Case(problem, values, [X, *duals(rows)])


def semidefinite(rng):
    X, C = cp.Variable((3, 3), PSD=True), cp.Parameter((3, 3), symmetric=True)
    top = cp.Parameter((3, 3), PSD=True)
    rows = [top - X >> 0, X[0, 1] == 0.1]
    problem = cp.Problem(cp.Minimize(cp.sum_squares(X - C)), rows)
    values = {C: definite(rng, 3) + np.diag([3, 0, -4]), top: definite(rng, 3)}
    return Case(problem, values, [X, *duals(rows)])


def exponential(rng):
    x, t, c, scale = cp.Variable(3), cp.Variable(3), cp.Parameter(3), cp.Parameter(3, pos=True)
    rows = [cp.ExpCone(x, scale, t), cp.sum(x) == 1]
    problem = cp.Problem(cp.Minimize(cp.sum(t) - c @ x), rows)
    return Case(problem, {c: rng.uniform(1, 2, 3), scale: [1, 2, 3]}, [x, *duals(rows)])


def power(rng):
    x, t, price = cp.Variable(3), cp.Variable(2), cp.Parameter(3)
    rows = [cp.PowCone3D(x[0], x[1], t[0], 0.3), price @ x <= 4]
    several = cp.PowConeND(x, t[1:], np.array([0.2, 0.3, 0.5]))
    problem = cp.Problem(cp.Maximize(cp.sum(t)), [*rows, several])
    return Case(problem, {price: rng.uniform(1, 2, 3)}, [x, t, *duals([*rows, several])])


def complex_variables(rng):
    z, H, b = cp.Variable(2, complex=True), cp.Variable((2, 2), hermitian=True), cp.Parameter(2)
    rows = [cp.sum(z) == 1 + 2j, H[0, 1] == z[0], H >> 0]
    objective = cp.Minimize(cp.sum_squares(z - 1j * b) + cp.real(cp.trace(H)))
    return Case(cp.Problem(objective, rows), {b: [3, -1]}, [z, H, rows[0].dual_variables[0]])


def complex_parameters(rng):
    if VERSION < (1, 9):
        pytest.skip("CVXPY leaves complex parameters open from 1.9")
    z, H = cp.Variable(2, complex=True), cp.Parameter((2, 2), hermitian=True)
    b, c = cp.Parameter(2, complex=True), cp.Parameter(2, imag=True)
    problem = cp.Problem(cp.Minimize(cp.sum_squares(H @ z - b - c)))
    values = {H: [[2, 1 + 1j], [1 - 1j, 3]], b: [1 + 2j, 3 - 1j], c: [1j, -2j]}
    return Case(problem, values, [z])


def log_log(rng):
    """One parameter is both a factor and an exponent."""
    box, area, k = cp.Variable(3, pos=True), cp.Parameter(pos=True), cp.Parameter(pos=True)
    walls = 2 * box[2] * (box[0] + box[1]) + k * box[0] * box[1] <= area
    problem = cp.Problem(cp.Maximize(cp.prod(box)), [walls, box[0] ** k >= box[1]])
    return Case(problem, {area: 30, k: 0.7}, [box, *duals([walls])], gp=True)


@pytest.mark.parametrize(
    "model",
    [
        pytest.param(bounded_least_squares, marks=pytest.mark.quick),
        substituted_equality,
        structured_leaves,
        second_order,
        pytest.param(semidefinite, marks=pytest.mark.quick),
        exponential,
        power,
        log_log,
        complex_parameters,
        *full(complex_variables, quadratic_form_of_a_parameter, parametrised_bounds),
    ],
)
def test_values_duals_and_gradients_are_clarabels(model, rng):
    check(model(rng), rng)
