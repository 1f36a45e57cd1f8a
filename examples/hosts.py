"""A batch of QPs and a `ParallelPPM` solve, spread over the devices of several hosts.

Run it once on each host, with the first host's address, the number of hosts, and this host's index:

    python examples/hosts.py 127.0.0.1:8476 2 0 &
    python examples/hosts.py 127.0.0.1:8476 2 1
"""

import sys

import jax
import numpy as np
from jax.experimental.multihost_utils import process_allgather

import jaxprox as jp


def main(address: str, hosts: int, index: int) -> None:
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_cpu_collectives_implementation", "gloo")
    # Left to its defaults, the coordinator would listen on every interface and look for a cluster.
    jax.distributed.initialize(
        address,
        hosts,
        index,
        coordinator_bind_address=address,
        cluster_detection_method="deactivate",
    )
    mesh = jax.make_mesh((jax.device_count(),), ("batch",))

    # Every host passes the same data, and computes its own share of the results.
    rng = np.random.default_rng(0)
    targets = rng.normal(size=(64, 6))
    batch = jp.solve_qp(np.eye(6), -targets, lb=np.zeros(6), mesh=mesh)
    held = sum(len(shard.data) for shard in batch.x.addressable_shards)
    error = np.abs(process_allgather(batch.x, tiled=True) - np.maximum(targets, 0)).max()
    print(f"host {index} holds {held} of 64 projections; error {error:.0e}")

    lasso = jp.LeastSquares(np.eye(6), targets[0]) + jp.L1(0.3)
    method = jp.ParallelPPM(jp.subsets.all(6), combine="average")
    solution = jp.solve(lasso, np.zeros(6), method, mesh=mesh)
    error = np.abs(np.asarray(solution.x) - targets[0] + np.clip(targets[0], -0.3, 0.3)).max()
    print(f"host {index} has {solution}; error {error:.0e}")


if __name__ == "__main__":
    main(sys.argv[1], int(sys.argv[2]), int(sys.argv[3]))
