"""Functions made from others, on pytrees, and a user's own."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.special
from numpy.testing import assert_allclose

import jaxprox as jp
from tests.functions.compiled import prox, value

X = np.array([0.3, -0.2, 0.4, 0.1])
TREE = {"bias": np.array([3.0, -0.5]), "kernel": np.array([[3.0, 0.3], [4.0, 0.4]])}


@pytest.mark.parametrize(
    ("f", "conjugate"),
    [
        (jp.L1(0.5), jp.LInfBall(0.5)),
        (jp.L2(0.6), jp.Ball(0.6)),
        (jp.Simplex(), jp.Max()),
        (jp.CappedSimplex(1.0, 2.0), jp.SumLargest(2)),
        (jp.SquaredL2(4.0), jp.SquaredL2(0.25)),
        (jp.Translate(jp.Poisson(0.0), 1.0), jp.NegativeEntropy()),
    ],
    ids=lambda f: type(f).__name__,
)
def test_conjugates_are_the_known_ones(f, conjugate):
    both = jax.jit(lambda x, c: [(g.prox(x, c), g(x)) for g in (jp.Conjugate(f), conjugate)])
    for x, c in [(X, 0.7), (np.abs(X), 1e-9), (5 * X, 1e9), (1e9 * X, 1.0)]:
        found, known = both(x, c)
        assert_allclose(found[0], known[0], atol=1e-6, rtol=1e-9)
        assert_allclose(found[1], known[1], atol=1e-7, rtol=1e-7)


def test_the_conjugate_of_entropy_has_its_gradient():
    gradient = jax.jit(jax.grad(jp.Conjugate(jp.NegativeEntropy())))(X)
    assert_allclose(gradient, np.exp(X - 1), atol=1e-8)


def test_the_envelope_of_l1_is_huber_to_second_order():
    def derivatives(f):
        return jax.jit(lambda x: (f(x), jax.grad(f)(x), jax.hessian(f)(x)))(5 * X)

    pairs = zip(derivatives(jp.MoreauEnvelope(jp.L1(1.2))), derivatives(jp.Huber(1.2)), strict=True)
    for found, known in pairs:
        assert_allclose(found, known, atol=1e-12)


def test_a_norm_spans_the_whole_pytree_and_keeps_its_dtypes():
    y = prox(jp.Ball(1.0), {"a": np.float32(3.0), "b": (np.array([4.0]),)})
    assert_allclose([y["a"], y["b"][0][0]], [0.6, 0.8], rtol=1e-6)
    assert (y["a"].dtype, y["b"][0].dtype) == (np.float32, np.float64)


@pytest.mark.parametrize(
    "f",
    [
        jp.GroupL2([0.0, 1.0, 1.0], {"bias": 0, "kernel": [1, 2]}),
        jp.SeparableSum({"bias": None, "kernel": jp.GroupL2(1.0, [70, 9])}),
        jp.SeparableSum({"bias": jp.Box(-5, 5), "kernel": jp.SliceSum(jp.L2(), axis=-1)}),
    ],
    ids=["prefix of groups", "any labels", "slices"],
)
def test_three_ways_to_shrink_the_columns_of_one_leaf_agree(f):
    y = prox(f, TREE)
    assert_allclose(y["bias"], TREE["bias"])
    assert_allclose(y["kernel"], [[2.4, 0], [3.2, 0]])
    assert_allclose(value(f, TREE), 5.5)


def test_weights_and_step_sizes_may_be_pytree_prefixes():
    y = jp.L1({"bias": 0.0, "kernel": [1.0, 0.1]}).prox(TREE, {"bias": 9.0, "kernel": 2.0})
    assert_allclose(y["bias"], TREE["bias"])
    assert_allclose(y["kernel"], [[1.0, 0.1], [2.0, 0.2]])


def test_stacked_slices_have_parameters_of_their_own():
    balls = jp.SliceSum(jax.vmap(jp.Ball)(jnp.array([2.5, 1.0])), axis=1, stacked=True)
    assert_allclose(prox(balls, TREE["kernel"]), [[1.5, 0.3], [2.0, 0.4]])


class Exponential(jp.Function):
    """A user's own function, with a value and a prox."""

    weight: float
    traits = jp.Traits(separable=True)

    def evaluate(self, x):
        return self.weight * jnp.sum(jnp.exp(x))

    def proximal(self, x, c):
        return jp.Poisson(0.0).proximal(x, c * self.weight)


def test_a_users_function_joins_the_calculus():
    f = jp.Tilt(2 * Exponential(1.5), -1.0) + jp.Box(hi=-0.3)
    free = X + 0.5 - scipy.special.lambertw(1.5 * np.exp(X + 0.5)).real
    assert_allclose(prox(f, X, 0.5), np.minimum(free, -0.3))


@pytest.mark.parametrize(
    ("f", "traits"),
    [
        (jp.Huber() + 2 * jp.SquaredL2(), {"convex", "smooth", "separable"}),
        (jp.SquaredL2() @ np.eye(2), {"convex", "smooth", "quadratic"}),
        (jp.Translate(jp.Box(0, 1), 1.0), {"convex", "separable", "indicator"}),
        (jp.Tilt(jp.Simplex(), 1.0), {"convex"}),
        (jp.MoreauEnvelope(jp.Simplex()), {"convex", "smooth"}),
        (jp.SeparableSum([jp.L1(), jp.L0()]), {"separable"}),
        (jp.SliceSum(jp.KSparse(1)) + jp.Box(0, 1), {"indicator"}),
        (jp.LogBarrier() + jp.SquaredL2(), {"convex", "separable"}),
    ],
)
def test_traits_flow_through_the_calculus(f, traits):
    assert {name for name, holds in f.traits._asdict().items() if holds} == traits
