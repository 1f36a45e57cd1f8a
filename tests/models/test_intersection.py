"""Projecting onto, and minimising over, an intersection of many sets."""

import cvxpy as cp
import jax
import numpy as np
import pytest

import jaxprox as jp
from tests.programs import accurately


def balls_and_halfspaces(rng, count, size, shift=0.0):
    """Sets that hold the origin unless the halfspaces are shifted, and the same for CVXPY."""
    centers, normals = rng.normal(size=(2, count, size))
    radii, offsets = (
        np.linalg.norm(centers, axis=1) + rng.uniform(size=count),
        rng.uniform(1, 9, count),
    )
    families = jax.vmap(jp.Ball)(radii, centers), jax.vmap(jp.Halfspace)(normals, offsets - shift)
    x = cp.Variable(size)
    # With a variable for ‖x‖², each ball is one linear row.
    square = cp.Variable()
    balls = square - 2 * centers @ x <= radii**2 - np.sum(centers**2, axis=1)
    return (
        jp.Intersection(*families),
        x,
        [balls, normals @ x <= offsets, cp.sum_squares(x) <= square],
    )


def project(sets, point, **settings):
    return jp.solve(jp.AddQuadratic(sets, 1.0, point), point, **settings)


def test_a_thousand_sets_agree_with_cvxpy(rng):
    sets, x, constraints = balls_and_halfspaces(rng, 500, 100)
    point = 3 * rng.normal(size=100)
    value = accurately(cp.Problem(cp.Minimize(cp.sum_squares(x - point) / 2), constraints))
    solution = project(sets, point)
    assert solution.success
    np.testing.assert_allclose(solution.value, value, atol=1e-6)
    np.testing.assert_allclose(solution.x, x.value, atol=1e-5)
    balls, halfspaces = solution.multipliers
    assert np.any(balls) and np.any(halfspaces)
    np.testing.assert_allclose(balls.sum(0) + halfspaces.sum(0), point - solution.x, atol=1e-7)


def test_sets_on_a_mesh_are_projected_onto_or_found_not_to_meet(rng):
    mesh, point = jax.sharding.Mesh(jax.devices()[:2], ("sets",)), np.full(4, 5.0)
    sets, x, constraints = balls_and_halfspaces(rng, 15, 4)
    accurately(cp.Problem(cp.Minimize(cp.sum_squares(x - point)), constraints))
    np.testing.assert_allclose(project(sets, point, mesh=mesh).x, x.value, atol=1e-5)
    apart = balls_and_halfspaces(rng, 15, 4, shift=8.0)[0]
    assert project(apart, point, mesh=mesh).status == jp.Status.PRIMAL_INFEASIBLE


def test_a_quadratic_over_other_sets_agrees_with_cvxpy(rng):
    centers, root, q = rng.normal(size=(6, 4)), rng.normal(size=(6, 4)), 9 * rng.normal(size=4)
    radii, x = np.abs(centers).sum(1) + 0.5, cp.Variable(4)
    constraints = [cp.norm1(x - center) <= r for center, r in zip(centers, radii, strict=True)]
    accurately(cp.Problem(cp.Minimize(cp.sum_squares(root @ x) / 2 + q @ x), constraints))
    f = jp.Quadratic(root.T @ root, q) + jp.Intersection(jax.vmap(jp.L1Ball)(radii, centers))
    solution = jp.solve(f, np.zeros(4))
    assert solution.success
    np.testing.assert_allclose(solution.x, x.value, atol=1e-6)


def test_the_prox_projects_a_pytree():
    lower = {"u": np.array([[0.0, -5.0], [-1.0, 1.0]]), "v": np.array([2.0, 3.0])}
    boxes = jp.Intersection(jax.vmap(lambda lo: jp.Box(lo, 4.0))(lower))
    nearest = boxes.prox({"u": np.array([-3.0, 9.0]), "v": 0.0})
    np.testing.assert_allclose([*nearest["u"], nearest["v"]], [0, 4, 3], atol=1e-8)


def test_bad_families_raise():
    with pytest.raises(ValueError, match="at least one family"):
        jp.Intersection()
    with pytest.raises(ValueError, match="L1 is not a set"):
        jp.Intersection(jp.L1(np.ones(3)))
    with pytest.raises(ValueError, match="leading axis"):
        jp.Intersection(jp.Ball(1.0, np.zeros(3)))
    with pytest.raises(ValueError, match="center"):
        project(jp.Intersection(jax.vmap(jp.Ball)(np.ones(2), np.zeros((2, 3)))), np.ones(4))
