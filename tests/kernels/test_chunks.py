"""Chunked maps equal a plain `vmap`."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxprox_kernels.chunks import chunk_size, chunked, map_chunks


@pytest.mark.parametrize(("count", "size"), [(0, 1), (7, 1), (7, 3), (7, 9)])
def test_any_chunk_size_gives_the_plain_result(rng, count, size):
    batch = rng.normal(size=(count, 4))
    np.testing.assert_allclose(map_chunks(jnp.cumsum, batch, size), batch.cumsum(axis=1))


@pytest.mark.quick
@pytest.mark.parametrize("inner", [(None, 0), (0, 0), (0, None)])
def test_nested_vmaps_of_a_chunked_function_give_the_plain_result(rng, inner):
    first, second = (rng.normal(size=(2, 5, 3) if axis == 0 else (2, 3)) for axis in inner)
    found = jax.vmap(jax.vmap(chunked(jnp.dot, 4, jnp.exp), inner))(first, second)
    np.testing.assert_allclose(found, jax.vmap(jax.vmap(jnp.dot, inner))(np.exp(first), second))


def test_a_shared_argument_is_prepared_once():
    calls = []

    def prepare(shared):
        jax.debug.callback(lambda: calls.append(1))
        return shared

    jax.vmap(chunked(jnp.dot, 1, prepare), (None, 0))(jnp.ones(3), jnp.ones((5, 3)))
    jax.effects_barrier()
    assert len(calls) == 1


def test_chunks_are_wide_on_an_accelerator_and_shrink_with_the_order():
    assert chunk_size(32, "cpu", branching=True) == 1 < chunk_size(8, "cpu")
    assert chunk_size(32, "gpu", branching=True) > chunk_size(512, "gpu") > chunk_size(8, "cpu")
    assert chunk_size(10**5, "gpu") == 1
