"""`solve_qp` on several devices."""

import os
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import AxisType, NamedSharding, PartitionSpec

import jaxprox as jp

LAYER = """
import jax, numpy as np
import jaxprox as jp

rng = np.random.default_rng(0)
M, G = rng.normal(size=(512, 32, 32)), rng.normal(size=(512, 64, 32)) / 32**0.5
data = M @ M.mT / 32 + 0.01 * np.eye(32), rng.normal(size=(512, 32)), G, rng.random((512, 64))
for count in (2, 4):
    mesh = jax.sharding.Mesh(np.array(jax.devices()[:count]), ("batch",))
    print(int(jp.solve_qp(*data, tol=1e-6, mesh=mesh).success.sum()))
"""


@pytest.mark.quick
def test_a_large_batch_finishes_on_two_and_on_four_cpu_devices():
    """On jax 0.10.2, a wide batched factorisation inside `shard_map` waits for ever."""
    flags = {
        "JAX_NUM_CPU_DEVICES": "4",
        "JAX_ENABLE_X64": "1",
        "JAX_DISABLE_MOST_OPTIMIZATIONS": "1",
    }
    command = [sys.executable, "-c", LAYER]
    run = subprocess.run(
        command, env=os.environ | flags, capture_output=True, text=True, timeout=240
    )
    assert run.stdout.split() == ["512", "512"], run.stderr


@pytest.mark.parametrize("way", ["pmap", "shard_map", "sharded"])
def test_a_gradient_passes_through_a_users_own_parallelism(way):
    """The solution is `min(target / scale, 3)`."""
    mesh = jax.make_mesh((2,), ("batch",), (AxisType.Explicit,), devices=jax.devices()[:2])
    targets, split = np.array([[1.0, 8.0], [2.0, 4.0]]), PartitionSpec("batch")

    def clipped(targets, scale):
        return jp.solve_qp(scale * jnp.eye(2), -targets, ub=3.0).x

    run = {
        "pmap": jax.pmap(clipped, in_axes=(0, None)),
        "shard_map": jax.shard_map(
            clipped, mesh=mesh, in_specs=(split, PartitionSpec()), out_specs=split
        ),
        "sharded": clipped,
    }[way]
    if way != "pmap":
        targets = jax.device_put(targets, NamedSharding(mesh, split))
    gradient = jax.grad(lambda scale, targets: run(targets, scale).sum())
    found = (gradient if way == "pmap" else jax.jit(gradient))(2.0, targets)
    np.testing.assert_allclose(found, -(1 + 2 + 4) / 4, atol=1e-7)
