"""The results of Bertsekas and Tseng, sections 2 to 4."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxprox as jp
from tests.programs import iterates

SUBSETS, WEIGHTS = jp.subsets.all(3)[1:4], np.array([0.2, 0.3, 0.5])
TIGHT = {"tol": 1e-12}


def lasso(seed, weight=0.5, centered=False):
    rng = np.random.default_rng(seed)
    A = np.linalg.qr(rng.normal(size=(5, 3)))[0] * [1.0, 1.5, 2.0]
    f = jp.LeastSquares(A, rng.normal(size=5) * (not centered)) + jp.L1(weight)
    return f, 3 * rng.normal(size=3)


def steps(f, x, c, distance=None):
    """x′ for each subset. The last row has the full subset."""
    masks = np.vstack([SUBSETS, np.ones(3, bool)])
    found = jp.partial_prox(f, x, masks, c, distance=distance, **TIGHT)
    assert found.success.all()
    return found


def prox_and_envelope(f, x, c, distance=None):
    found = steps(f, x, c, distance)
    return found.x[-1], found.value[-1]


def values(f, x0, c, count, distance=None):
    method = jp.ParallelPPM(SUBSETS, c, combine=WEIGHTS, distance=distance)
    return np.array([solution.value for solution in iterates(f, x0, method, count)])


@pytest.mark.parametrize("exponent", [2.0, 3.0, 1.5])
@pytest.mark.parametrize("seed", range(3))
def test_proposition_1_and_lemma_1a(seed, exponent):
    """x′ is the prox of x″, which minimises F_c over the coordinates outside the subset."""
    (f, x), c, distance = lasso(seed), 0.7, jp.distances.Power(exponent)
    for subset, moved in zip(SUBSETS, steps(f, x, c, distance).x, strict=False):
        middle = np.where(subset, x, moved)
        prox, envelope = prox_and_envelope(f, middle, c, distance)
        np.testing.assert_allclose(prox, moved, atol=1e-5)
        for shift in 0.05 * np.random.default_rng(seed).normal(size=(3, 3)):
            assert (
                prox_and_envelope(f, middle + ~subset * shift, c, distance)[1] >= envelope - 1e-10
            )
        gain = envelope - prox_and_envelope(f, moved, c, distance)[1]
        assert gain >= np.sum(np.abs(moved - middle) ** exponent) / (exponent * c) - 1e-10


@pytest.mark.parametrize("seed", range(5))
def test_lemmas_1b_and_2(seed):
    (f, x), c = lasso(seed), 0.7
    prox, envelope = prox_and_envelope(f, x, c)
    for moved in steps(f, x, c).x:
        gain = envelope - prox_and_envelope(f, moved, c)[1]
        assert gain >= c / 4 * np.sum(((x - prox) / c) ** 2) - 1e-10
        assert f(moved) - 1e-10 <= envelope <= f(x) + 1e-10


@pytest.mark.parametrize("seed", range(3))
def test_proposition_2_f_and_its_envelope_fall_to_the_minimum(seed):
    (f, x), c = lasso(seed), 0.7
    found = iterates(f, x, jp.ParallelPPM(SUBSETS, c, combine=WEIGHTS), 25)
    least = jp.partial_prox(f, x, np.zeros((4, 3), bool), c, **TIGHT).value[0]
    for sequence in ([s.value for s in found], [prox_and_envelope(f, s.x, c)[1] for s in found]):
        assert np.all(np.diff(sequence) <= 1e-11)
        assert sequence[-1] == pytest.approx(float(least), abs=1e-8)


def test_proposition_3a_a_sharp_minimum_is_reached_in_finitely_many_steps():
    f, x = jp.L1(1.0) @ np.eye(3), np.array([3.0, -2.0, 1.0])
    gaps = values(f, x, 0.1, 14)
    arrived = np.argmax(gaps < 1e-12)
    assert arrived > 1
    # The last step removes a share of the gap that no geometric tail would.
    assert gaps[arrived - 1] > 1e-6


def test_proposition_3b_a_higher_power_gives_the_superlinear_order_of_21():
    """f ≥ ½‖x‖², so α = 2 and β = ½. Φ ≤ ‖x‖⁴/4, so γ = 4 and M = ¼: the order is two."""
    f, x = lasso(0, weight=0.0, centered=True)
    gaps = values(f, 0.2 * x, 1.0, 3, jp.distances.Power(4.0))
    assert gaps[-1] < 1e-12 < gaps[1]
    assert np.all(gaps[1:] <= gaps[:-1] ** 2 + 1e-24)


def test_proposition_3c_quadratic_growth_gives_a_linear_rate():
    (f, x), c = lasso(0, weight=0.0, centered=True), 0.7
    gaps = values(f, x, c, 10)
    envelope = prox_and_envelope(f, x, c)[1]
    assert np.all(gaps[1:] <= envelope / ((c * 0.5) ** 2 + 1) ** np.arange(10))


def test_proposition_4_an_error_bound_gives_a_linear_rate_without_a_compact_solution_set():
    """Least squares of rank two: its minimisers form a line."""
    A, c = np.array([[1.0, 1.0, 0.0], [0.0, 1.0, 1.0]] + 3 * [[0.0, 0.0, 0.0]]), 0.7
    f, x = jp.LeastSquares(A, np.zeros(5)) + jp.L1(0.0), np.array([3.0, -1.0, 2.0])
    gaps, beta = values(f, x, c, 8), np.linalg.eigvalsh(A.T @ A)[1]
    rate = 1 - (c * beta) ** 2 / (2 * (c * beta + 1) ** 2)
    assert np.all(gaps[1:] <= prox_and_envelope(f, x, c)[1] * rate ** np.arange(8))


def test_alternating_singletons_solve_the_example_of_section_3_in_two_steps():
    f = jp.Smooth(lambda x: 0.5 * jnp.sum(jnp.maximum(x, 0) ** 2))
    method = jp.ParallelPPM([[1, 0], [0, 1]], 0.5, combine=lambda k: jax.nn.one_hot(k % 2, 2))
    first, second = iterates(f, np.array([3.0, 2.0]), method, 2, tol=1e-9)[1:]
    assert first.value == pytest.approx(0.5 * (3 / 1.5) ** 2)
    assert second.success
    assert second.value < 1e-18
