"""The progress bar shows each method's steps, and changes no answer."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxprox as jp
from jaxprox.core import progress
from tests.variants import full


def lasso_on_a_working_set(rng):
    f = jp.LeastSquares(rng.normal(size=(50, 3000)), rng.normal(size=50)) + jp.L1(5.0)
    return lambda **settings: jp.solve(f, np.zeros(3000), **settings)


def proximal_newton(rng):
    f = jp.Logistic(np.sign(rng.normal(size=40))) @ rng.normal(size=(40, 5)) + jp.L1(1.0)
    return lambda **settings: jp.solve(f, np.zeros(5), **settings)


def total_variation(rng):
    image = rng.normal(size=(48, 48))
    f = jp.Smooth(lambda x: jnp.sum((x - image) ** 2) / 2) + jp.TotalVariation(0.3)
    return lambda **settings: jp.solve(f, image, tol=1e-4, **settings)


def quasi_newton(rng):
    slopes = rng.uniform(1, 9, size=6)
    f = jp.Smooth(lambda x: jnp.sum(jnp.exp(x) - slopes * x))
    return lambda **settings: jp.solve(f, np.zeros(6), jp.LBFGSB(), **settings)


def cone_program(rng):
    A, b = np.vstack([np.zeros(3), np.eye(3)]), np.eye(4)[0]
    data = np.zeros((3, 3)), rng.normal(size=3), A, b, jp.Cones(second_order=(4,))
    return lambda **settings: jp.solve_conic(*data, **settings)


@pytest.fixture
def steps_shown(monkeypatch, capsys):
    """Reads the steps that were drawn, once the line has been cleared."""
    monkeypatch.setattr(progress, "_INTERVAL", 0.0)

    def read():
        jax.effects_barrier()
        lines = capsys.readouterr().err.strip("\r").split("\r")
        assert lines[-1].isspace()
        return [int(step) for step in re.findall(r"step (\d+)/", "".join(lines))]

    return read


@pytest.mark.parametrize(
    "case",
    [lasso_on_a_working_set, cone_program, *full(proximal_newton, total_variation, quasi_newton)],
)
def test_a_bar_counts_the_steps_of_the_same_method(case, rng, steps_shown):
    solve = case(rng)
    plain, watched = solve(), solve(progress=True)
    assert watched.success
    assert set(steps_shown()) >= set(range(1, int(plain.steps) + 1))
    assert watched.steps == plain.steps
    np.testing.assert_allclose(watched.x, plain.x, atol=1e-10)


def test_a_batch_reports_once_for_its_slowest_member(steps_shown):
    def show(steps):
        progress.show(steps, 10, jnp.zeros(()), 1 / steps, True)

    jax.jit(jax.vmap(show))(jnp.array([3, 7, 5]))
    assert steps_shown() == [7]
