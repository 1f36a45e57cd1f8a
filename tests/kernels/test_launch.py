"""Joined kernels against the same ones launched apart."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxprox_kernels.launch import can_join, map_products, one_launch


def iterate(matrix, x, kind):
    """Four steps of the power method, or of inverse iteration, which calls a library."""

    def step(_, x):
        x = matrix @ x if kind == "power" else jnp.linalg.solve(matrix, x)
        return x / jnp.linalg.norm(x)

    return jax.lax.fori_loop(0, 4, step, x)


@pytest.mark.parametrize(("kind", "power"), [("power", 4), ("inverse", -4)])
def test_joining_changes_no_result(rng, kind, power):
    matrix, x = rng.normal(size=(40, 40)), rng.normal(size=40)
    joined = jax.jit(one_launch(iterate), static_argnums=2)
    wanted = np.linalg.matrix_power(matrix, power) @ x
    np.testing.assert_allclose(joined(matrix, x, kind), wanted / np.linalg.norm(wanted), atol=1e-9)


@pytest.mark.parametrize("wanted", [True, False])
def test_the_mark_reaches_the_compiled_program_if_it_is_wanted(wanted):
    # Without a loop, XLA joins nothing unasked.
    run = jax.jit(one_launch(lambda matrix, x: matrix @ jnp.tanh(matrix @ x), wanted))
    program = run.lower(np.eye(40), np.ones(40)).compile().as_text()
    assert ("xla_cpu_small_call" in program) == (wanted and can_join())


@pytest.mark.parametrize("shape", [(7, 5), (90, 50)])
def test_mapped_products_are_a_product_of_matrices(rng, shape):
    matrix, vectors = rng.normal(size=shape), rng.normal(size=(4, shape[1]))
    found = map_products(lambda vector: matrix @ vector, vectors, matrix.size)
    np.testing.assert_allclose(found, vectors @ matrix.T, atol=1e-12)
