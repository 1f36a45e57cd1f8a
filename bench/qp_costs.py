"""What `vmap`, gradients, warm starts and larger batches cost: `python -m bench.qp_costs`.

The gradients use every device. `JAX_NUM_CPU_DEVICES=2` gives a CPU two.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np

import jaxprox as jp
from bench.harness import report, timed
from bench.qp_workloads import (
    TOL,
    WORKLOADS,
    batch_axes,
    control_sequence,
    members,
    random_batch,
    saturated_control,
)


def solve(*problem, **settings):
    return jp.solve_qp(*problem, tol=TOL, **settings)


def seconds(fn, problem):
    run, arrays = jax.jit(fn), jax.tree.map(jnp.asarray, problem)
    return timed(lambda: run(*arrays), repeats=9).seconds


def gradient(minimiser):
    return jax.value_and_grad(lambda *problem: jnp.sum(minimiser(*problem) ** 2), range(4))


def under_vmap():
    for name in ("layer", "WHLIPBAL"):
        problem = WORKLOADS[name]()
        ratio = seconds(jax.vmap(solve, batch_axes(problem)), problem) / seconds(solve, problem)
        yield f"{name}: time under vmap / with a batch axis", f"{ratio:.2f}"


def gradients():
    import qpax

    def peer(P, q, G, h):
        return qpax.solve_qp_primal(P, q, G[:0], h[:0], G, h, solver_tol=TOL / 10)

    problem = WORKLOADS["layer"]()
    spread = functools.partial(solve, mesh=jax.make_mesh((jax.device_count(),), ("batch",)))
    ours = seconds(gradient(lambda *problem: spread(*problem).x), problem)
    ratio = ours / seconds(spread, problem)
    yield "layer: time of value and gradient / of the solve", f"{ratio:.2f}"
    theirs = seconds(gradient(jax.vmap(peer)), problem)
    yield "layer: qpax's time for value and gradient / ours", f"{theirs / ours:.1f}"


def warm_starts():
    sequences = {name: control_sequence(name) for name in ("LIPMWALK", "WHLIPBAL")}
    sequences["masses on springs"] = saturated_control()
    pairs = {
        name: (members(sequence, slice(-1)), members(sequence, slice(1, None)))
        for name, sequence in sequences.items()
    }
    P, q, G, h = random_batch(64, 32, 64)
    moved = q + 0.01 * np.random.default_rng(1).normal(size=q.shape)
    pairs["layer with q moved by 1%"] = (P, q, G, h), (P, moved, G, h)
    box = None, None, -5.0, 5.0
    pairs["the same as an LP in a box"] = (None, q, G, h, *box), (None, moved, G, h, *box)
    for name, (before, after) in pairs.items():
        start = solve(*before)
        cold, warm = solve(*after), solve(*after, init=start)
        assert np.all(cold.success & warm.success)
        steps = (
            f"{np.mean(cold.steps):.1f} (at most {np.max(cold.steps)}), {np.mean(warm.steps):.1f}"
        )
        yield f"{name}: mean steps cold, warm", steps
        ratio = seconds(functools.partial(solve, init=start), after) / seconds(solve, after)
        yield f"{name}: time warm / cold", f"{ratio:.2f}"


def larger_batches():
    times, memory = [], []
    for batch in (4096, 40960):
        arrays = jax.tree.map(jnp.asarray, random_batch(batch, 8, 16))
        run = jax.jit(solve).lower(*arrays).compile()
        times.append(timed(lambda run=run, arrays=arrays: run(*arrays)).seconds)
        memory.append(f"{run.memory_analysis().temp_size_in_bytes / 1e3:.0f}")
    yield "tiny: time of ten times the batch / of the batch", f"{times[1] / times[0]:.1f}"
    yield "tiny: working memory in kB, for the batch and for ten times it", ", ".join(memory)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    parts = under_vmap, gradients, larger_batches, warm_starts
    report("qp_costs", ["measure", "figure"], [row for part in parts for row in part()])
