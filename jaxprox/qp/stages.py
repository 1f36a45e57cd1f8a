"""One program from start to finish: the checks of its values, and the methods in their order."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from jaxprox.core.arrays import max_norm, replace, select
from jaxprox.core.convexity import is_convex_operator, is_semidefinite, is_symmetric
from jaxprox.core.driver import UNDECIDED, Outcome, Report, drive
from jaxprox.core.linear import Dense
from jaxprox.core.options import Options
from jaxprox.core.solution import Status
from jaxprox.qp.arguments import WarmStart
from jaxprox.qp.interior import InteriorPoint, Setting
from jaxprox.qp.pivoting import Basis, Coupling, Pivoting, pivots_per_step, suits_pivoting
from jaxprox.qp.program import Matrices, Point, Program
from jaxprox.qp.residuals import Judge, Measured, Sizes
from jaxprox.qp.scaling import Units
from jaxprox_kernels.launch import one_launch
from jaxprox_kernels.reductions import summarise

# A warm start is taken to have held the rows whose force is at least this share of the largest.
_HELD_SHARE = 1e-6


class Prepared(NamedTuple):
    """The work on the matrices alone, which a batch that shares them does once.

    Attributes:
        valid: False for NaN, or a P that is found asymmetric or indefinite.
    """

    matrices: Matrices
    sizes: Sizes
    valid: Array
    coupling: Coupling | None


class _Beginning(NamedTuple):
    """All that comes before the interior-point method, and often is all that is needed."""

    cost_norm: Array
    valid: Array
    warm: Report[Measured] | None
    pivoted: Outcome[Measured] | None


def solve_program(
    program: Program, options: Options, start: WarmStart | None = None
) -> Outcome[Measured]:
    """Solve one program, without derivatives. Its arrays may be traced, and must be frozen."""
    return solve_prepared(prepare(program.matrices), program, start, options)[0]


@eqx.filter_jit
def prepare(matrices: Matrices) -> Prepared:
    """Check the matrices, and factor them if that serves."""
    return one_launch(_prepare, matrices.dense)(matrices)


def _prepare(matrices: Matrices) -> Prepared:
    ones = jnp.ones(matrices.variables, matrices.dtype)
    row_norms = jnp.sqrt(matrices.row_squares(ones))
    valid = summarise([row_norms])[0] < jnp.inf
    if isinstance(matrices.P, Dense):
        P = matrices.P.entries
        valid &= is_symmetric(P)
        matrices = replace(matrices, P=Dense((P + P.T) / 2))
    elif matrices.P is not None:
        valid &= is_convex_operator(matrices.P, ones)
    coupling = Coupling.of(matrices) if suits_pivoting(matrices) else None
    return Prepared(matrices, Sizes.of(matrices, row_norms), valid, coupling)


def solve_prepared(
    prepared: Prepared, program: Program, start: WarmStart | None, options: Options
) -> tuple[Outcome[Measured], Units]:
    """Pivot where that suits, and run the interior-point method unless the program is solved.

    Returns:
        The outcome, and the units of the method that gave it.
    """
    program = replace(program, matrices=prepared.matrices)
    begin = one_launch(_begin, prepared.matrices.dense)
    cost_norm, valid, warm, first = begin(prepared, program, start, options)
    judge = Judge(program, options.tolerance, prepared.sizes, cost_norm)
    if prepared.coupling is None or first is None:
        return _follow_path(judge, None, warm, options, valid)
    units = prepared.coupling.units

    def go_on() -> tuple[Outcome[Measured], Units]:
        rest = replace(options, max_steps=options.max_steps - first.steps)
        second, units = _follow_path(judge, first.report, warm, rest, valid)
        history = jax.tree.map(lambda a, b: _join(a, b, first.steps), first.history, second.history)
        return second._replace(steps=first.steps + second.steps, history=history), units

    return jax.lax.cond(valid & (first.status == Status.SOLVED), lambda: (first, units), go_on)


def _begin(
    prepared: Prepared, program: Program, start: WarmStart | None, options: Options
) -> _Beginning:
    judge = Judge.of(program, options.tolerance, prepared.sizes)
    warm = None if start is None else _warm_report(judge, start)
    pivoted = None if prepared.coupling is None else _pivot(judge, prepared.coupling, warm, options)
    return _Beginning(judge.cost_norm, prepared.valid & _valid_vectors(program), warm, pivoted)


def _follow_path(
    judge: Judge,
    earlier: Report[Measured] | None,
    warm: Report[Measured] | None,
    options: Options,
    valid: Array,
) -> tuple[Outcome[Measured], Units]:
    """The interior-point method. If it stalls, it gives the best point that is known."""
    P = judge.program.matrices.P
    if isinstance(P, Dense):
        valid &= is_semidefinite(P.entries)
    known = earlier or warm or judge.report_origin()
    # The path may begin far behind a known point, and must not be taken to stall for that.
    first = known._replace(excess=jnp.where(known.excess <= 1, known.excess, jnp.inf))
    method, setting = InteriorPoint(judge), Setting.of(judge.program)
    state = method.init(setting, first, None if warm is None else warm.point.point)
    outcome = one_launch(drive, judge.program.matrices.small)(
        method, setting, state, options, valid
    )
    behind = (outcome.status == Status.STALLED) & (known.excess < outcome.report.excess)
    return outcome._replace(report=select(behind, known, outcome.report)), setting.units


class _PivotSteps(NamedTuple):
    """Pivoting for `drive`: a step is a number of pivots, and the point after them is judged."""

    warm: Report[Measured] | None
    patience: int = 2**30

    def step(self, pivoting: Pivoting, basis: Basis, options: Options) -> Basis:
        return pivoting.advance(
            basis, basis.pivots + pivots_per_step(pivoting.judge.program.matrices)
        )

    def report(self, pivoting: Pivoting, basis: Basis, options: Options) -> Report[Measured]:
        report = pivoting.report(basis)
        if self.warm is not None:
            report = select(self.warm.excess <= 1, self.warm, report)
        verdict = jnp.where(basis.ended, jnp.int32(Status.STALLED), report.verdict)
        return report._replace(verdict=verdict)


def _pivot(
    judge: Judge, coupling: Coupling, warm: Report[Measured] | None, options: Options
) -> Outcome[Measured]:
    """The active-set method. Any status but `SOLVED` means only that it did not succeed."""
    pivoting = Pivoting.of(judge, coupling, None if warm is None else warm.point.point)
    method, basis = _PivotSteps(warm), pivoting.start()
    if warm is not None:
        basis = basis._replace(entering=jnp.where(warm.excess <= 1, -1, basis.entering))
    if options.history or options.progress:
        outcome = drive(method, pivoting, basis, options)
        return outcome._replace(report=_undecided(outcome.report))

    # Judging a point costs more than a step. With nobody watching, only the last one is judged.
    stride = pivots_per_step(judge.program.matrices)
    allowed = stride * jnp.minimum(options.max_steps, basis.weights.size)
    last = pivoting.advance(basis, allowed)
    report = _undecided(method.report(pivoting, last, options))
    status = jnp.where(report.excess <= 1, jnp.int32(Status.SOLVED), jnp.int32(Status.STALLED))
    return Outcome(report, status, -(-last.pivots // stride), None)


def _undecided(report: Report[Measured]) -> Report[Measured]:
    return report._replace(verdict=jnp.int32(UNDECIDED))


def _join(first: Array, second: Array, steps: Array) -> Array:
    """One history, with another from the entry `steps` on."""
    return jnp.where(jnp.arange(first.size) < steps, first, jnp.roll(second, steps))


def _valid_vectors(program: Program) -> Array:
    lower, upper = program.lower, program.upper
    ordered = (lower <= upper) & (lower < jnp.inf) & (upper > -jnp.inf)
    disorder, steepest = summarise([(~ordered).astype(lower.dtype), abs(program.q)])
    return (disorder == 0) & (steepest < jnp.inf)


def _warm_report(judge: Judge, start: WarmStart) -> Report[Measured]:
    """The report of a warm start, or of the origin if the start is a certificate or NaN."""
    program = judge.program
    w = program.matrices.stacked(start.y, start.z, start.z_box)
    usable = jnp.all(jnp.isfinite(jnp.concatenate([start.x, w]))) & (start.status <= Status.STALLED)
    x, w = jnp.where(usable, start.x, 0), program.admissible(jnp.where(usable, w, 0))
    # The bounds may have moved since, so the multipliers alone must say which rows were held.
    forces = jnp.abs(w) * judge.sizes.rows
    report = judge.report(Point(x, w, forces > _HELD_SHARE * max_norm(forces)))
    slack = jnp.abs(program.bound(w) - program.matrices.rows(x)) / judge.sizes.rows
    held = forces / judge.cost_norm > slack / jnp.maximum(max_norm(x), 1)
    point = report.point.point
    point = point._replace(held=jnp.where(report.excess <= 1, held, point.held))
    return report._replace(point=report.point._replace(point=point))
