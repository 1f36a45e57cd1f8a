"""Black boxes in every entry point, against the catalogue's closed forms and CVXPY."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxprox as jp
from jaxprox import Status
from tests.methods.classics import CLASSICS, UNSOLVABLE, black_box, one_of

N = 6
_RNG = np.random.default_rng(0)
A, B, X = _RNG.normal(size=(9, N)), _RNG.normal(size=9), _RNG.normal(size=N)
# Each as JAX code, from the catalogue, and for CVXPY. The last prox is zero, where autodiff is NaN.
NORMS = {
    "l1": (lambda x: jnp.sum(jnp.abs(x)), jp.L1(1.0), cp.norm1),
    "l2": (jnp.linalg.norm, jp.L2(1.0), cp.norm2),
    "max": (lambda x: jnp.max(jnp.abs(x)), jp.LInf(1.0), cp.norm_inf),
    "steep": (lambda x: 9 * jnp.linalg.norm(x), jp.L2(9.0), lambda x: 9 * cp.norm2(x)),
}


def norm(name):
    return jp.Nonsmooth(one_of([fn for fn, *_ in NORMS.values()], list(NORMS).index(name)))


@pytest.mark.parametrize("name", NORMS)
def test_the_prox_is_that_of_the_catalogue(name):
    for x in (X, 0 * X):
        np.testing.assert_allclose(norm(name).prox(x, 0.7), NORMS[name][1].prox(x, 0.7), atol=1e-6)


@pytest.mark.quick
def test_the_envelope_has_gradients_in_a_batch_in_float32():
    def envelope(x, c):
        return jp.envelope(jp.Nonsmooth(NORMS["l1"][0]), x, c)

    points, c = np.stack([X, 3 * X]).astype(np.float32), np.float32(0.7)
    values, (by_x, by_c) = jax.jit(jax.vmap(jax.value_and_grad(envelope, (0, 1)), (0, None)))(
        points, c
    )
    slopes = np.clip(points / c, -1, 1)
    assert values.dtype == np.float32
    np.testing.assert_allclose(
        values, np.sum(slopes * (points - c * slopes / 2), axis=1), rtol=1e-4
    )
    np.testing.assert_allclose(by_x, slopes, atol=1e-3)
    np.testing.assert_allclose(by_c, -np.sum(slopes**2, axis=1) / 2, atol=1e-3)


@pytest.mark.quick
@pytest.mark.parametrize(
    ("derivative", "message"),
    [
        (jax.grad(lambda x: norm("l1").prox(x)[0]), "only the optimal value"),
        (jax.jacfwd(jax.grad(lambda x: jp.envelope(norm("l1"), x))), "only a first one"),
        (
            jax.grad(lambda w: jp.envelope(jp.Nonsmooth(lambda x: jnp.max(w * x)), X)),
            "parameters of a Nonsmooth term",
        ),
    ],
)
def test_other_derivatives_raise(derivative, message):
    with pytest.raises(NotImplementedError, match=message):
        jax.jit(derivative).lower(X)


def test_forward_mode_is_allowed_inside_jit():
    derivative = jax.jit(jax.jacfwd(lambda x: jp.envelope(norm("l1"), x)))
    assert derivative.lower(X).out_info.shape == (N,)


@pytest.mark.parametrize("tol", [1e-2, 1e-6])
def test_partial_steps_certify_their_accuracy(tol):
    masks, center = np.arange(N) < np.array([[N], [3], [0]]), np.arange(N) / 2
    steps = jp.partial_prox(jp.Translate(norm("l1"), X), center, masks, 0.5, tol=tol)
    exact = np.where(masks, X + jp.L1(1.0).prox(center - X, 0.5), X)
    least = np.sum(np.abs(exact - X) + masks * (exact - center) ** 2, axis=1)
    bound = steps.primal_residual + steps.dual_residual * np.abs(steps.x - exact).sum(axis=1)
    assert np.all(steps.success)
    assert np.all(steps.primal_residual <= tol)
    assert np.all(steps.value - least <= bound + 1e-14)


@pytest.mark.parametrize("tol", [None, 1e-6])
@pytest.mark.parametrize("name", NORMS)
def test_solve_takes_sums_with_catalogue_terms_and_constraints(name, tol):
    x = cp.Variable(N)
    objective = cp.Minimize(cp.sum_squares(A @ x - B) / 2 + NORMS[name][2](x))
    least = cp.Problem(objective, [x >= -0.1, x <= 0.3, cp.sum(x) == 0.5]).solve(cp.CLARABEL)
    solution = jp.solve(constrained(name, 0.5), np.zeros(N), tol=tol)
    assert solution.success
    assert solution.value == pytest.approx(least, abs=3e-6)
    assert solution.multipliers[0].shape == (N,)
    assert -0.1 <= solution.x.min() <= solution.x.max() <= 0.3


def constrained(name, total):
    sets = jp.Box(-0.1, 0.3) + jp.Equality(np.ones((1, N)), [total])
    return jp.LeastSquares(A, B) + norm(name) + sets


def test_infeasible_constraints_are_reported():
    assert jp.solve(constrained("l1", 5.0), np.zeros(N)).status == Status.PRIMAL_INFEASIBLE


@pytest.mark.parametrize("tol", [None, 1e-6])
@pytest.mark.parametrize("name", NORMS)
def test_parallel_ppm_takes_two_black_boxes(name, tol):
    x = cp.Variable(N)
    least = cp.Problem(cp.Minimize(cp.norm1(A @ x - B) + NORMS[name][2](x))).solve(cp.CLARABEL)
    f = jp.Nonsmooth(lambda u: jnp.sum(jnp.abs(u - B))) @ A + norm(name)
    solution = jp.solve(f, X, jp.ParallelPPM(jp.subsets.blocks(N, 2)), tol=tol)
    assert solution.success
    assert f(solution.x) == pytest.approx(least, abs=3e-6)


def solve_on_the_plane(name, init=None):
    """Always with an `init`, so that all these solves share one program."""
    zero = np.zeros(())
    failed = jp.Solution(np.zeros(2), zero, np.int32(5), zero, (np.zeros(2),), zero, zero, None)
    return jp.solve(black_box(name), np.array([1.2, 1.0]), init=failed if init is None else init)


@pytest.mark.parametrize("name", [name for name, c in CLASSICS.items() if c.start.size == 2])
def test_solve_needs_no_method_and_trusts_no_earlier_certificate(name):
    # The solution of CB3 has the value 2 for CB2 as well, and a subgradient of zero.
    solution = solve_on_the_plane(name, init=solve_on_the_plane("CB3"))
    assert solution.success
    assert solution.value == pytest.approx(CLASSICS[name].optimum, abs=1e-7)


@pytest.mark.parametrize("name", UNSOLVABLE)
def test_a_function_with_no_minimum_ends_with_a_status(name):
    assert int(solve_on_the_plane(name).status) in UNSOLVABLE[name][1]


def test_bad_arguments_say_what_to_use():
    with pytest.raises(TypeError, match="fn must be callable"):
        jp.Nonsmooth(1.0)
    with pytest.raises(ValueError, match="must return a scalar"):
        jp.Nonsmooth(jnp.abs)(X)
    for method in (jp.Multipliers(), jp.PVD(2)):
        with pytest.raises(ValueError, match=r"jp\.EnvelopePVT"):
            jp.solve(norm("l1"), X, method)
