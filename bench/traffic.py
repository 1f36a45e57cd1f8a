"""Traffic equilibrium beside AequilibraE's biconjugate Frank-Wolfe method.

    python -m bench.traffic [NETWORK ...]

Each solver's link flows are judged here, by SciPy's shortest paths. Both may use every core.
AequilibraE's set-up and our compilation are left out of the times.
"""

import logging
import os
import resource
import sys
import time
import warnings

import jax
import numpy as np
import scipy.sparse
from scipy.sparse.csgraph import dijkstra

import jaxprox as jp
from bench.harness import DATA, report

GAPS = {"SiouxFalls": 1e-6, "Anaheim": 1e-8, "Barcelona": 1e-6}
PEER_STEPS = 20_000


def relative_gap(network, demand, flows):
    """One less the ratio of the cost on shortest routes to the cost that the flows pay."""
    costs = np.asarray(network.cost(flows))
    size, shortest = max(network.tail.max(), network.head.max()) + 1, 0.0
    for origin, trips in zip(network.zones, demand, strict=True):
        links = network.graph.through | (network.tail == origin)
        ends = network.tail[links].astype(np.int32), network.head[links].astype(np.int32)
        least = dijkstra(scipy.sparse.csr_array((costs[links], ends), (size, size)), indices=origin)
        shortest += trips[trips > 0] @ least[network.zones[trips > 0]]
    return 1 - shortest / (costs @ flows)


def imbalance(network, demand, flows):
    """The most flow that appears or vanishes at a node, as a share of all trips."""
    nodes = np.concatenate([network.head, network.tail, network.zones])
    arrivals = np.concatenate([flows, -flows, demand.sum(1) - demand.sum(0)])
    return np.abs(np.bincount(nodes, arrivals)).max() / demand.sum()


def frank_wolfe(network, demand, gap):
    """AequilibraE's flows, steps and seconds."""
    os.environ["AEQ_SHOW_PROGRESS"] = "FALSE"
    import pandas as pd
    from aequilibrae.matrix import AequilibraeMatrix
    from aequilibrae.paths import Graph, TrafficAssignment, TrafficClass

    logging.disable(logging.CRITICAL)
    warnings.simplefilter("ignore")
    links = np.arange(1, network.tail.size + 1)
    graph = Graph()
    graph.network = pd.DataFrame(
        {
            "link_id": links,
            "a_node": network.tail,
            "b_node": network.head,
            "direction": 1,
            "capacity": network.capacity,
            "time": network.free_flow_time,
            "b": network.b,
            # It refuses a power of zero, which the files give only to links whose b is zero too.
            "power": np.maximum(network.power, 1),
        }
    )
    # It would route trips across a node that links only enter, as one of Barcelona's is.
    graph.network = graph.network[np.isin(network.head, [*network.tail, *network.zones])]
    graph.prepare_graph(network.zones)
    graph.set_graph("time")
    graph.set_blocked_centroid_flows(not network.graph.through.all())
    matrix = AequilibraeMatrix()
    matrix.create_empty(zones=len(demand), matrix_names=["trips"], memory_only=True)
    matrix.index[:], matrix.matrix["trips"][:] = network.zones, demand
    matrix.computational_view(["trips"])

    assignment = TrafficAssignment()
    assignment.set_classes([TrafficClass("cars", graph, matrix)])
    assignment.set_vdf("BPR")
    assignment.set_vdf_parameters({"alpha": "b", "beta": "power"})
    assignment.set_capacity_field("capacity")
    assignment.set_time_field("time")
    assignment.set_algorithm("bfw")
    assignment.set_cores(os.cpu_count())
    assignment.max_iter, assignment.rgap_target = PEER_STEPS, gap
    start = time.perf_counter()
    assignment.execute()
    seconds = time.perf_counter() - start
    flows = assignment.results()["PCE_tot"].reindex(links, fill_value=0).to_numpy()
    return flows, assignment.assignment.iter, seconds


def ours(network, demand, gap):
    """Our flows, steps and seconds, and the seconds of compilation."""

    def solve(**settings):
        start = time.perf_counter()
        solution = jp.traffic.solve(network, demand, tol=gap, **settings)
        return jax.block_until_ready(solution), time.perf_counter() - start

    compilation = solve(max_steps=0)[1]
    solution, seconds = solve()
    return np.asarray(solution.flows), int(solution.steps), seconds, compilation


def compare(name):
    """A row for each solver."""
    network = jp.io.read_network(DATA / "tntp" / f"{name}_net.tntp")
    demand = jp.io.read_trips(DATA / "tntp" / f"{name}_trips.tntp")

    def row(solver, flows, steps, seconds):
        checks = (f"{check(network, demand, flows):.1e}" for check in (relative_gap, imbalance))
        return [name, solver, steps, f"{network.beckmann(flows):.4f}", *checks, f"{seconds:.3g}"]

    *mine, compilation = ours(network, demand, GAPS[name])
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
    peer = frank_wolfe(network, demand, GAPS[name])
    notes = (
        f"{peer[-1] / mine[-1]:.3g} times as fast; compiles in {compilation:.1f} s; {peak:.1f} GB"
    )
    return [[*row("jaxprox", *mine), notes], [*row("AequilibraE", *peer), ""]]


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    header = ["network", "solver", "steps", "objective", "gap", "imbalance", "seconds", ""]
    report("traffic", header, [row for name in sys.argv[1:] or GAPS for row in compare(name)])
