"""Work spread over a mesh gives the one-device answer and gradient, and is really divided."""

import math
import os
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import AxisType, Mesh, NamedSharding, PartitionSpec

import jaxprox as jp
from tests.parallel.work import COUNT, DATA, PARALLEL, A, squares
from tests.variants import full


def mesh_of(count):
    return Mesh(np.array(jax.devices()[:count]), ("devices",))


def shares(jaxpr):
    """The leading sizes of the results that one device computes, in each `shard_map`."""
    for operation in jaxpr.eqns:
        if operation.primitive.name == "shard_map":
            yield from (v.aval.shape[0] for v in operation.params["jaxpr"].outvars if v.aval.shape)
        for value in jax.tree.leaves(operation.params):
            if hasattr(value, "eqns"):
                yield from shares(value)


def partial_step(b, subset):
    return jnp.linalg.solve(A.T @ A + np.diag(1.0 * subset), A.T @ b + subset)


# The others are compared with their own run on one device, which is a second compilation.
CLOSED_FORMS = {
    "batched": lambda b: jnp.outer(np.arange(COUNT), jnp.linalg.solve(A, b)),
    "partial_prox": lambda b: jnp.stack([partial_step(b, subset) for subset in np.eye(COUNT)]),
    "EnvelopePVT": lambda b: b,
    **dict.fromkeys(["ParallelPPM", "PVD", "PVT"], lambda b: jnp.linalg.solve(A, b)),
}


@pytest.mark.parametrize("name", PARALLEL)
def test_any_number_of_devices_gives_the_same_answer_and_gradient(name, device_counts):
    def run(fn, *mesh):
        def loss(b):
            x = fn(b, *mesh)
            return jnp.sum(x**2), x

        return jax.jit(jax.grad(loss, has_aux=True))(DATA)

    gradient, x = run(CLOSED_FORMS.get(name, PARALLEL[name]))
    assert np.abs(gradient).max() > 1e-3
    for count in device_counts:
        for found, expected in zip(run(PARALLEL[name], mesh_of(count)), (gradient, x), strict=True):
            np.testing.assert_allclose(found, expected, atol=1e-7)
        program = jax.make_jaxpr(lambda b, count=count: PARALLEL[name](b, mesh_of(count)))(DATA)
        assert math.ceil(COUNT / count) in set(shares(program))


@pytest.fixture
def device_counts(request):
    """Three devices pad the work. Each further count compiles anew, so those wait for --full."""
    return (2, 3, 8) if request.config.getoption("full") else (3,)


@pytest.mark.parametrize("count", [*full(2), 8])
def test_each_device_holds_its_own_share_of_the_result(count):
    mesh = jax.make_mesh((count // 2, 2), ("a", "b"), devices=jax.devices()[:count])
    subsets = jp.subsets.all(COUNT)[:16]
    steps = jp.partial_prox(squares(DATA), np.ones(COUNT), subsets, mesh=mesh).x
    assert [shard.data.shape for shard in steps.addressable_shards] == [
        (16 // count, COUNT)
    ] * count
    np.testing.assert_allclose(steps, [partial_step(DATA, s) for s in subsets], atol=1e-7)


def both_entry_points(b):
    x0 = jnp.zeros(COUNT)
    return jp.solve(squares(b), x0).x + jp.partial_prox(squares(b), x0, False).x[0]


@pytest.mark.parametrize("way", ["pmap", "shard_map", "explicit"])
def test_entry_points_work_under_a_users_own_parallelism(way):
    batch, split = np.outer([1.0, -2.0], DATA), PartitionSpec("devices")
    if way == "pmap":
        found = jax.pmap(both_entry_points)(batch)
    elif way == "shard_map":
        found = jax.jit(
            jax.shard_map(
                jax.vmap(both_entry_points), mesh=mesh_of(2), in_specs=split, out_specs=split
            )
        )(batch)
    else:
        mesh = jax.make_mesh((2,), ("devices",), (AxisType.Explicit,), devices=jax.devices()[:2])
        found = jp.batched(both_entry_points)(jax.device_put(batch, NamedSharding(mesh, split)))
    np.testing.assert_allclose(found, 2 * np.linalg.solve(A, batch.T).T, atol=1e-7)


def test_bytes_exchanged_and_held_follow_the_formulas_of_the_docs():
    n, count, devices = 64, 2048, 4
    subsets = np.asarray(jp.subsets.random(0, n, count))

    def compiled(run):
        return (
            jax.jit(lambda w: run(jp.SquaredL2(w) + jp.L1(1.0), np.ones(n)))
            .lower(np.ones(n))
            .compile()
        )

    def exchanged(program):
        pattern = r"= (.*?) (?:all-reduce|all-gather|all-to-all|collective-permute)(?:-start)?\("
        results = " ".join(re.findall(pattern, program.as_text()))
        return sum(
            math.prod(map(int, re.findall(r"\d+", s))) for s in re.findall(r"\[(.*?)\]", results)
        )

    mesh = mesh_of(devices)
    steps = compiled(lambda f, x: jp.partial_prox(f, x, subsets, mesh=mesh))
    method = compiled(lambda f, x: jp.solve(f, x, jp.ParallelPPM(subsets), mesh=mesh))
    assert exchanged(steps) == 0
    assert 0 < exchanged(method) <= 3 * (n + n) + 50
    # An accelerator takes a device's whole share as one chunk.
    width = count / devices if os.environ.get("JAXPROX_KERNELS") == "jax" else 1
    for program in (steps, method):
        memory = program.memory_analysis()
        held = (memory.temp_size_in_bytes + memory.output_size_in_bytes) / 8
        vectors = count / devices * (n + n)
        assert vectors <= held <= 3 * vectors + 8 * width * n * n


@pytest.mark.parametrize("mesh", [2, jax.devices, "gpu"])
def test_a_mesh_that_cannot_be_used_says_what_is_expected(mesh):
    with pytest.raises(TypeError, match=r"jax\.sharding\.Mesh"):
        jp.batched(jnp.sin, mesh=mesh)


def test_batched_follows_in_axes_and_checks_them():
    found = jp.batched(jnp.dot, (1, None), chunk=2)(A, DATA)
    np.testing.assert_allclose(found, A.T @ DATA)
    with pytest.raises(ValueError, match="axes of one length"):
        jp.batched(jnp.add)(np.ones(2), np.ones(3))
