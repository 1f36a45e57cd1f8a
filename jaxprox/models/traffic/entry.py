"""The entry point for traffic equilibrium."""

from typing import Any, Literal

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh
from jax.typing import ArrayLike

from jaxprox.core.arrays import as_array, cast, frozen, working_dtype
from jaxprox.core.checks import check_choice, enforce, nonnegative, satisfied
from jaxprox.core.driver import drive
from jaxprox.core.options import Options, Tolerance, compiled
from jaxprox.core.solution import Solution, Status
from jaxprox.models.traffic.interior import InteriorPoint
from jaxprox.models.traffic.network import Network
from jaxprox.models.traffic.ppmom2 import PPMOM2
from jaxprox.models.traffic.problem import Assignment, Origins
from jaxprox.models.traffic.wardrop import differentiable
from jaxprox.parallel.devices import check_mesh

METHODS: dict[str, InteriorPoint | PPMOM2] = {"interior-point": InteriorPoint(), "ppmom2": PPMOM2()}


class TrafficSolution(Solution):
    """The result of `jp.traffic.solve`.

    `value` is Beckmann's objective, and `primal_residual` the most that one origin's flow is out of
    balance at a node. `x`, `dual_residual` and `multipliers` go by the three names below too.

    Attributes:
        origin_flows: The part of each link's flow that comes from each zone, `(zones, links)`. Many
            such splits give the same link flows, and this is one of them.
    """

    origin_flows: Array

    __repr__ = Solution.__repr__

    @property
    def flows(self) -> Array:
        """The flow on each link."""
        return self.x

    @property
    def gap(self) -> Array:
        """The relative gap: the share of its cost that traffic would save on shortest routes."""
        return self.dual_residual

    @property
    def route_costs(self) -> Array:
        """The least cost from each zone to each zone, and +inf where there is no route."""
        return self.multipliers


def solve(
    network: Network,
    demand: Any,
    method: Literal["interior-point", "ppmom2"] = "interior-point",
    *,
    tol: ArrayLike | None = None,
    max_steps: int = 200,
    init: TrafficSolution | None = None,
    mesh: Mesh | None = None,
    history: bool = False,
    progress: bool = False,
) -> TrafficSolution:
    """Find Wardrop's user equilibrium: the flows at which no trip has a cheaper route.

    The flows, the route costs and the objective are differentiable in the demand and in every
    parameter of the network. For a batch, use `jax.vmap` or `jp.batched`.

    Demand that is negative, is NaN or has no route raises `ValueError`. If it is traced, the status
    is `INVALID_INPUT` or `PRIMAL_INFEASIBLE`.

    Args:
        demand: The trips from each zone (row) to each zone (column). The diagonal uses no link.
        method: Proximal interior-point steps, or Ibaraki and Fukushima's PPMOM2, which is slower.
        tol: The most that the relative gap may be, and the most flow that may be out of balance as
            a share of all trips. The default is 1e-9 in float64 and 1e-5 in float32.
        max_steps: The most steps to take.
        init: An earlier solution on the same links and zones, to start from.
        mesh: Devices over which to spread the origins.
        history: Whether to record the objective and the residuals at each step.
        progress: Whether to show a progress bar.

    Example:
        >>> roads = jp.traffic.Network(
        ...     [1, 1], [2, 2], zones=[1, 2], capacity=1, free_flow_time=[1, 2], b=1, power=1
        ... )
        >>> jp.traffic.solve(roads, [[0, 4], [0, 0]]).flows.round(6).tolist()
        [3.0, 1.0]
    """
    if not isinstance(network, Network):
        raise TypeError(f"network must be a jp.traffic.Network, not {type(network).__name__}")
    iteration = METHODS[check_choice(method, "method", METHODS)]
    demand = _read_demand(network, demand)
    dtype = working_dtype((network, demand))
    options = Options.of(
        Tolerance.of(tol, 0, dtype), max_steps, history, progress, check_mesh(mesh)
    )
    return _solve(*cast((network, demand, _read_start(network, init)), dtype), iteration, options)


def _read_demand(network: Network, given: Any) -> Array:
    demand = as_array(given.toarray() if hasattr(given, "toarray") else given, "demand")
    zones = network.zones
    if demand.shape != (zones.size,) * 2:
        raise ValueError(f"demand has shape {demand.shape}, but the network has {zones.size} zones")
    enforce([nonnegative(demand, "demand")], "traffic.solve")
    if not isinstance(demand, jax.core.Tracer):
        stranded = zones[np.argwhere((np.asarray(demand) > 0) & ~network.graph.connected)]
        if stranded.size:
            (origin, destination), others = stranded[0], len(stranded) - 1
            raise ValueError(
                f"there are trips from zone {origin} to zone {destination}, but no route"
                + (f", and the same for {others} more pairs" if others else "")
            )
    # Integers and lists have no precision of their own, and follow the network.
    own_dtype = jnp.issubdtype(getattr(given, "dtype", int), jnp.floating)
    return demand if own_dtype else cast(demand, working_dtype(network))


def _read_start(network: Network, init: Any) -> Array | None:
    if init is None:
        return None
    if not isinstance(init, TrafficSolution):
        raise TypeError(f"init must be an earlier traffic solution, not {type(init).__name__}")
    shape, found = (network.zones.size, network.tail.size), np.shape(init.origin_flows)
    if found != shape:
        raise ValueError(f"init is for (zones, links) = {found}, but this network has {shape}")
    return init.origin_flows


@compiled
def _solve(
    network: Network,
    demand: Array,
    start: Array | None,
    method: InteriorPoint | PPMOM2,
    options: Options,
) -> TrafficSolution:
    graph, origins = network.graph, Origins(network.graph, options.mesh)
    problem = Assignment.of(network, demand, origins)
    fixed, start, options = frozen((problem, start, options))
    if start is not None:
        start = origins.padded(start)
        start = jnp.where(fixed.usable & (start > 0) & (start < jnp.inf), start, 0)
    valid = satisfied([*network.requirements(), nonnegative(demand, "demand")])
    outcome = drive(method, fixed, method.init(fixed, start, options), options, valid)

    point, value = outcome.report.point, outcome.report.value
    solved = outcome.status == Status.SOLVED
    (flows, least), value = differentiable(problem, point, value, solved)
    count = graph.zones.size
    return TrafficSolution(
        x=flows.sum(0),
        value=jnp.where(outcome.status == Status.PRIMAL_INFEASIBLE, jnp.inf, value),
        multipliers=jnp.where(graph.connected, least[:count, graph.zones], jnp.inf),
        origin_flows=flows[:count],
        **outcome.fields(),
    )
