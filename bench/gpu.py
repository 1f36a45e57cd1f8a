"""The JAX path as a T4 would get it: `make gpu-report`, or `python -m bench.gpu [PART ...]`.

    qps, others   peak memory, launches and waits for the host; the QPs beside qpax's
    memory        that of large batches, compiled for a T4 and for this CPU
    speed         the same program on this CPU, beside qpax. It alone needs no CUDA plugin

Nothing runs on a GPU. Loops are counted by running the program here, and launches are read from
the one that XLA compiles for a T4.
"""

import functools
import itertools
import logging
import os
import sys
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import jaxprox as jp
from bench import gpu_workloads
from bench.harness import report, timed_in_turns
from bench.qp_checks import worst_residual
from bench.qp_workloads import TOL, WORKLOADS, batch_axes, spoiled
from bench.waits import counting

# Ours, and qpax's. In float32 ours is the default, and qpax's is ten times looser than its own.
TOLERANCES = {np.float64: (TOL, TOL), np.float32: (None, 1e-4)}
COSTS = ["MiB", "launches", "a step", "waits"]


class Answer(NamedTuple):
    """qpax's, under the names of ours."""

    x: jax.Array
    z: jax.Array
    steps: jax.Array


def qpax_batch(tol, *problem):
    import qpax

    def member(P, q, G, h):
        x, _, z, _, _, steps = qpax.solve_qp(P, q, G[:0], h[:0], G, h, solver_tol=tol)
        return Answer(x, z, steps)

    return jax.vmap(member, batch_axes(problem))(*problem)


def our_batch(tol, *problem):
    return jp.solve_qp(*problem, tol=tol)


def costs(fn, *variants):
    """For each set of arguments, the solution and its `COSTS`."""
    from bench import t4

    run = jax.jit(counting(fn))
    program, hlo = t4.compile_for_t4(lambda *args: counting(fn)(*args)[0], *variants[0])
    memory = program.memory_analysis().temp_size_in_bytes >> 20
    for args in variants:
        solution, (waits, turns) = jax.device_get(run(*args))
        launches = t4.launches(hlo, turns)
        yield solution, [memory, launches, launches // max(solution.steps.max(), 1), waits.sum()]


def qp_batches():
    for name, dtype in itertools.product(WORKLOADS, TOLERANCES):
        clean = WORKLOADS[name]()
        variants = [[jnp.asarray(a, dtype) for a in problem] for problem in (clean, spoiled(clean))]
        yield name, dtype, variants


def qps():
    rows = []
    for name, dtype, variants in qp_batches():
        solvers = map(functools.partial, (our_batch, qpax_batch), TOLERANCES[dtype])
        found = zip(("clean", "2% spoiled"), *(costs(fn, *variants) for fn in solvers), strict=True)
        for kind, (solution, ours), (_, peer) in found:
            undecided = np.isin(solution.status, [jp.Status.MAX_STEPS, jp.Status.STALLED]).sum()
            pairs = (f"{a:,} / {b:,}" for a, b in zip(ours, peer, strict=True))
            rows.append([name, dtype.__name__, kind, *pairs, undecided])
    report("gpu_qps", ["ours / qpax's", "dtype", "members", *COSTS, "undecided"], rows)


def others():
    cases = {
        "all 1,024 partial steps on 1,000 × 10": (
            gpu_workloads.partial_steps,
            (gpu_workloads.margins(1000, 10), np.asarray(jp.subsets.all(10))),
        ),
        "1,024 coding lassos": (gpu_workloads.lassos, gpu_workloads.digits()),
    }
    rows = []
    for (name, (fn, args)), dtype in itertools.product(cases.items(), TOLERANCES):
        args = [a if a.dtype == bool else a.astype(dtype) for a in args]
        solution, figures = next(costs(fn, args))
        rows.append([name, dtype.__name__, *figures, f"{solution.success.mean():.0%}"])
    report("gpu_others", ["workload", "dtype", *COSTS, "solved"], rows)


def memory():
    from bench import t4

    def on_cpu(kernels, fn, *args):
        os.environ["JAXPROX_KERNELS"] = kernels
        jax.clear_caches()
        return jax.jit(fn).lower(*args).compile()

    def for_t4(fn, *args):
        return t4.compile_for_t4(fn, *args)[0]

    compilers = for_t4, *(functools.partial(on_cpu, k) for k in ("native", "jax"))
    rows = []
    for name, (fn, args) in (gpu_workloads.large_cases() | gpu_workloads.large_cases(10)).items():
        sizes = [compiler(fn, *args).memory_analysis().temp_size_in_bytes for compiler in compilers]
        rows.append([name, *(f"{size / 2**30:.2f}" for size in sizes)])
    report("gpu_memory", ["GiB, in float64", "T4", "CPU, kernels", "CPU, JAX path"], rows)


def speed():
    """In float64 qpax needs a tenth of the tolerance for its duality gap to pass."""
    rows = []
    for name, dtype, variants in qp_batches():
        tolerances = (TOL, TOL / 10) if dtype == np.float64 else TOLERANCES[dtype]
        solvers = list(map(jax.jit, map(functools.partial, (our_batch, qpax_batch), tolerances)))
        pairs = [[functools.partial(fn, *args) for fn in solvers] for args in variants]
        times = (timed_in_turns(pair, rounds=9) for pair in pairs)
        ratios = [f"{peer / ours:.1f}" for ours, peer in times]
        data, answers = jax.device_get((variants[0], [call() for call in pairs[0]]))
        errors = [worst_residual(data, answer.x, z=answer.z) for answer in answers]
        worst = [f"{np.quantile(error, 0.98, method='lower'):.0e}" for error in errors]
        rows.append([name, dtype.__name__, *ratios, *worst])
    header = ["workload", "dtype", "qpax / ours", "2% spoiled", "98% of our residuals", "of qpax's"]
    report("gpu_speed", header, rows)


if __name__ == "__main__":
    os.environ["JAXPROX_KERNELS"] = "jax"
    # The plugin reports that it finds no GPU.
    logging.getLogger("jax._src.xla_bridge").setLevel(logging.CRITICAL)
    jax.config.update("jax_platforms", "cpu")
    jax.config.update("jax_enable_x64", True)
    for part in sys.argv[1:] or ["qps", "others", "memory"]:
        {"qps": qps, "others": others, "memory": memory, "speed": speed}[part]()
