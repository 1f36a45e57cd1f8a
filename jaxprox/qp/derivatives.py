"""The optimality conditions of a quadratic program, for the one derivative rule.

The rows that the solution holds count as equalities, and the others as absent. With smoothing, the
point is on the central path, and the others stay as the terms of a logarithmic barrier.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from jaxprox.core.arrays import epsilon, frozen, replace, select
from jaxprox.core.implicit import Conditions, implicit
from jaxprox.core.linear import Dense
from jaxprox.core.options import full_precision
from jaxprox.core.solution import Solution
from jaxprox.qp.interior import Setting, central_point
from jaxprox.qp.newton import NewtonSystem, Pair
from jaxprox.qp.program import Matrices, Point, Program, Sides, both_sides, net
from jaxprox.qp.scaling import Units
from jaxprox_kernels.chunks import chunked
from jaxprox_kernels.launch import one_launch

SolutionT = TypeVar("SolutionT", bound=Solution)

# By the width of the dtype in bytes: the weight of the proximal terms that make the Jacobian
# invertible, in natural units, and the accuracy to which refinement takes them out again.
_DAMPING = {4: 1e-3, 8: 1e-8}
_ACCURACY = {4: 1e-5, 8: 1e-9}
# Rounds of refinement. A system that they do not solve to the root of that accuracy is singular.
_ROUNDS = 16


class Optimality(Conditions):
    """Stationarity on the held rows.

    Attributes:
        side: 1 for a row held at its upper bound, −1 at its lower, and 0 for a free row.
        barrier: The weight of the barrier on the free rows, or None.
    """

    program: Program
    side: Array
    units: Units
    barrier: Array | None = None

    def lagrangian(self, point: Pair) -> Array:
        cost = point.x @ (self.program.matrices.curve(point.x) / 2 + self.program.q)
        return cost + point.w @ self._misses(point.x)

    def stationarity(self, point: Pair) -> Pair:
        matrices, held, (x, w) = self.program.matrices, self.side != 0, point
        curve = matrices.curve(x)
        if isinstance(matrices.P, Dense):
            curve = (curve + x @ matrices.P.entries) / 2
        gradient = curve + self.program.q + matrices.combine(self.multipliers(point))
        return Pair(gradient, jnp.where(held, self._misses(x), -w))

    def multipliers(self, point: Pair) -> Array:
        """Those of the held rows, and the barrier's forces on the others."""
        free = 0 if self.barrier is None else self.barrier * net(self._nearness(point.x))
        return jnp.where(self.side != 0, point.w, free)

    def inverse(self, point: Pair) -> Callable[[Pair], Pair]:
        stiffness = jnp.zeros_like(point.w)
        if self.barrier is not None:
            stiffness = self.barrier * jnp.sum(self._nearness(point.x) ** 2, axis=0)
        matrices = self.program.matrices
        solve = chunked(one_launch(_least_squares, matrices.small), matrices.chunk)
        return lambda rhs: solve(matrices, self.side != 0, stiffness, self.units, rhs)

    def _misses(self, x: Array) -> Array:
        rows = self.program.matrices.rows(x)
        return jnp.where(self.side != 0, rows - self.program.bound(self.side), 0)

    def _nearness(self, x: Array) -> Array:
        """The reciprocal slack of each side of a free row, and zero for any other."""
        sides = Sides.of(self.program)
        slack = sides.limit - both_sides(self.program.matrices.rows(x))
        counts = sides.inequality & (self.side == 0) & (slack > 0)
        return jnp.where(counts, 1 / jnp.where(counts, slack, 1), 0)


def differentiable(
    solution: SolutionT, program: Program, held: Array, units: Units, smoothing: Array | None
) -> SolutionT:
    """The same solution, with derivatives for its point, value and multipliers."""
    matrices, solved = program.matrices, solution.success
    found = Point(solution.x, matrices.stacked(*solution.multipliers), held)
    exact = Optimality(program, _sides(program, found), units)
    point, value = implicit(exact, Pair(found.x, found.w), solution.value, solved)
    if smoothing is not None:
        given = frozen((program, found, units, smoothing, solved))
        near, units, barrier = chunked(_smoothed, matrices.chunk)(*given)
        smooth = Optimality(program, _sides(program, near), units, barrier)
        pair = implicit(smooth, Pair(near.x, near.w * near.held), value, solved)[0]
        pair = Pair(pair.x, _forces(smooth, pair, solved))
        point = jax.tree.map(lambda a, b: frozen(a) + (b - frozen(b)), point, pair)
    return replace(solution, x=point.x, value=value, multipliers=matrices.multipliers(point.w))


def _sides(program: Program, point: Point) -> Array:
    held = point.held | (program.lower == program.upper)
    side = jnp.where(point.w < 0, jnp.int8(-1), jnp.int8(1))
    return jnp.where(held & jnp.isfinite(program.bound(side)), side, 0)


def _forces(conditions: Optimality, point: Pair, solved: Array) -> Array:
    """The multipliers on the central path, with nothing of a failed member in their derivative."""

    def guarded(leaf: Array) -> Array:
        return jnp.where(solved, leaf, 1) if eqx.is_inexact_array(leaf) else leaf

    conditions, point = jax.tree.map(guarded, (conditions, point))
    return conditions.multipliers(point)


def _smoothed(
    program: Program, solution: Point, units: Units, barrier: Array, solved: Array
) -> tuple[Point, Units, Array]:
    """The point on the central path, its units and its barrier, or the solution and no barrier."""
    setting = Setting.of(program)
    iterate, found = central_point(setting, solution, barrier, solved & (barrier > 0))
    # A row that can have no slack, such as one of two opposite inequalities, stays held.
    slack = setting.sides.limit - both_sides(program.matrices.rows(iterate.x))
    pinched = setting.sides.inequality & (jnp.abs(slack - iterate.slack) > iterate.slack / 2)
    held = jnp.any(setting.sides.equality | pinched, axis=0)
    central = Point(iterate.x, net(iterate.z), held), setting.units, barrier
    return select(found, central, (solution, units, jnp.zeros_like(barrier)))


class _Refinement(NamedTuple):
    solution: Pair
    correction: Pair
    residual: Pair
    error: Array
    rounds: Array


@eqx.filter_jit
@full_precision
def _least_squares(
    matrices: Matrices, held: Array, stiffness: Array, units: Units, rhs: Pair
) -> Pair:
    """Solve with the Jacobian of `stationarity`, by the proximal method of multipliers.

    If it is singular, this is the least-squares solution of least norm, in natural units. The part
    of `rhs` that cannot be met adds the same correction in every round, and so can be taken out.
    """
    width = rhs.x.dtype.itemsize
    proximal = epsilon(rhs.x) / _DAMPING[width] * units.gradient / units.x
    weights = held / _DAMPING[width] * units.multiplier / units.row
    system = NewtonSystem.of(matrices, proximal, weights + stiffness, units)
    wanted = Pair(rhs.x, jnp.where(held, rhs.w, 0))

    def refine(state: _Refinement) -> _Refinement:
        dx, dw = system.inverse(state.residual)
        correction = Pair(dx, jnp.where(held, dw, 0))
        x, w = jax.tree.map(jnp.add, state.solution, correction)
        rows = matrices.rows(x)
        force = matrices.curve(x) + matrices.combine(w + stiffness * rows)
        residual = Pair(wanted.x - force, jnp.where(held, wanted.w - rows, 0))
        return _Refinement(
            Pair(x, w), correction, residual, system.size(residual), state.rounds + 1
        )

    zero, scale = jax.tree.map(jnp.zeros_like, rhs), system.size(wanted)
    state = jax.lax.while_loop(
        lambda state: (state.error > _ACCURACY[width] * scale) & (state.rounds < _ROUNDS),
        refine,
        _Refinement(zero, zero, wanted, scale, jnp.int32(0)),
    )
    drift = jnp.where(state.error > _ACCURACY[width] ** 0.5 * scale, state.rounds, 0)
    x, w = jax.tree.map(lambda a, b: a - drift * b, state.solution, state.correction)
    result = Pair(x, jnp.where(held, w, -rhs.w))
    return jax.tree.map(lambda part: jnp.where(jnp.isfinite(part), part, 0), result)
