"""The proximal method of multipliers, with one interior-point step for each subproblem.

Each step is Mehrotra's predictor and corrector for the subproblem that is centred at the current
iterate. The proximal terms keep its linear system definite whatever the ranks of P and A, and they
vanish from the residuals, so they do not bias the answer.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxprox.core.arrays import max_norm, select
from jaxprox.core.driver import UNDECIDED, Report
from jaxprox.core.options import Options
from jaxprox.core.solution import Status
from jaxprox.qp import certificates
from jaxprox.qp.newton import NewtonSystem
from jaxprox.qp.program import Point, Sides, both_sides, net
from jaxprox.qp.residuals import Judge, Measured, nonzero
from jaxprox.qp.scaling import Units, equilibrate

# By the width of the dtype in bytes: the weights of the proximal terms, in natural units.
_PRIMAL_WEIGHT = {4: 1e-5, 8: 1e-11}
_DUAL_WEIGHT = {4: 1e-4, 8: 1e-9}
# The weights grow by this factor when a factorisation fails.
_WEIGHT_GROWTH = 100.0
# The share of the way to the boundary that a step may go.
_BOUNDARY = 0.995
# A linear solve may leave this share of the residual that it is meant to remove.
_FORCING = 1e-3
_START = 1.0


class Setting(NamedTuple):
    """What stays the same from step to step."""

    judge: Judge
    sides: Sides
    units: Units

    @staticmethod
    def of(judge: Judge) -> "Setting":
        return Setting(judge, Sides.of(judge.program), equilibrate(judge.program))


class Iterate(NamedTuple):
    """The variables, and a multiplier and a slack for each side of a row. Also a step in those."""

    x: Array
    z: Array
    slack: Array


class State(NamedTuple):
    """An iterate, the factor by which failures have raised the proximal weights, and a report."""

    iterate: Iterate
    caution: Array
    report: Report[Measured]


class InteriorPoint:
    """The method, for `drive`."""

    patience = 25

    def init(self, setting: Setting, report: Report[Measured]) -> State:
        return State(start(setting), jnp.ones_like(report.value), report)

    def step(self, setting: Setting, state: State, options: Options) -> State:
        moved = advance(setting, state.iterate, state.caution)
        sound = jnp.isfinite(sum(jnp.sum(part) for part in moved))
        iterate = select(sound, moved, state.iterate)
        caution = jnp.where(sound, state.caution, _WEIGHT_GROWTH * state.caution)
        return State(iterate, caution, _assess(setting, iterate, state.iterate))

    def report(self, setting: Setting, state: State, options: Options) -> Report[Measured]:
        return state.report


def start(setting: Setting) -> Iterate:
    """A perfectly centred iterate."""
    sides, units = setting.sides, setting.units
    slack = jnp.maximum(sides.limit, _START * units.row)
    z = jnp.where(sides.inequality, _START**2 * units.cost / slack, 0)
    return Iterate(jnp.zeros_like(units.x), z, jnp.where(sides.inequality, slack, 0))


def advance(setting: Setting, iterate: Iterate, caution: Array) -> Iterate:
    """One predictor and corrector step."""
    program, sides, units = setting.judge.program, setting.sides, setting.units
    matrices, (x, z, slack), barrier = program.matrices, iterate, sides.inequality
    gradient = matrices.curve(x) + program.q + matrices.combine(net(z))
    violation = both_sides(matrices.rows(x)) + slack - sides.limit
    count = nonzero(jnp.sum(barrier, dtype=x.dtype))
    mean = jnp.sum(z * slack) / count

    width, divisor = x.dtype.itemsize, jnp.where(barrier, z, 1)
    proximal = caution * _PRIMAL_WEIGHT[width] * units.gradient / units.x
    softness = caution * _DUAL_WEIGHT[width] * units.row / units.multiplier
    weights = sides.present / (softness + slack / divisor)
    system = NewtonSystem.of(matrices, proximal, weights, units.gradient)
    accuracy = _FORCING * jnp.maximum(max_norm(gradient / units.gradient), mean / units.cost)

    def lengths(move: Iterate) -> tuple[Array, Array]:
        return _reach(slack, move.slack, barrier), _reach(z, move.z, barrier)

    def newton(corrects: Array, predicted: Iterate) -> Iterate:
        primal, dual = lengths(predicted)
        reached = jnp.sum((z + dual * predicted.z) * (slack + primal * predicted.slack)) / count
        target = corrects * mean * jnp.minimum(reached / nonzero(mean), 1) ** 3
        surplus = barrier * (z * slack + predicted.z * predicted.slack - target)
        dx, dz = system.solve(-gradient, surplus / divisor - violation, accuracy)
        return Iterate(dx, dz, -(surplus + slack * dz) / divisor)

    move = jax.lax.fori_loop(0, 2, newton, jax.tree.map(jnp.zeros_like, iterate))
    primal, dual = lengths(move)
    if matrices.P is not None:
        primal = dual = jnp.minimum(primal, dual)
    return Iterate(x + primal * move.x, z + dual * move.z, slack + primal * move.slack)


def _reach(values: Array, moves: Array, positive: Array) -> Array:
    """The longest step, up to one, that keeps the marked values safely positive."""
    shrinkage = jnp.max(jnp.where(positive, -moves / values, 0), initial=0)
    return _BOUNDARY / jnp.maximum(shrinkage, _BOUNDARY)


def _assess(setting: Setting, iterate: Iterate, previous: Iterate) -> Report[Measured]:
    """The report of an iterate, or of the certificate that the last step has turned out to be."""
    program, units = setting.judge.program, setting.units
    held = jnp.any(iterate.z / units.multiplier > iterate.slack / units.row, axis=0)
    report = setting.judge.report(Point(iterate.x, net(iterate.z), held))
    farkas = certificates.infeasibility(program, units, iterate.x, net(iterate.z - previous.z))
    ray = certificates.unboundedness(program, units, iterate.x - previous.x)
    infeasible = farkas.holds & (report.excess > 1)
    unbounded = ray.holds & (report.excess > 1) & ~infeasible
    point = report.point.point
    point = point._replace(
        x=jnp.where(unbounded, ray.direction, point.x),
        w=jnp.where(infeasible, farkas.direction, point.w),
    )
    verdict = jnp.where(unbounded, Status.DUAL_INFEASIBLE, UNDECIDED)
    verdict = jnp.where(infeasible, Status.PRIMAL_INFEASIBLE, verdict).astype(jnp.int32)
    return report._replace(point=report.point._replace(point=point), verdict=verdict)
