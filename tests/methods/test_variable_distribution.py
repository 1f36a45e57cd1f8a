"""PVD and PVT, against Solodov's theorems, closed forms and scikit-learn."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from sklearn.datasets import load_breast_cancer
from sklearn.linear_model import LogisticRegression

import jaxprox as jp
from jaxprox import Status
from tests.methods.classics import one_of
from tests.programs import iterates
from tests.variants import full

N, STEPS = 16, 400
# A quadratic with the modulus THETA and the Lipschitz constant L, and its least value of zero.
THETA, L = 1.0, 20.0
_ROTATION = np.linalg.qr(np.random.default_rng(0).normal(size=(N, N)))[0]
HESSIAN = _ROTATION * np.geomspace(THETA, L, N) @ _ROTATION.T
START = np.random.default_rng(1).normal(size=N)


def bowl(x):
    return x @ HESSIAN @ x / 2


def run(method):
    """The values and gradient norms on the way down the bowl."""
    solution = jp.solve(jp.Smooth(bowl), START, method, tol=1e-9, max_steps=STEPS, history=True)
    assert solution.success
    return np.asarray(solution.history.value[: solution.steps + 1])


def as_printed(count, **options):
    return jp.PVD(count, directions="gradient", synchronise="best", **options)


def least_over(matrix, x=START):
    """The bowl's minimiser over `x + span(matrix)`."""
    return x - matrix @ np.linalg.lstsq(matrix.T @ HESSIAN @ matrix, matrix.T @ HESSIAN @ x)[0]


def exact_candidates(count):
    """The solutions of the subproblems (2) at the start."""
    masks, gradient = jp.subsets.blocks(N, count), HESSIAN @ START
    return [least_over(np.c_[np.eye(N)[:, mask], (masks * gradient).T]) for mask in masks]


@pytest.mark.parametrize(
    ("method", "blocks"),
    [
        (jp.PVD, 1),
        (jp.PVD, 7),
        (jp.PVT, 30),
        *full((jp.PVD, 2), (jp.PVD, 30), (jp.PVT, 1), (jp.PVT, 2), (jp.PVT, 7)),
    ],
)
def test_logistic_regression_agrees_with_scikit_learn(method, blocks):
    raw, labels = load_breast_cancer(return_X_y=True)
    signs = 2.0 * labels - 1
    for features in ((raw - raw.mean(axis=0)) / raw.std(axis=0), raw):

        def loss(p, features=features):
            margins = signs * (features @ p["weights"] + p["bias"])
            return jnp.sum(jnp.logaddexp(0, -margins)) + p["weights"] @ p["weights"] / 2

        start = {"weights": np.zeros(30), "bias": np.zeros(())}
        solution = jp.solve(jp.Smooth(loss), start, method(blocks), tol=1e-8)
        peer = LogisticRegression(solver="newton-cholesky", tol=1e-13).fit(features, labels)
        assert solution.success
        np.testing.assert_allclose(solution.x["weights"], peer.coef_[0], rtol=0, atol=1e-6)
        np.testing.assert_allclose(solution.x["bias"], peer.intercept_[0], rtol=0, atol=1e-6)


@pytest.mark.quick
def test_algorithm_1_takes_the_best_exact_subproblem():
    values = run(as_printed(4, inexactness=0.0))
    assert values[1] == pytest.approx(min(map(bowl, exact_candidates(4))), rel=1e-10)


@pytest.mark.parametrize("count", [2, 4, 8])
@pytest.mark.parametrize("share", [0.0, 0.1, 0.99])
def test_theorem_1_bounds_every_step_of_algorithm_2(count, share):
    beta = share * (THETA / L) ** 0.5
    values = run(as_printed(count, inexactness=beta))
    # Strong convexity turns this Q-linear rate of the values into the theorem's bound on x.
    assert np.all(values[1:] <= (1 - THETA * (THETA - L * beta**2) / L**2) * values[:-1])
    # That rate is far from tight. Its proof rests on this: a candidate whose gradient meets the
    # tolerance (10) is within that gradient's square over 2θ of its subproblem's minimum.
    slack = beta**2 * np.sum((HESSIAN @ START) ** 2) / (2 * THETA)
    best = min(map(bowl, exact_candidates(count)))
    assert best * (1 - 1e-9) <= values[1] <= best * (1 + 1e-9) + slack


@pytest.mark.parametrize("start", [START, START / 100])
def test_theorem_2_has_every_step_within_its_squared_tolerance(start):
    # Convex, and not strongly so. Its gradient has the constant L, and its level set the radius r.
    f, radius = jp.Smooth(lambda x: jnp.sqrt(1 + 2 * bowl(x))), 2 * (2 * bowl(start) / THETA) ** 0.5
    beta, masks = 0.9 / (2 * L * radius), jp.subsets.blocks(N, 4)
    method = as_printed(4, criterion="squared", inexactness=beta)
    points = np.array([found.x for found in iterates(f, start, method, 4)])
    values = np.sqrt(1 + 2 * np.array(list(map(bowl, points))))
    gradients, shares = points @ HESSIAN / values[:, None], []
    for before, after in itertools.pairwise(gradients):
        lengths = np.linalg.norm(masks * before, axis=1)
        slopes = masks * before @ after / lengths
        left = np.sqrt(masks @ after**2 + slopes @ slopes - slopes**2)
        # A block that has just been solved has a tolerance below rounding.
        shares.append(np.min(left / (beta * lengths**2 + 1e-13)))
    assert 0.1 < max(shares) <= 1
    gains = (1 / (2 * L) - radius * beta) * np.sum(gradients[:-1] ** 2, axis=1)
    assert np.all(-np.diff(values) >= gains)
    assert np.abs(jp.solve(f, start, method, tol=1e-9).x).max() < 1e-8


def test_the_rate_does_not_worsen_as_blocks_are_added():
    # Every subspace holds the gradient, so for any p a step gains as much as steepest descent.
    for count in (2, 4, 8):
        values = run(as_printed(count, inexactness=0.0))
        assert np.all(values[1:] <= ((L - THETA) / (L + THETA)) ** 2 * values[:-1])


def test_algorithm_3_needs_only_one_descent_step():
    values = run(as_printed(4, descent_steps=1))
    assert values[1] > min(map(bowl, exact_candidates(4)))
    assert values[0] - values[1] >= 0.1 / L * np.sum((HESSIAN @ START) ** 2)
    assert np.all(np.diff(values) < 0)


def test_summable_tolerances_converge_and_the_hull_beats_every_candidate():
    def method(inexactness):
        return jp.PVD(4, directions="gradient", criterion="absolute", inexactness=inexactness)

    candidates = np.array(exact_candidates(4))
    best_in_hull = bowl(least_over((candidates - START).T))
    assert best_in_hull < 0.9 * min(map(bowl, candidates))
    assert run(method(0.0))[1] == pytest.approx(best_in_hull, rel=1e-2)
    assert run(method(100.0))[1] > 2 * best_in_hull


def test_the_nonmonotone_rule_keeps_a_share_of_the_worst_descent():
    values = run(jp.PVD(4, directions="gradient", synchronise="nonmonotone", inexactness=0.0))
    candidates, masks = np.array(exact_candidates(4)), jp.subsets.blocks(N, 4)
    joined, worst = bowl(np.sum(masks * candidates, axis=0)), max(map(bowl, candidates))
    assert joined <= (worst + values[0]) / 2
    assert values[1] == pytest.approx(joined, rel=1e-8)
    assert np.all(np.diff(values) < 0)


def test_local_steps_save_synchronisations():
    few, many = (run(as_printed(4, local_steps=steps)) for steps in (2, 8))
    assert 2 * len(many) < len(few) < len(run(as_printed(4)))


def test_pvt_minimises_over_the_users_subspaces_and_then_over_their_span(rng):
    bases = [rng.normal(size=(N, size)) for size in (9, 12, 7)]
    points = np.array([START, *map(least_over, bases)]) - 1
    shifted = jp.Smooth(lambda x: bowl(x + 1))
    method = jp.PVT(bases=bases, directions=None, inexactness=0.0)
    solution = jp.solve(shifted, START - 1, method, history=True)
    assert solution.success
    assert solution.history.value[1] == pytest.approx(
        bowl(least_over(points.T, np.ones(N))), rel=0.02
    )


def test_random_subspaces_follow_their_key():
    first, second = (run(jp.PVT(4, key=seed, directions=None)) for seed in (0, 1))
    assert first[1] != second[1]


PLANE = {
    "ring": lambda x: (x @ x - 1) ** 2,
    "rosenbrock": lambda x: 100 * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2,
    "linear": lambda x: x.sum(),
    "trough": lambda x: (x[0] - x[1]) ** 2 + x[0],
    "concave": lambda x: -x @ x,
    "logarithm": lambda x: -jnp.log(x).sum(),
    "nan": lambda x: jnp.nan * x.sum(),
    "nan later": lambda x: jnp.where(x[0] < 0.5, jnp.nan, x @ x),
}


def on_the_plane(name, start):
    f = jp.Smooth(one_of(list(PLANE.values()), list(PLANE).index(name)))
    return jp.solve(f, np.array(start), jp.PVD(2), tol=1e-9, max_steps=STEPS, history=True)


@pytest.mark.parametrize("start", [(3.0, -2.0), (0.1, 0.2), (0.0, 2.0)])
def test_theorem_3_on_the_nonconvex_ring(start):
    # At the last start the first block's gradient is zero, and it stays so.
    solution = on_the_plane("ring", start)
    values = solution.history.value[: solution.steps + 1]
    assert solution.success
    assert np.linalg.norm(solution.x) == pytest.approx(1, abs=1e-9)
    assert np.all(values[1:] <= 0.5 * values[:-1])


def test_a_curved_valley_is_followed():
    np.testing.assert_allclose(on_the_plane("rosenbrock", (-1.2, 1.0)).x, 1, atol=1e-7)


@pytest.mark.parametrize(
    ("name", "status"),
    [
        ("linear", Status.DUAL_INFEASIBLE),
        ("trough", Status.DUAL_INFEASIBLE),
        ("concave", Status.DUAL_INFEASIBLE),
        ("logarithm", Status.MAX_STEPS),
        ("nan", Status.INVALID_INPUT),
        ("nan later", Status.STALLED),
    ],
)
def test_a_function_with_no_minimum_ends_with_a_status(name, status):
    assert on_the_plane(name, (1.2, 1.0)).status == status


def test_leaves_limited_memory_batches_and_gradients_in_float32():
    hessian, start = HESSIAN.astype(np.float32), [np.zeros(n, np.float32) for n in (3, 13)]

    def first_entry(slope):
        f = jp.Smooth(lambda p: (x := jnp.concatenate(p)) @ (hessian @ x / 2 - slope))
        solution = jp.solve(f, start, jp.PVD("leaves", memory=3))
        return solution.x[0][0], solution.status

    slopes = np.stack([START, np.nan * START]).astype(np.float32)
    (x, status), gradients = jax.jit(jax.vmap(jax.value_and_grad(first_entry, has_aux=True)))(
        slopes
    )
    row = np.linalg.inv(HESSIAN)[0]
    assert x.dtype == np.float32
    assert status.tolist() == [Status.SOLVED, Status.INVALID_INPUT]
    assert x[0] == pytest.approx(row @ START, abs=1e-4)
    np.testing.assert_allclose(gradients, [row, 0 * row], atol=1e-5)


def test_traced_masks_may_overlap_and_give_a_status_if_they_leave_a_variable_out():
    solve = jax.jit(lambda method: jp.solve(jp.Smooth(bowl), START, method))
    positions = np.arange(N)
    assert solve(jp.PVD(np.stack([positions < 12, positions > 9]))).success
    gap = solve(jp.PVD(np.stack([positions < 9, positions > 9])))
    assert gap.status == Status.INVALID_INPUT


@pytest.mark.parametrize(
    ("make", "error", "message"),
    [
        (lambda: jp.PVD(N + 1), ValueError, "Use at most 16 blocks"),
        (lambda: jp.PVT(np.ones((N + 1, N), bool)), ValueError, "Use at most 16 blocks"),
        (lambda: jp.PVD(np.eye(N, dtype=bool)[1:]), ValueError, "leave a variable out. Use"),
        (lambda: jp.PVT(bases=[np.eye(N)[:, 1:]]), ValueError, "leave a direction out. Use"),
        (lambda: jp.PVT(bases=[np.ones((N, N))]), ValueError, "leave a direction out. Use"),
        (lambda: jp.PVT(bases=[np.eye(3)]), ValueError, "matrices with 16 rows"),
        (lambda: jp.PVT(2, bases=[np.eye(N)]), TypeError, "one or the other"),
        (lambda: jp.PVD(0), ValueError, "blocks must be at least 1"),
        (lambda: jp.PVD(2.5), TypeError, "blocks must be an integer"),
        (lambda: jp.PVD(2, synchronise="span"), ValueError, "synchronise must be one of"),
        (lambda: jp.PVD(2, inexactness=-1.0), ValueError, "inexactness must be nonnegative"),
    ],
)
def test_bad_arguments_say_what_to_use(make, error, message):
    with pytest.raises(error, match=message):
        jp.solve(jp.Smooth(bowl), START, make())


@pytest.mark.parametrize("method", [jp.PVD, jp.PVT])
def test_a_nonsmooth_term_is_sent_to_envelope_pvt(method):
    with pytest.raises(ValueError, match=r"nonsmooth terms L1\. Use jp\.EnvelopePVT"):
        jp.solve(jp.Smooth(bowl) + jp.L1(1.0), START, method(2))
