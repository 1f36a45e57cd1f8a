"""How a layer is called: batches, transformations, statuses, settings and errors."""

import functools
import math
import pickle
import re

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from jax.sharding import AxisType, NamedSharding, PartitionSpec

import jaxprox as jp
from jaxprox import conic
from tests import back_ends
from tests.interop.cvxpy.reference import VERSION
from tests.variants import full

POINTS = np.array([[3.0, 4.0], [0.3, -0.4], [-6.0, 8.0], [0.5, 3.0]])


@functools.cache
def projection(norm=2):
    """On the ball of a norm. The largest entry's is a QP."""
    x, point, radius = cp.Variable(2), cp.Parameter(2, name="point"), cp.Parameter(name="radius")
    ball = [cp.norm(x) <= radius] if norm == 2 else [x <= radius, x >= -radius]
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x - point)), ball)
    return jp.CvxpyLayer(problem, [point, radius], [x])


def projected(points, radius, norm=2):
    if norm == 2:
        return points * jnp.minimum(1, radius / jnp.linalg.norm(points, axis=-1, keepdims=True))
    return jnp.clip(points, -radius, radius)


@pytest.fixture
def calls(monkeypatch):
    """The name and the arguments of each solver that a layer traces."""
    seen = []

    def recorded(name, solver, *args, **kwargs):
        seen.append((name, args))
        return solver(*args, **kwargs)

    for name in ("solve_qp", "solve_conic"):
        monkeypatch.setattr(conic, name, functools.partial(recorded, name, getattr(conic, name)))
    return seen


def least_squares(A, **kind):
    x, b = cp.Variable(A.shape[1], **kind), cp.Parameter(A.shape[0], name="b")
    problem = cp.Problem(cp.Minimize(cp.sum_squares(A @ x - b)))
    return jp.CvxpyLayer(problem, [*([A] if isinstance(A, cp.Parameter) else []), b], [x])


def test_vmap_and_forward_mode_match_the_closed_form():
    tangents = np.ones_like(POINTS), 0.5
    mapped = jax.vmap(lambda point, radius: projection()(point, radius)[0], (0, None))
    found = jax.jit(lambda *at: jax.jvp(mapped, at, tangents))(POINTS, 2.0)
    expected = jax.jit(lambda *at: jax.jvp(projected, at, tangents))(POINTS, 2.0)
    np.testing.assert_allclose(found, expected, atol=1e-6)


@pytest.mark.parametrize("norm", [2, np.inf])
def test_each_member_has_its_status_and_a_failure_spoils_no_other(norm):
    points, radii = POINTS.copy(), np.array([2.0, 2.0, -1.0, 2.0])
    points[3, 0] = np.nan

    def loss(shift):
        solution = projection(norm).solve(points + shift, radii)
        return jnp.sum(jnp.where(solution.success[:, None], solution.x[0], 0) ** 3), solution

    gradient, solution = jax.jit(jax.grad(loss, has_aux=True))(np.zeros(2))
    names = [jp.Status(code).name for code in solution.status.tolist()]
    assert names == ["SOLVED", "SOLVED", "PRIMAL_INFEASIBLE", "INVALID_INPUT"]
    assert np.isnan(solution.x[0][2:]).all()
    distance = np.sum((POINTS[0] - projected(POINTS[0], 2.0, norm)) ** 2)
    np.testing.assert_allclose(solution.value, [distance, 0, np.inf, np.nan], atol=1e-6)
    exact = jax.jit(jax.grad(lambda shift: jnp.sum(projected(POINTS[:2] + shift, 2.0, norm) ** 3)))
    np.testing.assert_allclose(gradient, exact(np.zeros(2)), atol=1e-5)


def test_an_invalid_member_does_not_reach_the_gradient_of_a_shared_matrix(rng):
    layer = least_squares(cp.Parameter((5, 2)))
    A, b = rng.normal(size=(5, 2)), np.stack([rng.normal(size=5), np.full(5, np.nan)])
    gradient = jax.jit(jax.grad(lambda A: jnp.nansum(layer(A, b)[0])))(A)
    exact = jax.jit(jax.grad(lambda A: jnp.linalg.solve(A.T @ A, A.T @ b[0]).sum()))(A)
    np.testing.assert_allclose(gradient, exact, atol=1e-8)


def test_a_call_warns_of_an_unbounded_member_and_of_a_parameter_of_the_wrong_sign():
    x, weight = cp.Variable(), cp.Parameter(nonneg=True)
    layer = jp.CvxpyLayer(cp.Problem(cp.Maximize(x - weight * cp.abs(x - 1))), [weight], [x])
    weights = np.array([2.0, 0.5, -2.0])
    with pytest.warns(RuntimeWarning, match="2 of .* 3 problems .* DUAL_INFEASIBLE or INVALID"):
        np.testing.assert_allclose(layer(weights)[0], [1, np.nan, np.nan], atol=1e-7)
    np.testing.assert_allclose(layer.solve(weights).value, [1, np.inf, np.nan], atol=1e-7)


@pytest.mark.parametrize("way", ["mesh", *full("sharded")])
def test_a_batch_is_spread_over_a_mesh(way):
    mesh = jax.make_mesh((2,), ("batch",), (AxisType.Explicit,), devices=jax.devices()[:2])
    points, settings = POINTS[:3], {"mesh": mesh}
    if way == "sharded":
        points, settings = jax.device_put(POINTS, NamedSharding(mesh, PartitionSpec("batch"))), {}

    def total(radius, points):
        return projection()(points, radius, solver_args=settings)[0].sum()

    gradient = jax.jit(jax.grad(total))
    assert "manual" in gradient.lower(2.0, points).as_text().lower()
    exact = jax.jit(jax.grad(lambda radius: projected(POINTS[: len(points)], radius).sum()))(2.0)
    np.testing.assert_allclose(gradient(2.0, points), exact, atol=1e-6)


def test_float32_stays_float32_and_another_solvers_tolerance_is_raised_to_suit_it():
    settings = {"eps": 1e-8, "max_iters": 10000, "acceleration_lookback": 0}
    with pytest.warns(UserWarning, match="eps=1e-08 is too small for float32"):
        solution = projection().solve(POINTS.astype(np.float32), 2, solver_args=settings)
    assert solution.success.all()
    assert solution.x[0].dtype == solution.value.dtype == np.float32
    np.testing.assert_allclose(solution.x[0], projected(POINTS, 2.0), atol=1e-4)


def test_settings_and_warm_starts_reach_the_solver():
    layer = projection(2)
    first = layer.solve(POINTS, 2.0)
    assert first.steps.max() > 0 == layer.solve(POINTS, 2.0, init=first).steps.max()
    layer(POINTS, 2.0, warm_start=True)
    with pytest.warns(RuntimeWarning, match="MAX_STEPS"):
        layer(POINTS, 2.0, solver_args={"max_iters": 0})
    (x,) = layer(POINTS, 2.0, solver_args={"max_iters": 0}, warm_start=True)
    np.testing.assert_allclose(x, first.x[0], atol=1e-9)


@pytest.mark.full
def test_smoothing_gives_a_linear_program_a_gradient():
    x, costs = cp.Variable(2, nonneg=True), cp.Parameter(2)
    problem = cp.Problem(cp.Minimize(costs @ x), [cp.sum(x) == 1])
    layer = jp.CvxpyLayer(problem, [costs], [x], solver_args={"smoothing": 0.1})
    gradient = jax.grad(lambda costs: layer(costs)[0][0])(np.array([1.0, 1.5]))
    # On the central path, 0.1/x₀ − 0.1/x₁ = c₀ − c₁.
    share = max(np.roots([-0.5, 0.5 - 0.2, 0.1]))
    slope = 1 / (0.1 / share**2 + 0.1 / (1 - share) ** 2)
    np.testing.assert_allclose(gradient, [-slope, slope], rtol=1e-4)


def test_least_squares_in_a_box_is_a_definite_qp_with_bounds_and_no_rows(calls, rng):
    A = rng.normal(size=(9, 3))
    jax.eval_shape(least_squares(A, bounds=[-1, 2]), np.zeros((6, 9)))
    ((name, (P, _, G, _, equalities, _, lb, ub)),) = calls
    assert (name, G.shape, equalities.shape) == ("solve_qp", (0, 3), (0, 3))
    np.testing.assert_allclose(P, 2 * A.T @ A)
    assert (lb.tolist(), ub.tolist()) == ([-1] * 3, [2] * 3)


def test_float32_does_not_square_a_large_condition_number_in_the_kernels(rng):
    A = np.column_stack([np.ones(20), 300 + rng.normal(size=20)]).astype(np.float32)
    b = rng.normal(size=20).astype(np.float32)
    exact = np.linalg.lstsq(A.astype(float), b.astype(float))[0]
    with back_ends.using("native"):
        (x,) = least_squares(cp.Parameter(A.shape))(A, b)
    np.testing.assert_allclose(x, exact, rtol=1e-4)


def test_data_that_no_batched_parameter_touches_has_no_batch_axis():
    x, F, c = cp.Variable(3), cp.Parameter((50, 3)), cp.Parameter(3)
    layer = jp.CvxpyLayer(cp.Problem(cp.Maximize(c @ x), [cp.norm(F @ x) <= 1]), [F, c], [x])

    def largest(*shapes):
        """The most numbers for a member in any array of the program."""
        text = str(jax.make_jaxpr(layer)(*map(np.ones, shapes)))
        shapes = re.findall(r"f64\[77,([\d,]+)\]", text)
        return max(math.prod(map(int, shape.split(","))) for shape in shapes)

    assert largest((50, 3), (77, 3)) < 150 <= largest((77, 50, 3), (77, 3))


def test_a_layer_leaves_its_problem_alone_and_survives_pickling():
    x, top = cp.Variable(pos=True), cp.Parameter(pos=True)
    limit = x <= top
    problem = cp.Problem(cp.Maximize(x), [limit])
    layer = jp.CvxpyLayer(problem, [top], [x, limit.dual_variables[0]], gp=True)
    assert x.value is top.value is limit.dual_value is None
    np.testing.assert_allclose(pickle.loads(pickle.dumps(layer))(3), [3, 1], rtol=1e-7)


@pytest.mark.full
def test_a_sparse_matrix_is_taken_as_a_value():
    (x,) = least_squares(cp.Parameter((2, 2)))(scipy.sparse.diags_array([2.0, 4.0]), [1, 1])
    np.testing.assert_allclose(x, [0.5, 0.25])


@pytest.mark.parametrize(
    ("arguments", "error", "message"),
    [
        ((POINTS,), ValueError, "has 2 parameters, but got 1"),
        ((np.ones(3), 1), ValueError, r"0 \(point\) .* \(2,\) or \(batch, 2\), but has \(3,\)"),
        ((POINTS, POINTS), ValueError, r"1 \(radius\) .* \(\) or \(batch,\), but has \(4, 2\)"),
        ((POINTS, np.ones(3)), ValueError, r"\(point\) has 4, parameter 1 \(radius\) has 3"),
        ((1j * POINTS, 1), TypeError, r"\(point\) must hold real numbers"),
    ],
)
def test_a_wrong_value_is_named(arguments, error, message):
    with pytest.raises(error, match=message):
        projection()(*arguments)


def test_wrong_settings_are_named():
    with pytest.raises(TypeError, match="and not tolerance"):
        projection()(POINTS, 1, solver_args={"tolerance": 1e-3})
    with pytest.raises(ValueError, match="eps must be nonnegative"):
        projection()(POINTS, 1, solver_args={"eps": -1.0})
    with pytest.raises(TypeError, match="init must be an earlier result"):
        projection().solve(POINTS, 1, init=POINTS)


@pytest.mark.quick
def test_a_wrong_model_is_refused_with_its_reason():
    x, a, b = cp.Variable(name="x"), cp.Parameter(name="a"), cp.Parameter(name="b")
    good, whole = cp.Problem(cp.Minimize(x), [x >= a]), cp.Variable(integer=True)
    for problem, parameters, variables, message in [
        (cp.Problem(cp.Minimize(x), [a * b * x >= 1]), [a, b], [x], "DPP, and the constraint .*a"),
        (cp.Problem(cp.Minimize(a * b * x)), [a, b], [x], "DPP, and the objective .*a"),
        (cp.Problem(cp.Maximize(x**2 + a)), [a], [x], "DCP"),
        (good, [], [x], "parameters lacks a"),
        (good, [a, a], [x], "parameters repeats a"),
        (good, [a, b], [x], "no parameter b"),
        (good, [a], [cp.Variable(name="y")], "no variable or dual variable y"),
    ]:
        with pytest.raises(ValueError, match=message):
            jp.CvxpyLayer(problem, parameters, variables)
    with pytest.raises(TypeError, match="variables must be a list of"):
        jp.CvxpyLayer(good, [a], x)
    with pytest.raises(cp.SolverError, match="mixed-integer"):
        jp.CvxpyLayer(cp.Problem(cp.Minimize(whole), [whole >= a]), [a], [whole])
    if VERSION < (1, 8):
        c = cp.Parameter(complex=True)
        with pytest.raises(ValueError, match="complex parameter"):
            jp.CvxpyLayer(cp.Problem(cp.Minimize(cp.abs(x - c))), [c], [x])
