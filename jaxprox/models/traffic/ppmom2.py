"""Ibaraki and Fukushima's PPMOM2 for traffic assignment (their sections 3 and 7).

The link flows y are variables of their own, with a price p on `Σ x_k = y`. Each origin's network
flow problem is solved through its dual, the node potentials π_k, so that one semismooth Newton
method maximises ψ over p and π together, and every block of (3.10) and (3.11) is a scalar problem.
"""

from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from jaxprox.core.arrays import epsilon, max_norm, select
from jaxprox.core.driver import Report
from jaxprox.core.options import Options
from jaxprox.core.roots import increasing_root
from jaxprox.models.traffic.newton import NewtonSystem
from jaxprox.models.traffic.problem import Assignment, Point, cost_and_slope, typical_cost

# γ starts at one, in units of a supply and a typical cost, and grows by this factor after each
# subproblem that was solved. Faster growth changes too many routes for Newton's method at once.
_GROWTH = 3.0
# The summable ε of (3.15): its first term, and its ratio.
_FIRST_ACCURACY, _ACCURACY_RATIO = 0.1, 0.5
# A subproblem that needs more Newton steps is left as it is, and γ falls back.
_NEWTON_STEPS = 60
# A line search ends once the slope of ψ is down to this share, or after this many halvings.
_FLAT, _HALVINGS = 0.3, 50


class Primal(NamedTuple):
    """Each origin's flows x, and the link flows y."""

    flows: Array
    totals: Array


class Dual(NamedTuple):
    """The link prices p, and each origin's potentials π."""

    prices: Array
    potentials: Array


class State(NamedTuple):
    """The centre of the next subproblem, with its γ and ε."""

    primal: Primal
    dual: Dual
    step_size: Array
    accuracy: Array


class _Subproblem(NamedTuple):
    """The dual function ψ of (3.13), with a proximal weight for each kind of variable."""

    problem: Assignment
    centre: State
    primal_weights: Primal
    dual_weights: Dual

    @staticmethod
    def of(problem: Assignment, centre: State) -> "_Subproblem":
        network, prices = problem.network, jnp.abs(centre.dual.prices)
        unit, gamma = typical_cost(jnp.ones_like(prices), prices), centre.step_size
        supply, mean = problem.supply, problem.supply.mean()
        # The subset: only a cost that rises linearly has a strongly convex integral.
        linear = (network.power == 1) & (cost_and_slope(network, jnp.ones_like(prices))[1] > 0)
        primal = Primal(unit / (gamma * supply), ~linear * unit / (gamma * mean))
        dual = Dual(mean / (gamma * unit), supply / (gamma * unit))
        return _Subproblem(problem, centre, primal, dual)

    def minimiser(self, dual: Dual) -> Primal:
        """X and Y of (3.10) and (3.11)."""
        problem, (flows, totals), weights = self.problem, self.centre.primal, self.primal_weights
        gain = problem.graph.rise(dual.potentials) - dual.prices

        def marginal(y: Array) -> Array:
            return problem.network.cost(y) + weights.totals * (y - totals) - dual.prices

        empty = jnp.zeros_like(totals)
        return Primal(
            problem.usable * jnp.maximum(flows + gain / weights.flows, 0),
            jnp.where(marginal(empty) < 0, increasing_root(marginal, empty, empty + jnp.inf), 0),
        )

    def gradient(self, dual: Dual, primal: Primal) -> Dual:
        """(3.14), given the minimiser."""
        residual = Dual(primal.flows.sum(0) - primal.totals, self.problem.shortfall(primal.flows))
        parts = residual, self.dual_weights, dual, self.centre.dual
        return jax.tree.map(lambda r, weight, now, before: r - weight * (now - before), *parts)

    def newton_direction(self, primal: Primal, gradient: Dual) -> Dual:
        """The step to the maximum of ψ's quadratic model, with the flows that are zero held so."""
        curvature = cost_and_slope(self.problem.network, primal.totals)[1]
        response = jnp.where(primal.totals > 0, 1 / (curvature + self.primal_weights.totals), 0)
        slopes = 1 / (response + self.dual_weights.prices)
        weights = (primal.flows > 0) / self.primal_weights.flows
        leak = self.dual_weights.potentials[:, 0]
        system = NewtonSystem.of(self.problem.origins, weights, slopes, leak)
        force = jnp.broadcast_to(-slopes * gradient.prices, weights.shape)
        move = system.solve(force, gradient.potentials)
        return Dual(slopes * (move.flows.sum(0) + gradient.prices), move.potentials)

    def size(self, gradient: Dual) -> Array:
        """The norm of a gradient, in units of supply."""
        supply = self.problem.supply
        return max_norm((gradient.prices / supply.mean(), gradient.potentials / supply))


class _Trial(NamedTuple):
    dual: Dual
    primal: Primal
    gradient: Dual


class PPMOM2(eqx.Module):
    """Each step maximises ψ to the criterion (3.15), and then moves the centre."""

    patience = 10

    def init(self, problem: Assignment, start: Array | None, options: Options) -> State:
        """An empty network or earlier origin flows, with the prices that they cause."""
        flows = 0 * problem.usable * problem.supply if start is None else start
        prices = problem.network.cost(flows.sum(0))
        dual, one = Dual(prices, problem.origins.distances(prices)), jnp.ones((), prices.dtype)
        return State(Primal(flows, flows.sum(0)), dual, one, _FIRST_ACCURACY * one)

    def step(self, problem: Assignment, state: State, options: Options) -> State:
        """Steps 1 and 2 of the algorithm."""
        psi, gamma, rounding = (
            _Subproblem.of(problem, state),
            state.step_size,
            epsilon(state.accuracy),
        )
        # A flow is γ times a difference of potentials, so it carries their rounding γ times over.
        allowed = jnp.maximum(state.accuracy / gamma, 1e3 * rounding * gamma)

        def evaluate(dual: Dual) -> _Trial:
            primal = psi.minimiser(dual)
            return _Trial(dual, primal, psi.gradient(dual, primal))

        def unfinished(carry: tuple[_Trial, Array]) -> Array:
            trial, steps = carry
            return (steps == 0) | ((psi.size(trial.gradient) > allowed) & (steps < _NEWTON_STEPS))

        def newton(carry: tuple[_Trial, Array]) -> tuple[_Trial, Array]:
            trial, steps = carry
            direction = psi.newton_direction(trial.primal, trial.gradient)
            return _line_search(evaluate, trial, direction), steps + 1

        best, _ = jax.lax.while_loop(unfinished, newton, (evaluate(state.dual), jnp.int32(0)))
        gamma = jnp.where(psi.size(best.gradient) <= allowed, gamma * _GROWTH, gamma / _GROWTH)
        # The Newton systems have a condition number of γ².
        gamma = jnp.minimum(gamma, rounding ** (-1 / 3))
        return State(best.primal, best.dual, gamma, state.accuracy * _ACCURACY_RATIO)

    def report(self, problem: Assignment, state: State, options: Options) -> Report[Point]:
        """The flows, judged by true shortest routes."""
        return problem.report(state.primal.flows, options)


class _Bracket(NamedTuple):
    best: _Trial
    low: Array
    high: Array
    halvings: Array


def _line_search(evaluate: Callable[[Dual], _Trial], start: _Trial, direction: Dual) -> _Trial:
    """Bisect on the slope of the concave ψ. Near the maximum, its value is lost in rounding."""

    def slope(trial: _Trial) -> Array:
        prices, potentials = jax.tree.map(jnp.multiply, trial.gradient, direction)
        return prices.sum() + potentials.sum()

    first = slope(start)

    def halve(bracket: _Bracket) -> _Bracket:
        best, low, high, halvings = bracket
        length = (low + high) / 2
        trial = evaluate(jax.tree.map(lambda at, move: at + length * move, start.dual, direction))
        now = slope(trial)
        # A whole step that lands on the maximum may pass it by a hair.
        rising = now >= jnp.where(halvings == 0, -(_FLAT**4) * first, 0)
        done = rising & ((halvings == 0) | (now <= _FLAT * first))
        best, low, high = select(rising, (trial, length, high), (best, low, length))
        return _Bracket(best, low, high, jnp.where(done, _HALVINGS, halvings + 1))

    bracket = _Bracket(start, jnp.zeros_like(first), jnp.full_like(first, 2), jnp.int32(0))
    return jax.lax.while_loop(lambda bracket: bracket.halvings < _HALVINGS, halve, bracket).best
