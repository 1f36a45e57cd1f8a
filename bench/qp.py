"""Batched QPs beside the peers: `python -m bench.qp [WORKLOAD ...]`. It writes tables and a plot.

Every answer is checked in NumPy. Compilation is timed apart. On a CPU, a second process runs
jaxprox with one device for each core.
"""

import json
import os
import statistics
import subprocess
import sys
import time
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import jaxprox as jp
from bench import qp_peers
from bench.harness import RESULTS, ROOT, report, timed
from bench.qp_checks import worst_residual
from bench.qp_workloads import TOL, WORKLOADS, members

# JAXopt's OSQP is slow. It solves one part in this many, and its time is scaled up.
OSQP_PARTS = 16
NATIVE = ("PIQP", "DAQP", "Moreau", "ProxQP")
OURS, SPREAD = "jaxprox", "jaxprox, all devices"


class Entry(NamedTuple):
    """One solver on one workload. `passed` is the share of its answers that meet the tolerance."""

    seconds: float
    passed: float
    how: str
    compile_seconds: float = 0.0


def passed(problem, x, z):
    return float(np.mean(worst_residual(problem, x, z=z) <= TOL))


def time_jaxprox(problem, mesh=None):
    arrays = jax.tree.map(jnp.asarray, problem)
    sol, seconds, first = timed(lambda: jp.solve_qp(*arrays, tol=TOL, mesh=mesh), repeats=9)
    how = f"{1 if mesh is None else mesh.size} device(s)"
    return Entry(seconds, passed(problem, sol.x, sol.z), how, first - seconds)


def time_vmapped(member, problem, parts=1):
    """One run is enough: it takes seconds, and has been compiled."""
    problem = members(problem, slice(len(problem[1]) // parts))
    start = time.perf_counter()
    call = qp_peers.vmapped(member, problem)
    compiled = time.perf_counter()
    x, z = jax.block_until_ready(call())
    seconds = (time.perf_counter() - compiled) * parts
    how = "vmap, XLA's threads" + (f", 1/{parts} of the batch" if parts > 1 else "")
    return Entry(seconds, passed(problem, x, z), how, compiled - start)


def time_native(problem, ways):
    timings = {how: timed(call, budget=0.3) for how, call in ways.items()}
    how = min(timings, key=lambda how: timings[how].seconds)
    return Entry(timings[how].seconds, passed(problem, *timings[how].result), how)


def time_spread(names):
    """jaxprox on every device. A CPU's devices must be asked for before JAX starts."""
    if jax.default_backend() == "cpu" and "JAX_NUM_CPU_DEVICES" not in os.environ:
        command = [sys.executable, "-m", "bench.qp", "--spread", *names]
        environment = os.environ | {"JAX_NUM_CPU_DEVICES": str(qp_peers.CORES)}
        printed = subprocess.check_output(command, env=environment, cwd=ROOT)
        return {name: Entry(*entry) for name, entry in json.loads(printed).items()}
    mesh = jax.make_mesh((jax.device_count(),), ("batch",))
    return {name: time_jaxprox(WORKLOADS[name](), mesh) for name in names}


def measure(names):
    results = {name: {SPREAD: entry} for name, entry in time_spread(names).items()}
    for name, row in results.items():
        problem = WORKLOADS[name]()
        row[OURS] = time_jaxprox(problem)
        for peer, ways in qp_peers.native_calls(problem).items():
            row[peer] = time_native(problem, ways)
        row["qpax"] = time_vmapped(qp_peers.qpax_member, problem)
        row["JAXopt OSQP"] = time_vmapped(qp_peers.osqp_member, problem, OSQP_PARTS)
    return results


def ratios(row):
    """Speed against the best native peer and against qpax, and compile time against qpax."""
    native = min(row[peer].seconds for peer in NATIVE)
    peers = native, row["qpax"].seconds
    speeds = [peer / row[ours].seconds for peer in peers for ours in (SPREAD, OURS)]
    return [*speeds, row[OURS].compile_seconds / row["qpax"].compile_seconds]


def tabulate(results):
    rows = [
        [
            name,
            solver,
            f"{1e3 * e.seconds:.1f}",
            f"{e.passed:.1%}",
            f"{e.compile_seconds:.1f}",
            e.how,
        ]
        for name, row in results.items()
        for solver, e in row.items()
    ]
    report("qp", ["workload", "solver", "ms", "verified", "compile, s", "how"], rows)
    table = {name: ratios(row) for name, row in results.items()}
    table["geometric mean"] = list(
        map(statistics.geometric_mean, zip(*table.values(), strict=True))
    )
    header = [
        "workload",
        "native / all devices",
        "native / one",
        "qpax / all devices",
        "qpax / one",
    ]
    rows = [[name, *(f"{ratio:.2f}" for ratio in row)] for name, row in table.items()]
    report("qp_ratios", [*header, "compile / qpax's"], rows)


def plot(results):
    import matplotlib.pyplot as plt

    figure, axes = plt.subplots(figsize=(9, 4), layout="constrained")
    solvers = list(next(iter(results.values())))
    for index, solver in enumerate(solvers):
        places = np.arange(len(results)) + (index - len(solvers) / 2) / (len(solvers) + 2)
        times = [1e3 * row[solver].seconds for row in results.values()]
        axes.bar(places, times, 1 / (len(solvers) + 2), align="edge", label=solver)
    axes.set(yscale="log", ylabel="ms for the batch")
    axes.set_xticks(range(len(results)), results)
    figure.legend(loc="outside right center")
    figure.savefig(RESULTS / "qp.png", dpi=100)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    chosen = [name for name in WORKLOADS if name in sys.argv] or list(WORKLOADS)
    if "--spread" in sys.argv:
        print(json.dumps(time_spread(chosen)))
    else:
        measured = measure(chosen)
        tabulate(measured)
        plot(measured)
