"""Proximal interior-point steps on the origin flows.

Each step is one Newton step of Mehrotra's method on a proximal subproblem centred at the current
flows. The barrier of an origin is weighted by its supply, so that all origins converge together.
"""

from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxprox.core.arrays import epsilon, select
from jaxprox.core.driver import Report
from jaxprox.core.options import Options
from jaxprox.models.traffic.network import Network
from jaxprox.models.traffic.newton import NewtonSystem
from jaxprox.models.traffic.problem import Assignment, Point, cost_and_slope, typical_cost

# A cold start puts this share of an origin's supply on each link, and this many typical costs in
# each slack. A factor of ten either way can add half as many steps again.
_START_FLOW, _START_SLACK = 0.1, 10.0
# A step goes this share of the way to the boundary.
_TO_BOUNDARY = 0.995
# The least and the most of the barrier that a step aims to keep.
_CENTRING = 1e-3, 0.9
# The barrier stays above this share of the dual residual. If it fell faster, links would empty
# before their costs were known, and take many steps to fill again.
_BARRIER_LAG = 0.03
# Gondzio's corrections, each of which costs a thirtieth of a step. Two save a fifth of the steps.
_CORRECTIONS = 2
# They pull each product of flow and slack to within this factor of the barrier.
_CENTRAL_BAND = 10.0
# An empty link's cost looks flat, so a Newton step may flood it. A step is cut, to one of these
# shares, until the error of the linearised costs is at most this many times the barrier.
_SHARES, _MODEL_ERROR = 0.7 ** np.arange(40), 3.0
# A cold start overloads some links, and a fourth or a sixteenth power of that says nothing of the
# equilibrium. Costs are linearised where they are at most this many times what was predicted.
_COST_GROWTH = 2.0
# Rounds of refinement of each Newton direction, the first solve included.
_ROUNDS = 2


class State(NamedTuple):
    """An iterate.

    Attributes:
        slacks: The multipliers of `flows ≥ 0`.
        anchor: The link flows at which the costs are linearised.
    """

    flows: Array
    potentials: Array
    slacks: Array
    anchor: Array


class _Move(NamedTuple):
    flows: Array
    potentials: Array
    slacks: Array


class _Linearised(NamedTuple):
    """The tangent of each link's cost at its anchor."""

    network: Network
    anchor: Array
    costs: Array
    slopes: Array

    def __call__(self, flows: Array) -> Array:
        return self.costs + self.slopes * (flows - self.anchor)

    def trusted(self, flows: Array, change: Array, allowed: Array) -> Array:
        """The largest share of a change after which the tangents misprice little enough."""
        shares = _SHARES.astype(flows.dtype)
        trials = flows + shares[:, None] * change
        errors = trials * jnp.abs(self.network.cost(trials) - self(trials))
        # Links that a cold start still overloads are mispriced on purpose.
        errors = jnp.where(jnp.isclose(self.anchor, flows, 1e-3, 0), errors, 0).sum(1)
        return jnp.max(jnp.where(errors <= allowed, shares, shares[-1]))

    def next_anchor(self, flows: Array) -> Array:
        """The flows, cut back where they cost far more than the tangents predict."""
        network, predicted = self.network, jnp.maximum(self(flows), self.costs)
        ceiling = _COST_GROWTH * predicted + typical_cost(self.anchor, self.costs)
        delay = ceiling - network.cost(jnp.zeros_like(flows))
        load = (delay / (network.free_flow_time * network.b)) ** (1 / network.power)
        return jnp.where(network.cost(flows) > ceiling, network.capacity * load, flows)


class InteriorPoint(eqx.Module):
    """The default method. Its number of steps hardly depends on the network or the tolerance."""

    patience = 20

    def init(self, problem: Assignment, start: Array | None, options: Options) -> State:
        """A cold start, or earlier origin flows moved towards it by as much as they are wrong."""
        network, flows = problem.network, _START_FLOW * problem.usable * problem.supply
        total = flows.sum(0)
        empty = jnp.zeros_like(total)
        anchor = _Linearised(network, total, network.cost(empty), empty).next_anchor(total)
        slacks = jnp.full_like(flows, _START_SLACK * typical_cost(total, network.cost(anchor)))
        cold = State(flows, jnp.zeros_like(problem.sinks), slacks, anchor)
        if start is None:
            return cold

        report = problem.report(start, options)
        total, least = start.sum(0), report.point.potentials
        slacks = jnp.maximum(network.cost(total) - problem.graph.rise(least), 0)
        error = report.dual_residual + jnp.max(jnp.abs(problem.shortfall(start)) / problem.supply)
        share = jnp.where(report.excess <= 1, 0, jnp.clip(error / _START_SLACK, epsilon(error), 1))
        warm = State(start, least, slacks, total)
        blend = jax.tree.map(lambda w, c: w + share * (c - w), warm, cold)
        return select(error < 1, blend, cold)

    def step(self, problem: Assignment, state: State, options: Options) -> State:
        """Predict, centre and correct, all with one factorisation."""
        (flows, potentials, slacks, anchor), usable = state, problem.usable
        model = _Linearised(problem.network, anchor, *cost_and_slope(problem.network, anchor))
        reduced = model(flows.sum(0)) - problem.graph.rise(potentials)
        divisor = jnp.where(usable, flows, 1)
        stiffness = slacks / divisor + problem.proximal_weight(anchor, model.costs)
        system = NewtonSystem.of(problem.origins, usable / stiffness, model.slopes)
        shortfall = problem.shortfall(flows)

        def direction(target: Array, rounds: int = _ROUNDS) -> _Move:
            """The Newton direction towards `flows · slacks = target`."""
            move = system.refined(target / divisor - reduced, shortfall, stiffness, rounds)
            return _Move(*move, usable * ((target - slacks * move.flows) / divisor - slacks))

        affine, barrier = direction(jnp.zeros_like(flows), rounds=1), jnp.sum(flows * slacks)
        centring = jnp.maximum(
            (_products(state, affine, _reach(state, affine)).sum() / barrier) ** 3,
            _BARRIER_LAG * jnp.sum(flows * jnp.abs(reduced - slacks)) / barrier,
        )
        weights = problem.supply / jnp.sum(usable * problem.supply)
        goal = jnp.clip(centring, *_CENTRING) * barrier * weights
        move = _corrected(state, direction, goal, goal - affine.flows * affine.slacks)

        primal, dual = _reach(state, move, _TO_BOUNDARY)
        share = model.trusted(flows.sum(0), primal * move.flows.sum(0), _MODEL_ERROR * barrier)
        flows += share * primal * move.flows
        potentials += share * dual * move.potentials
        slacks += share * dual * move.slacks
        return State(flows, potentials, slacks, model.next_anchor(flows.sum(0)))

    def report(self, problem: Assignment, state: State, options: Options) -> Report[Point]:
        """The flows, judged by true shortest routes."""
        return problem.report(state.flows, options)


def _reach(state: State, move: _Move, share: float = 1.0) -> Array:
    """How far the flows, and the slacks, can follow a direction: at most one."""
    shrinking = (
        jnp.max(jnp.where(change < 0, -change / value, 0))
        for value, change in ((state.flows, move.flows), (state.slacks, move.slacks))
    )
    return share / jnp.maximum(jnp.stack(list(shrinking)), share)


def _products(state: State, move: _Move, lengths: Array) -> Array:
    return (state.flows + lengths[0] * move.flows) * (state.slacks + lengths[1] * move.slacks)


def _corrected(
    state: State, direction: Callable[[Array], _Move], goal: Array, target: Array
) -> _Move:
    """The direction that goes furthest, of Mehrotra's and of Gondzio's corrections to it."""

    def attempt(_: int, carry: tuple[_Move, Array, Array]) -> tuple[_Move, Array, Array]:
        best, furthest, target = carry
        move = direction(target)
        reach = _reach(state, move)
        # The products that would block a somewhat longer step are the ones to correct.
        trial = _products(state, move, jnp.minimum(1.5 * reach + 0.1, 1))
        pull = jnp.clip(trial, goal / _CENTRAL_BAND, goal * _CENTRAL_BAND) - trial
        target += jnp.maximum(pull, -_CENTRAL_BAND * goal)
        return *select(reach.min() > furthest, (move, reach.min()), (best, furthest)), target

    start = _Move(*map(jnp.zeros_like, state[:3])), jnp.zeros((), goal.dtype), target
    return jax.lax.fori_loop(0, 1 + _CORRECTIONS, attempt, start)[0]
