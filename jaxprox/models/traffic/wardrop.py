"""Wardrop's conditions, through which an equilibrium is differentiated."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from jaxprox.core.implicit import Conditions
from jaxprox.models.traffic import routes
from jaxprox.models.traffic.newton import NewtonSystem
from jaxprox.models.traffic.problem import Assignment, Point, cost_and_slope, typical_cost

# Each round of the tangent solve shrinks its error by the proximal weight over a link's slope.
_ROUNDS = 6


class Wardrop(Conditions):
    """Flow is conserved, and each link in use costs the difference of its ends' potentials.

    Attributes:
        used: The links that each origin uses, and a tree of shortest routes to every other node.
            The tree is where new trips would go, so that a demand of zero has a derivative too.
        free: The nodes that those links enter. Other potentials stay at zero.
    """

    problem: Assignment
    used: Array
    free: Array

    @staticmethod
    def at(problem: Assignment, point: Point) -> "Wardrop":
        """The conditions that hold at an equilibrium whose potentials are the least costs."""
        origins, total = problem.origins, point.flows.sum(0)
        costs = jax.lax.stop_gradient(problem.network.cost(total))
        detour = (costs - problem.graph.rise(point.potentials)) / typical_cost(total, costs)
        tree = origins.map(routes.shortest_tree, jnp.asarray(origins.nodes), shared=(costs,))
        used = tree | (point.flows / problem.supply > jnp.abs(detour))
        free = jnp.zeros(point.potentials.shape, bool).at[:, problem.graph.head].max(used)
        return Wardrop(problem, used, free)

    def lagrangian(self, point: Point) -> Array:
        """Beckmann's objective, with the potentials as the multipliers of conservation."""
        flows, potentials = self._moving(point)
        value = self.problem.network.beckmann(flows.sum(0))
        return value + jnp.sum(potentials * self.problem.shortfall(flows))

    def stationarity(self, point: Point) -> Point:
        """The Lagrangian's gradient, and the identity on what is held still."""
        return self._choose(jax.grad(self.lagrangian)(point), point)

    def inverse(self, point: Point) -> Callable[[Point], Point]:
        """Origins can trade routes, so the system is singular. Proximal rounds pick a solution."""
        total = point.flows.sum(0)
        costs, slopes = cost_and_slope(self.problem.network, total)
        weights = self.used / self.problem.proximal_weight(total, costs)
        system = NewtonSystem.of(self.problem.origins, weights, slopes)

        def solve(rhs: Point) -> Point:
            move = system.refined(rhs.flows, -rhs.potentials, jnp.zeros_like(weights), _ROUNDS)
            return self._choose(move, rhs)

        return solve

    def _moving(self, point: Point) -> Point:
        return self._choose(point, jax.lax.stop_gradient(point))

    def _choose(self, moving: Point, still: Point) -> Point:
        return jax.tree.map(jnp.where, Point(self.used, self.free), moving, still)
