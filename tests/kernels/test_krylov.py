"""Krylov solvers against dense ones."""

import jax.numpy as jnp
import numpy as np
import pytest

from jaxprox_kernels.krylov import conjugate_gradient, minres


def with_spectrum(rng, spectrum):
    basis = np.linalg.qr(rng.normal(size=(len(spectrum),) * 2))[0]
    return jnp.asarray(basis * spectrum @ basis.T), jnp.asarray(rng.normal(size=len(spectrum)))


def test_conjugate_gradients_solve_a_definite_system(rng):
    matrix, rhs = with_spectrum(rng, np.geomspace(1, 1e3, 12))
    x = conjugate_gradient(matrix.dot, rhs, lambda r: r / jnp.diag(matrix), 1e-12, 100)
    np.testing.assert_allclose(x, np.linalg.solve(matrix, rhs), atol=1e-10)


def test_conjugate_gradients_give_a_descent_direction_without_curvature(rng):
    matrix, rhs = with_spectrum(rng, np.linspace(-2, 1, 12))
    assert conjugate_gradient(matrix.dot, rhs, lambda r: r, 1e-12, 100) @ rhs > 0


@pytest.mark.parametrize("zeros", [0, 3])
def test_minres_leaves_the_least_residual(rng, zeros):
    matrix, rhs = with_spectrum(rng, [0] * zeros + [-3, -2, -1, 1, 2, 5])
    least = matrix @ np.linalg.lstsq(matrix, rhs, rcond=1e-10)[0]
    np.testing.assert_allclose(matrix @ minres(matrix.dot, rhs, 1e-9, 100), least, atol=1e-7)
