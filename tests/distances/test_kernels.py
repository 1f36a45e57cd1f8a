"""Bregman kernels and multiplier penalties, against their defining identities."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxprox as jp

X = np.array([0.05, 0.4, 0.9])
KERNELS = {
    "Quadratic": (jp.bregman.Quadratic(), X**2 / 2),
    "Power": (jp.bregman.Power(1.5), X**1.5 / 1.5),
    "Root": (jp.bregman.Root(0.3), -(X**0.3) / 0.3),
    "Entropy": (jp.bregman.Entropy(), X * np.log(X) - X),
    "Burg": (jp.bregman.Burg(), -np.log(X)),
    "Hellinger": (jp.bregman.Hellinger(), -np.sqrt(1 - X**2)),
    "ElasticNet": (jp.bregman.ElasticNet(0.5), X**2 / 2 + 0.5 * X),
    "Custom": (jp.bregman.Custom(lambda t: 1 / t, lo=0.0), 1 / X),
}
PI, VIOLATION = np.array([0.3, 2.0]), np.array([-0.5, 0.1])
UPDATES = {
    "Cubic": (jp.penalties.Cubic(), np.maximum(PI**0.5 + VIOLATION, 0) ** 2),
    "Exponential": (jp.penalties.Exponential(), PI * np.exp(VIOLATION)),
    "LogBarrier": (jp.penalties.LogBarrier(), PI / (1 - PI * VIOLATION)),
    "CarrollBarrier": (jp.penalties.CarrollBarrier(), PI / (1 - PI**0.5 * VIOLATION) ** 2),
}


@pytest.mark.parametrize(("kernel", "values"), KERNELS.values(), ids=KERNELS)
def test_a_kernels_gradient_inverse_and_prox_fit_its_value(kernel, values):
    @jax.jit
    def parts(x):
        slope = kernel.gradient(x)
        differences = (kernel(x + 1e-6) - kernel(x - 1e-6)) / 2e-6
        return (
            kernel(x),
            differences / slope,
            kernel.inverse_gradient(slope),
            kernel.resolve(x + 0.7 * slope, 0.7),
        )

    np.testing.assert_allclose(parts(X), [values, np.ones(3), X, X], rtol=1e-7)


@pytest.mark.parametrize(("penalty", "updated"), UPDATES.values(), ids=UPDATES)
def test_a_penalty_updates_as_in_the_paper_and_continues_smoothly(penalty, updated):
    @jax.jit
    def parts(joint):
        sides = joint + jnp.array([-1e-9, 1e-9])
        curvature = jax.vmap(jax.grad(penalty.multiplier))
        far = penalty.multiplier(jnp.array(1e6))
        return penalty(sides), penalty.multiplier(sides), curvature(sides), penalty.shift(far)

    np.testing.assert_allclose(
        penalty.multiplier(penalty.shift(jnp.array(PI)) + VIOLATION), updated
    )
    *pairs, far = parts(penalty.shift(jnp.asarray(penalty.limit)))
    for left, right in pairs:
        np.testing.assert_allclose(left, right, rtol=1e-6)
    assert far == pytest.approx(1e6)


@pytest.mark.parametrize(
    "make",
    [
        lambda: jp.bregman.Power(1.0),
        lambda: jp.bregman.Root(1.0),
        lambda: jp.distances.Power(0.5),
        lambda: jp.penalties.Power(1.0),
    ],
)
def test_an_exponent_out_of_range_is_refused(make):
    with pytest.raises(ValueError, match="exponent must"):
        make()
