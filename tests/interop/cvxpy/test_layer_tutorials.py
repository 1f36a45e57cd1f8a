"""The kinds of model in cvxpylayers' README and tutorials, called as its users call them.

They run through `layer(...)`, outside `jit`, and in float32, which is JAX's default.
"""

import cvxpy as cp
import jax
import numpy as np
import pytest

from jaxprox import CvxpyLayer
from tests.interop.cvxpy.reference import Case
from tests.variants import full

ACCURATE = {"eps": 1e-8, "max_iters": 10000, "acceleration_lookback": 0}


def least_absolute_deviations(rng):
    x, A, b = cp.Variable(2), cp.Parameter((5, 2)), cp.Parameter(5)
    problem = cp.Problem(cp.Minimize(cp.pnorm(A @ x - b, p=1) / 2), [x >= 0])
    matrix = rng.normal(size=(5, 2))
    return Case(problem, {A: matrix, b: matrix @ [1, 2] + 0.3 * rng.normal(size=5)}, [x])


def shadow_price(rng):
    x, costs, demand = cp.Variable(3), cp.Parameter(3), cp.Parameter()
    balance = cp.sum(x) == demand
    problem = cp.Problem(cp.Minimize(costs @ x), [balance, x >= 0])
    return Case(problem, {costs: [3, 1, 2], demand: 4}, [x, balance.dual_variables[0]])


def largest_box(rng):
    height, width, depth = (cp.Variable(pos=True) for _ in range(3))
    price, money, shape = cp.Parameter(pos=True), cp.Parameter(pos=True), cp.Parameter()
    surface = height * width + height * depth + width * depth
    rules = [price * surface <= money, width**shape <= height]
    problem = cp.Problem(cp.Minimize(1 / (height * width * depth)), rules)
    return Case(problem, {price: 3, money: 2, shape: 0.4}, [height, width, depth], gp=True)


def activation(rng, objective, constraints):
    y, x = cp.Variable(5), cp.Parameter(5)
    return Case(
        cp.Problem(cp.Minimize(objective(x, y)), constraints(y)), {x: rng.normal(size=5)}, [y]
    )


def distance(x, y):
    return cp.sum_squares(y - x)


def binary_entropy(x, y):
    return -x @ y - cp.sum(cp.entr(y) + cp.entr(1 - y))


def entropy(x, y):
    return -x @ y - cp.sum(cp.entr(y))


def relu(rng):
    return activation(rng, distance, lambda y: [y >= 0])


def sigmoid(rng):
    return activation(rng, binary_entropy, lambda y: [])


def softmax(rng):
    return activation(rng, entropy, lambda y: [cp.sum(y) == 1])


def capped_sparsemax(rng):
    return activation(rng, distance, lambda y: [cp.sum(y) == 1, y >= 0, y <= 0.5])


def capped_softmax(rng):
    return activation(rng, entropy, lambda y: [cp.sum(y) == 1, y <= 0.25])


def two_labels(rng):
    return activation(rng, binary_entropy, lambda y: [cp.sum(y) == 2])


def polytope(rng):
    y, x, G, h = cp.Variable(2), cp.Parameter(2), cp.Parameter((6, 2)), cp.Parameter(6)
    problem = cp.Problem(cp.Minimize(distance(x, y) / 2), [G @ y <= h])
    return Case(problem, {x: [3, 2], G: rng.normal(size=(6, 2)), h: rng.uniform(0.5, 1, 6)}, [y])


def ellipsoid(rng):
    y, x, A, center = cp.Variable(2), cp.Parameter(2), cp.Parameter((2, 2)), cp.Parameter(2)
    problem = cp.Problem(cp.Minimize(distance(x, y)), [cp.sum_squares(A @ y - center) <= 1])
    return Case(problem, {x: [3, 2], A: [[2, 0.5], [-0.3, 1]], center: [0.2, -0.1]}, [y])


def elastic_net(rng):
    w, bias, X, y = cp.Variable((3, 1)), cp.Variable(), cp.Parameter((12, 3)), cp.Parameter((12, 1))
    l1, l2 = cp.Parameter(nonneg=True), cp.Parameter(nonneg=True)
    loss = cp.sum(cp.square(X @ w + bias - y)) / 12 + l1 * cp.norm1(w) + l2 * cp.sum_squares(w)
    features = rng.normal(size=(12, 3))
    targets = features @ [[2], [0], [-1]] + 1 + 0.1 * rng.normal(size=(12, 1))
    return Case(
        cp.Problem(cp.Minimize(loss)), {X: features, y: targets, l1: 0.3, l2: 0.1}, [w, bias]
    )


def logistic_regression(rng):
    w, X, labels = cp.Variable(2), cp.Parameter((10, 2)), np.arange(10) % 2
    likelihood = cp.sum(cp.multiply(labels, X @ w) - cp.logistic(X @ w)) / 10
    problem = cp.Problem(cp.Maximize(likelihood - 0.01 * cp.norm1(w) - 0.1 * cp.sum_squares(w)))
    return Case(problem, {X: rng.normal(size=(10, 2)) + labels[:, None]}, [w])


def control_policy(rng):
    u, after = cp.Variable((2, 1)), cp.Variable((3, 1))
    state, root = cp.Parameter((3, 1)), cp.Parameter((3, 3))
    motion = after == rng.normal(size=(3, 3)) @ state + rng.normal(size=(3, 2)) @ u
    cost = cp.quad_form(u, np.eye(2)) + cp.sum_squares(root @ after)
    problem = cp.Problem(cp.Minimize(cost), [motion, cp.norm(u, "inf") <= 0.5])
    return Case(problem, {state: rng.normal(size=(3, 1)), root: rng.normal(size=(3, 3))}, [u])


def denoising(rng):
    clean, noise = cp.Variable(8), cp.Variable(8)
    signal, metric, weight = cp.Parameter(8), cp.Parameter((8, 8)), cp.Parameter(pos=True)
    loss = cp.sum_squares(metric @ noise) + weight * cp.sum_squares(cp.diff(clean))
    values = {
        signal: rng.normal(size=8),
        metric: np.eye(8) + 0.1 * rng.normal(size=(8, 8)),
        weight: 2,
    }
    return Case(cp.Problem(cp.Minimize(loss), [clean + noise == signal]), values, [clean])


def entropic_transport(rng):
    """One of its equalities follows from the others."""
    plan, costs, heat = cp.Variable((3, 4)), cp.Parameter((3, 4)), cp.Parameter(1, nonneg=True)
    marginals = [plan @ np.ones(4) == 1 / 3, plan.T @ np.ones(3) == 1 / 4, plan >= 0]
    objective = cp.Minimize(cp.trace(plan.T @ costs) - heat * cp.sum(cp.entr(plan)))
    values = {costs: rng.uniform(size=(3, 4)), heat: [0.2]}
    return Case(cp.Problem(objective, marginals), values, [plan])


def monotone_fit(rng):
    return activation(rng, lambda x, y: cp.norm(y - x), lambda y: [cp.diff(y) >= 0])


def rebalancing(rng):
    trades, held, returns = cp.Variable(4), cp.Parameter(4), cp.Parameter(4)
    after, root = cp.Variable(4), cp.Parameter((4, 4))
    costs = 0.01 * cp.sum(cp.abs(trades)) + 0.1 * cp.sum(cp.neg(after))
    rules = [after == held + trades, cp.sum(trades) + costs <= 0]
    problem = cp.Problem(cp.Maximize(returns @ after - cp.sum_squares(root @ after)), rules)
    risk = 0.5 * np.eye(4) + 0.1 * rng.normal(size=(4, 4))
    return Case(
        problem, {held: [0.25] * 4, returns: 1 + 0.1 * rng.normal(size=4), root: risk}, [trades]
    )


README = [least_absolute_deviations, shadow_price, largest_box]
TUTORIALS = [relu, sigmoid, softmax, capped_sparsemax, capped_softmax, two_labels, polytope]
TUTORIALS += [ellipsoid, elastic_net, logistic_regression, control_policy, denoising]
TUTORIALS += [entropic_transport, monotone_fit, rebalancing]


@pytest.mark.filterwarnings("ignore:eps=1e-08 is too small", "error:.*problems ended as")
@pytest.mark.parametrize("model", [*README, *full(*TUTORIALS)])
def test_the_solution_and_its_gradient_are_clarabels(model, rng, without_x64):
    case = model(rng)
    layer = CvxpyLayer(
        case.problem, parameters=list(case.values), variables=case.variables, gp=case.gp
    )
    direction, weights = case.direction(rng), [rng.normal(size=v.shape) for v in case.variables]

    found, pull_back = jax.vjp(lambda *a: layer(*a, solver_args=ACCURATE), *case.arguments)
    gradients = pull_back(tuple(np.float32(w) for w in weights))
    for ours, theirs in zip(found, case.clarabel(), strict=True):
        np.testing.assert_allclose(ours, theirs, atol=2e-4)
    slope = sum(map(np.vdot, gradients, direction))
    expected = sum(map(np.vdot, weights, case.differences(direction)))
    assert slope == pytest.approx(expected, rel=5e-3)
