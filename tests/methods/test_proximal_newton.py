"""The quick first attempt of `solve` and `partial_prox`, and the fallback behind it."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.special import expit

import jaxprox as jp
from jaxprox.methods.multipliers.method import Multipliers
from jaxprox.problem import standard_form
from tests.variants import full_except

N = 5
SUBSETS, CENTER = jp.subsets.all(N), np.linspace(-0.5, 0.5, N)
rng = np.random.default_rng(0)
A, B = rng.normal(size=(12, N)), rng.normal(size=12)
D = np.diff(np.eye(N), axis=0)


def margins(samples):
    features = np.random.default_rng(0).normal(size=(samples, N))
    return features * np.sign(features @ np.arange(N) + np.sin(np.arange(samples)))[:, None]


@pytest.fixture
def no_fallback(monkeypatch):
    """An eager call traces the method of multipliers only if the iterations fail."""
    monkeypatch.setattr(Multipliers, "init", lambda *_: pytest.fail("the fallback was traced"))


@pytest.mark.parametrize("samples", [30, pytest.param(600, marks=pytest.mark.quick)])
@pytest.mark.parametrize("c", [1e-3, 1.0])
def test_partial_steps_of_a_bounded_logistic_lasso(back_end, no_fallback, samples, c):
    rows = margins(samples)
    found = jp.partial_prox(jp.Logistic() @ rows + jp.L1(2.0) + jp.Box(-1, 2), CENTER, SUBSETS, c)
    x = np.asarray(found.x)
    moved = x + expit(-x @ rows.T) @ rows - SUBSETS * (x - CENTER) / c
    assert found.success.all() and (samples > 30 or np.any(x == 0))
    np.testing.assert_allclose(x, np.clip(moved - np.clip(moved, -2, 2), -1, 2), atol=1e-5)


NONSMOOTH = {
    "none": lambda: 0 * jp.SquaredL2(),
    "elastic net": lambda: 2 * jp.ElasticNet(np.arange(N), 0.5) + jp.L1(0.1) + jp.Box(0.0),
    "simplex": lambda: jp.Simplex(2.0),
    "rows": lambda: jp.Box(-0.1, 0.2) @ D + jp.Equality(A[:1], [0.01]) + jp.Box(hi=0.2),
    "planes": lambda: jp.Halfspace(A[0], -1.0) + jp.Hyperplane(1.0, 1.0),
    "affine": lambda: jp.Nonnegative() @ (lambda x: jnp.cumsum(x) - 0.2) + jp.CappedSimplex(0.3),
}


@pytest.mark.parametrize(
    "kind", full_except(["elastic net", "simplex", "rows", "affine"], NONSMOOTH)
)
def test_the_kernels_give_the_point_and_multipliers_of_the_method_of_multipliers(kind, request):
    f = jp.LeastSquares(A, B) + NONSMOOTH[kind]()
    expected = jp.solve(
        f + jp.Translate(jp.SquaredL2(SUBSETS[5] / 0.5), CENTER), CENTER, jp.Multipliers()
    )
    request.getfixturevalue("no_fallback")
    found = jp.partial_prox(f, CENTER, SUBSETS, 0.5)
    assert found.success.all()
    np.testing.assert_allclose(found.x[5], expected.x, atol=1e-7)
    for own, theirs in zip(found.multipliers, expected.multipliers, strict=True):
        # A zero at a bound can be put down to the norm or to the box.
        assert kind == "elastic net" or np.allclose(own[5], theirs, atol=1e-6)


def test_a_pytree_with_a_penalty_on_one_leaf(no_fallback):
    loss = jp.Smooth(lambda p: jnp.sum((A @ p["w"] + p["b"] - B) ** 2) / 2)
    found = jp.solve(loss + jp.SeparableSum({"w": jp.L1(99.0), "b": None}), {"w": CENTER, "b": 0.0})
    assert found.success and not np.any(found.x["w"])
    assert found.x["b"] == pytest.approx(B.mean())


def test_tall_data_share_one_hessian_whatever_the_other_term(monkeypatch):
    rows, formed, form = margins(20_000), [], standard_form.matrix_of

    def counted(apply, x):
        jax.debug.callback(lambda _: formed.append(1), x)
        return form(apply, x)

    monkeypatch.setattr(standard_form, "matrix_of", counted)
    found = jp.partial_prox(jp.Logistic() @ rows + jp.Ball(1.0), CENTER, SUBSETS, tol=1e-6)
    x = np.asarray(found.x)
    moved = x + 1e-3 * (expit(-x @ rows.T) @ rows - SUBSETS * (x - CENTER))
    np.testing.assert_allclose(x, moved / np.linalg.norm(moved, axis=1)[:, None], atol=1e-8)
    jax.effects_barrier()
    assert found.success.all() and 0 < len(formed) < 10


def test_members_that_leave_the_domain_fall_back_alike_eagerly_and_under_jit():
    """Gradients alone cannot see that `x − log x` is undefined below zero."""
    weights = np.ones((500, N)) / 500
    f = jp.Smooth(lambda x: jnp.sum(weights * (x - jnp.log(x))))

    def steps(center):
        return jp.partial_prox(f, center, SUBSETS, 1e-4)

    for found in (steps(np.full(N, 30.0)), jax.jit(steps)(np.full(N, 30.0))):
        assert found.success.all()
        np.testing.assert_allclose(np.asarray(found.x)[~SUBSETS], 1, atol=1e-3)
