"""Traffic equilibrium on road networks, differentiable in demand, capacities and tolls."""

from jaxprox.models.traffic.entry import TrafficSolution, solve
from jaxprox.models.traffic.network import Network

__all__ = ["Network", "TrafficSolution", "solve"]
