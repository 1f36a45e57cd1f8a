"""EnvelopePVT, against known optima, CVXPY, and the results of Pang and Xia."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.special import huber
from sklearn.datasets import load_breast_cancer

import jaxprox as jp
from jaxprox import Status
from jaxprox.core.layout import Layout
from jaxprox.core.options import Options, Tolerance
from jaxprox.functions.base import prepare
from jaxprox.methods.bundle.cutting_planes import Probe
from jaxprox.methods.variable_distribution.envelope import Moreau
from jaxprox.optimize.descent import Sample
from jaxprox.problem.standard_form import Problem
from tests.methods.classics import CLASSICS, UNSOLVABLE, black_box
from tests.variants import full_except


@pytest.mark.parametrize("tol", [None, 1e-6])
@pytest.mark.parametrize("name", full_except(["CB2", "CB3", "DEM", "QL", "LQ", "MAXQ"], CLASSICS))
def test_classic_black_boxes_reach_their_optima(name, tol):
    fn, start, optimum = CLASSICS[name]
    solution = jp.solve(black_box(name), start, jp.EnvelopePVT(2), tol=tol)
    assert solution.success
    assert fn(solution.x) == pytest.approx(optimum, abs=1e-5)


def test_the_descent_form_takes_one_armijo_step_and_reaches_the_optimum():
    # The first BFGS matrix is c, so a whole step goes to the prox. The result is the next prox.
    f, start = jp.Quadratic(np.diag([1.0, 4.0, 9.0, 2.0])), np.array([3.0, -1, 2, 5])
    first = jp.solve(f, start, jp.EnvelopePVT(2, c=0.5, descent_steps=1), max_steps=1)
    np.testing.assert_allclose(first.x, start / (1 + 0.5 * np.array([1, 4, 9, 2])) ** 2, atol=1e-8)

    solution = jp.solve(black_box("CB2"), np.ones(2), jp.EnvelopePVT(2, descent_steps=1))
    assert solution.success
    assert solution.value == pytest.approx(CLASSICS["CB2"].optimum, abs=1e-6)


@pytest.mark.parametrize("name", UNSOLVABLE)
def test_a_black_box_with_no_minimum_ends_with_a_status(name):
    solution = jp.solve(black_box(name), np.array([1.2, 1.0]), jp.EnvelopePVT(2))
    assert int(solution.status) in UNSOLVABLE[name][1]


def test_an_svm_agrees_with_cvxpy():
    features, labels = load_breast_cancer(return_X_y=True)
    features = (features - features.mean(axis=0)) / features.std(axis=0)
    signed = (2.0 * labels - 1)[:, None] * features
    f = jp.Nonsmooth(lambda w: jnp.sum(jnp.maximum(1 - signed @ w, 0)) + w @ w / 2)
    solution = jp.solve(f, np.zeros(30), jp.EnvelopePVT(3))
    w = cp.Variable(30)
    peer = cp.Problem(cp.Minimize(cp.sum(cp.pos(1 - signed @ w)) + cp.sum_squares(w) / 2))
    assert solution.success
    assert f(solution.x) == pytest.approx(peer.solve(cp.CLARABEL), abs=1e-5)
    np.testing.assert_allclose(solution.x, w.value, atol=1e-3)


def test_the_inexact_envelope_meets_1_8_and_1_9_and_the_bounds_1_12_and_1_13(rng):
    layout, c = Layout.array((6,), float), 3.0
    exact = jp.AddQuadratic(jp.L2(1.0), 2.0)
    f = prepare(jp.Nonsmooth(lambda x: jnp.linalg.norm(x) + x @ x), layout)

    @jax.jit
    def sample(x, accuracy):
        problem = Problem.of(f, layout).equilibrated(x)
        options = Options.of(Tolerance.of(0.0, 0.0, layout.dtype), 1)
        near = Sample(x, 0, x, Probe.first(problem, problem.cold(x + jnp.arange(6))))
        return Moreau(problem, c, accuracy, accuracy, options).at(x, near)

    for accuracy in (1e-1, 1e-2, 1e-4):
        x = 5 * rng.normal(size=6)
        found, prox = sample(x, accuracy), exact.prox(x, c)
        surplus = found.value - exact(prox) - np.sum((x - prox) ** 2) / (2 * c)
        assert 1e-3 * accuracy < np.linalg.norm(found.findings.point.x - prox) <= accuracy
        assert 0 < surplus <= found.findings.error <= accuracy
        assert np.linalg.norm(found.gradient - (x - prox) / c) <= (2 * surplus / c) ** 0.5


def test_the_armijo_rule_3_3_takes_the_first_length_that_passes_with_its_slack():
    """The envelope of |x| with c = 1 is Huber's function."""
    layout, x = Layout.array((1,), float), jnp.array([2.0])

    @jax.jit
    def length(move, slack):
        problem = Problem.of(prepare(jp.L1(1.0), layout), layout).equilibrated(x)
        options = Options.of(Tolerance.of(0.0, 0.0, layout.dtype), 1)
        envelope = Moreau(problem, jnp.ones(()), slack, slack, options)
        start = envelope.at(x, Sample(x, 0, x, Probe.first(problem, problem.cold(x))))
        return envelope.search(start, move)[1]

    lengths = 0.3 ** np.arange(12)
    for move, slack in [(-1.0, 0.0), (-4.0, 0.0), (-4.0, 0.01), (-100.0, 0.0), (-100.0, 6.0)]:
        passes = huber(1, 2 + lengths * move) - huber(1, 2) <= 1e-4 * lengths * move + slack
        assert length(np.array([move]), slack) == pytest.approx(lengths[passes.argmax()])


def general_scheme(**options):
    # Strongly convex, with the least value of zero.
    f = jp.Nonsmooth(lambda x: jnp.abs(x[0] - x[2]) + jnp.sum(jnp.cumsum(x) ** 2))
    method = jp.EnvelopePVT(2, c=0.1, directions=None, synchronise="span", shrink=0.5, **options)
    return jp.solve(f, np.array([3.0, -1, 2, 5]), method, tol=1e-8, max_steps=60, history=True)


def test_epsilon_shrinks_at_each_step_as_a1_asks():
    # The primal residual bounds the error in the envelope, and √(2c · that) the one in the prox.
    errors = general_scheme(accuracy=1e-2).history.primal_residual[1:6]
    assert np.all(np.sqrt(2 * 0.1 * errors) <= 1e-2 * 0.5 ** np.arange(1, 6))


def test_the_general_scheme_has_the_linear_rate_of_theorem_4_1():
    solution = general_scheme()
    values = np.asarray(solution.history.value[: solution.steps + 1])
    assert solution.success
    assert solution.steps > 5
    # The rate holds from every step on, and not only on the strength of the first few.
    assert np.all(values[3:] <= 0.1 * values[:-3] + 1e-8)


def test_a_closed_form_prox_serves_with_limited_memory_for_many_variables(rng):
    target = rng.normal(size=1000).astype(np.float32)
    solution = jp.solve(jp.Translate(jp.L1(1.0), target), 0 * target, jp.EnvelopePVT(4))
    assert solution.success
    assert solution.x.dtype == np.float32
    np.testing.assert_array_equal(solution.x, target)


def test_catalogue_sums_keep_exact_zeros_and_report_infeasibility(rng):
    A, b, row = rng.normal(size=(12, 8)), rng.normal(size=12), np.ones((1, 8))

    def solve(total):
        f = jp.LeastSquares(A, b) + jp.L1(2.0) + jp.Box(-0.2, 0.2) + jp.Equality(row, [total])
        return jp.solve(f, np.zeros(8), jp.EnvelopePVT(2))

    x = cp.Variable(8)
    objective = cp.Minimize(cp.sum_squares(A @ x - b) / 2 + 2 * cp.norm1(x))
    cp.Problem(objective, [cp.abs(x) <= 0.2, cp.sum(x) == 0.3]).solve(cp.CLARABEL)
    solution = solve(0.3)
    assert solution.success
    np.testing.assert_allclose(solution.x, x.value, atol=1e-4)
    assert np.array_equal(solution.x == 0, np.abs(x.value) < 1e-4)
    assert solve(5.0).status == Status.PRIMAL_INFEASIBLE


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"blocks": 3}, "Use at most 2 blocks"),
        ({"blocks": 2, "shrink": 1.0}, "shrink must lie between"),
        ({"blocks": 2, "c": 0.0}, "c must be positive"),
    ],
)
def test_bad_arguments_raise(options, message):
    with pytest.raises(ValueError, match=message):
        jp.solve(jp.L1(1.0), np.ones(2), jp.EnvelopePVT(**options))
