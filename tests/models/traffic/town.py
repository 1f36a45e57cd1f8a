"""One small network for most tests, so that they share their compiled programs."""

import numpy as np

import jaxprox as jp

# A 3 × 3 grid of two-way roads, on nodes 11 to 33. Zones 1 and 2 allow no through traffic, though
# 1 would be a short cut. No link enters zone 3, and node 99 is a dead end.
GRID = [(10 * row + column) for row in (1, 2, 3) for column in (1, 2, 3)]
ROADS = [(a, b) for a in GRID for b in GRID if b - a in (1, 10)] + [(1, 11), (1, 33), (2, 13)]
TAIL, HEAD = np.array([*ROADS, *(road[::-1] for road in ROADS), (3, 31), (22, 99)]).T
ZONES = [1, 2, 3, 22, 32]


def town(seed=0):
    """A network and its demand, with random parameters."""
    rng = np.random.default_rng(seed)
    network = jp.traffic.Network(
        TAIL,
        HEAD,
        zones=ZONES,
        capacity=rng.uniform(50, 150, TAIL.size),
        free_flow_time=rng.uniform(1, 3, TAIL.size),
        first_thru_node=4,
    )
    demand = rng.uniform(20, 120, (5, 5))
    demand[:, 2] = 0
    return network, demand
