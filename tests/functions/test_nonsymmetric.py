"""The projections on the exponential and power cones, at points built from their known answers."""

import itertools
from typing import NamedTuple

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxprox as jp
from jaxprox.functions.exponential_cone import project_exponential
from jaxprox.functions.power_cone import project_power
from tests.functions.compiled import prox, value

COUNT = 20_000
CONES = ("exponential", "power")
each_cone = pytest.mark.parametrize("cone", CONES)
each_dtype = pytest.mark.parametrize("dtype", [np.float64, np.float32])


def project(cone, v, alpha):
    return project_exponential(v) if cone == "exponential" else project_power(v, alpha)


class Outcome(NamedTuple):
    """Projections, their Jacobians in reverse mode, and the Jacobians' slopes along `change`."""

    nearest: np.ndarray
    jacobian: np.ndarray
    slope: np.ndarray


def _outcome(cone, v, alpha, change):
    def both(v):
        jacobian, nearest = jax.jacrev(lambda v: (project(cone, v, alpha),) * 2, has_aux=True)(v)
        return nearest, jacobian

    (nearest, jacobian), (_, slope) = jax.jvp(both, (v,), (change,))
    return nearest, jacobian, slope


_compiled = jax.jit(jax.vmap(_outcome, in_axes=(None, 0, 0, 0)), static_argnums=0)


def outcome(cone, v, alpha, change=None):
    """Every call has `COUNT` points, so that all share one compilation for each dtype."""
    change = np.ones_like(v) if change is None else change
    padded = (np.resize(a, (COUNT, *a.shape[1:])).astype(v.dtype) for a in (v, alpha, change))
    return Outcome(*(np.asarray(part)[: len(v)] for part in _compiled(cone, *padded)))


def unit(v):
    return v / np.linalg.norm(v, axis=1, keepdims=True)


def exponents(rng):
    small = 10 ** rng.uniform(-6, 0, COUNT) / 2
    choices = [small, 1 - small, rng.uniform(0.01, 0.99, COUNT), np.full(COUNT, 0.5)]
    return np.choose(rng.integers(4, size=COUNT), choices).astype(np.float32).astype(float)


def complementary(cone, rng, spread, imbalance):
    """Points of the cone's boundary, outward normals there, α, and the projection's Jacobian.

    For the constraint g ≤ 0 with the multiplier λ, the Jacobian is the inverse of `I + λ∇²g` on the
    tangent plane. Here `λ∇²g` is `kkᵀ` for some k.
    """
    alpha, ones = exponents(rng), np.ones(COUNT)
    u = spread * rng.uniform(-1, 1, COUNT) ** 3
    if cone == "exponential":
        ray = np.stack([u, ones, np.exp(u)], 1)
        normal = np.stack([np.exp(u), (1 - u) * np.exp(u), -ones], 1)
        k = np.exp(u / 2)[:, None] * np.stack([ones, -u, 0 * u], 1)
    else:
        a, b, sign = np.exp((1 - alpha) * u), np.exp(-alpha * u), rng.choice([-1, 1], COUNT)
        ray, normal = np.stack([a, b, sign], 1), np.stack([-alpha / a, (alpha - 1) / b, sign], 1)
        k = np.sqrt(alpha * (1 - alpha))[:, None] * np.stack([1 / a, -1 / b, 0 * a], 1)
    length, multiplier = (
        10 ** rng.uniform(-imbalance, 0, COUNT) / np.linalg.norm(w, axis=1) for w in (ray, normal)
    )
    along, across = unit(ray), np.cross(unit(ray), unit(normal))
    share = 1 / (1 + multiplier / length * np.sum(k * across, axis=1) ** 2)
    jacobian = np.einsum("ni,nj->nij", along, along)
    jacobian += np.einsum("n,ni,nj->nij", share, across, across)
    return length[:, None] * ray, multiplier[:, None] * normal, alpha, jacobian


def extremes(rng, dtype):
    """Every pattern of zeros and signs, and entries that differ by any number of digits."""
    info = np.finfo(dtype)
    sizes = [1, 1e-3, info.eps, info.tiny**0.5, 4 * info.tiny, info.max / 4]
    grid = np.array(list(itertools.product([0, *sizes, *np.negative(sizes)], repeat=3)))
    count = COUNT - len(grid)
    digits = rng.choice([1, 4, 16, np.log10(info.max) - 2], (count, 1))
    drawn = rng.normal(size=(count, 3)) * 10 ** (digits * rng.uniform(-1, 1, (count, 3)))
    return np.concatenate([grid, drawn]).astype(dtype)


@each_cone
@each_dtype
def test_the_sum_of_a_complementary_pair_projects_to_its_primal_part(cone, dtype, rng):
    info = np.finfo(dtype)
    for spread, imbalance in itertools.product((3, 40, 300), (1, 18)):
        primal, polar, alpha, _ = complementary(cone, rng, spread, imbalance)
        size = np.abs(primal + polar).max(axis=1, keepdims=True)
        scale = info.max ** rng.uniform(-0.7, 0.99, (COUNT, 1))
        ours = outcome(cone, ((primal + polar) / size * scale).astype(dtype), alpha).nearest
        assert ours.dtype == dtype
        assert_allclose(ours / scale, primal / size, rtol=0, atol=8 * info.eps)


@each_cone
@each_dtype
def test_the_jacobian_is_that_of_the_optimality_conditions(cone, dtype, rng):
    primal, polar, alpha, jacobian = complementary(cone, rng, 6, 2)
    # Near an edge the Jacobian changes fast, so that rounding the point itself would show.
    kept = np.abs(alpha - 0.5) < 0.49
    ours = outcome(cone, (primal + polar).astype(dtype), alpha).jacobian
    assert_allclose(ours[kept], jacobian[kept], rtol=0, atol=2000 * np.finfo(dtype).eps)


@each_cone
@each_dtype
def test_extreme_points_meet_moreau_conditions_with_sound_derivatives(cone, dtype, rng):
    v, alpha, info = extremes(rng, dtype), exponents(rng), np.finfo(dtype)
    size = np.maximum(np.abs(v).max(axis=1, keepdims=True), info.tiny / info.eps**2)
    ours = outcome(cone, v, alpha, change=np.abs(v).max(axis=1, keepdims=True) * [1, -0.7, 0.4])
    primal, slack = ours.nearest / size.astype(float), 8 * info.eps
    dual = primal - v / size.astype(float)
    assert np.abs(np.sum(primal * dual, axis=1)).max() <= slack
    # Each part must lie in its cone once it is moved inwards by the rounding error.
    if cone == "exponential":
        (a, b, c), (u, w, z) = ((part + slack * np.array([-1, 1, 1])).T for part in (primal, dual))
        assert np.all(a <= b * np.log(c / b)) and np.all(u < 0)
        assert np.all(w >= u + u * np.log(z / -u))
    else:
        for (a, b, c), (p, q) in ((primal.T, (1, 1)), (dual.T, (alpha, 1 - alpha))):
            mean = ((a + slack) / p) ** alpha * ((b + slack) / q) ** (1 - alpha)
            assert np.all(mean >= np.abs(c) - slack)
    assert_allclose(ours.jacobian, ours.jacobian.mT, rtol=0, atol=slack)
    assert np.abs(np.linalg.eigvalsh(ours.jacobian.astype(float)) - 0.5).max() <= 0.5 + 4 * slack
    moderate = np.abs(np.log(size[:, 0])) < 0.2 * np.log(info.max)
    assert np.isfinite(ours.slope[moderate]).all()


@each_cone
def test_first_and_second_derivatives_match_finite_differences_in_every_region(cone, rng):
    v, change = rng.normal(size=(2, 400, 3))
    # A zero entry is no kink, unless it lies between two regions.
    v[:200] = rng.uniform(0.2, 1, (200, 3)) * np.repeat(
        [[-1, 1, 0], [1, 1, 0], [0.2, 0, 1], [0, 0.2, -1]], 50, axis=0
    )
    alpha = np.concatenate([np.full(50, 0.5), rng.uniform(0.1, 0.9, 350)])
    smooth = slice(50 if cone == "exponential" else 0, None)
    step = 1e-6
    ours, ahead, behind = (outcome(cone, v + h * change, alpha, change) for h in (0, step, -step))
    pushed = np.einsum("nij,nj->ni", ours.jacobian, change)
    first, second = ((ahead[k] - behind[k])[smooth] / (2 * step) for k in (0, 1))
    assert_allclose(pushed[smooth], first, atol=1e-7)
    assert_allclose(ours.slope[smooth], second, rtol=1e-4, atol=1e-6)


def test_second_derivatives_in_alpha_match_finite_differences(rng):
    v, weights, alpha = *rng.normal(size=(2, 50, 3)), rng.uniform(0.1, 0.9, 50)
    gradient = jax.grad(lambda *pair: jnp.sum(weights * project_power(*pair)), (0, 1))
    run = jax.jit(lambda alpha: jax.jvp(lambda a: gradient(v, a), (alpha,), (np.ones(50),)))
    (_, slopes), (ahead, _), (behind, _) = (run(alpha + h) for h in (0, 1e-6, -1e-6))
    for slope, high, low in zip(slopes, ahead, behind, strict=True):
        assert_allclose(slope, (high - low) / 2e-6, atol=1e-7)


def test_the_jacobian_on_an_edge_of_the_power_cone_follows_the_greater_weight():
    v = np.array([[3.0, -1.0, 0.0]] * 3 + [[-1.0, 3.0, 0.0]] * 3)
    ours = outcome("power", v, np.array([0.49, 0.5, 0.51] * 2))
    assert_array_equal(ours.nearest, np.maximum(v, 0))
    diagonals = np.column_stack([v[:, :2] > 0, [0, 0.6, 1, 1, 0.6, 0]])
    assert_allclose(ours.jacobian, diagonals[:, None] * np.eye(3), atol=1e-13)


@each_cone
def test_nan_spreads_to_its_own_triple_alone_and_masked_entries_give_the_limit(cone):
    v = np.where(np.eye(3), np.nan, np.reshape([-1.0, 1.0], (2, 1, 1))).reshape(-1, 3)
    ours = outcome(cone, np.vstack([v, [2, -np.inf, 0]]), np.full(7, 0.3))
    assert np.isnan(ours.nearest[:-1]).any(axis=1).all()
    assert_allclose(ours.nearest[-1], [2 * (cone == "power"), 0, 0])
    assert np.isfinite(ours.jacobian[-1]).all()


def test_cones_lie_along_the_last_axis_or_follow_each_other_in_a_vector(rng):
    v, alpha = rng.normal(size=(2, 2, 3)), np.array([[0.3], [0.6]])
    expected = outcome("power", v.reshape(-1, 3), np.repeat(alpha, 2)).nearest
    assert_allclose(prox(jp.PowerCone(alpha), v), expected.reshape(v.shape), atol=1e-14)
    assert_allclose(
        prox(jp.PowerCone(np.repeat(alpha, 2)), v.ravel()), expected.ravel(), atol=1e-14
    )
    columns = prox(jp.SliceSum(jp.PowerCone(0.3)), tuple(v[0].T))
    assert_allclose(np.transpose(columns), expected[:2], atol=1e-14)


def test_the_conjugate_is_the_polar_cone():
    polar = jp.Conjugate(jp.ExponentialCone())
    # The dual cone is u < 0 with −u·exp(v/u) ≤ e·w.
    inside, outside = np.array([1.0, 2.0, -np.e - 0.1]), np.array([1.0, 2.0, -np.e + 0.1])
    assert (value(polar, inside), value(polar, outside)) == (0, np.inf)
    u, v, w = -prox(polar, outside)
    assert_allclose(-u * np.exp(v / u), np.e * w, rtol=1e-13)


@pytest.mark.full
def test_a_solve_takes_the_cones_as_constraints(rng):
    target, matrix = rng.normal(size=6), rng.normal(size=(6, 6))
    f = jp.LeastSquares(b=target) + jp.ExponentialCone() @ matrix
    x = cp.Variable(6)
    cones = cp.ExpCone(*(matrix[k::3] @ x for k in range(3)))
    least = cp.Problem(cp.Minimize(cp.sum_squares(x - target) / 2), [cones]).solve(cp.CLARABEL)
    solution = jp.solve(f, np.zeros(6))
    assert solution.success
    assert_allclose(solution.value, least, rtol=1e-6)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: jp.PowerCone(1.0), "alpha must lie strictly between 0 and 1"),
        (lambda: jp.PowerCone([0.5, np.nan]), "alpha must lie strictly between 0 and 1"),
        (lambda: jp.PowerCone([0.2, 0.3, 0.4])(np.ones((2, 3))), r"alpha has shape \(3,\)"),
        (lambda: jp.ExponentialCone()(np.ones((3, 2))), r"last axis of 3.*shape \(3, 2\)"),
        (lambda: jp.ExponentialCone()((np.ones(3),) * 3), "SliceSum applies a cone"),
        (lambda: project_exponential(np.ones(4)), "last axis of 3"),
    ],
)
def test_bad_parameters_and_shapes_are_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()
