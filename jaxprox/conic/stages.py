"""One program on the JAX path: the checks of its values, and the methods in their order."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxprox.conic.active_set import ActiveSet, Guess, Whitening, suits_active_set
from jaxprox.conic.arguments import WarmStart
from jaxprox.conic.cones.base import Cone, Pair
from jaxprox.conic.interior import InteriorPoint, least_violation, stride
from jaxprox.conic.iterates import Setting
from jaxprox.conic.program import Matrices, Program, QPPoint, Sides
from jaxprox.conic.residuals import Checked, Residuals, TerminationCheck
from jaxprox.conic.scaling import Scaling
from jaxprox.conic.storage import for_jax_path
from jaxprox.core.arrays import epsilon, max_norm, replace, select
from jaxprox.core.control import gathered, thinning_while
from jaxprox.core.convexity import is_convex_operator, is_semidefinite, is_symmetric
from jaxprox.core.driver import UNDECIDED, Outcome, Report, drive
from jaxprox.core.linear import Dense
from jaxprox.core.options import Options
from jaxprox.core.solution import Status
from jaxprox_kernels.chunks import chunked
from jaxprox_kernels.reductions import summarise

# A warm start's active rows are those whose multipliers are at least this share of the largest.
_ACTIVE_SHARE = 1e-6
# A warm start may be outside a cone by this many rounding units.
_MARGIN = 8
# Steps of the active-set method between the tests that the host sees.
_ACTIVE_SET_STRIDE = 3

# An outcome, and the scaling of the method that gave it.
_Result = tuple[Outcome[Checked], Scaling]


class Attempt(NamedTuple):
    """What a solve returns on either back end, before the termination check gives it a status.

    Attributes:
        residuals: The three arrays of `Residuals`, stacked.
        stop: The status, unless the check passes. It is never `SOLVED`.
        scaling: That of the method that gave the point. Its derivatives use it too.
        history: The three arrays of `History`, stacked. They may be empty.
    """

    point: QPPoint
    value: Array
    primal_residual: Array
    dual_residual: Array
    gap: Array
    residuals: Array
    stop: Array
    steps: Array
    scaling: Scaling
    history: Array


def solve_in_stages(program: Program, start: WarmStart | None, options: Options) -> Attempt:
    """The twin of the compiled solver. A batch that shares its matrices prepares them once."""
    program = replace(program, matrices=for_jax_path(program.matrices))
    return chunked(_attempt, 1)(program, start, options)


def _attempt(program: Program, start: WarmStart | None, options: Options) -> Attempt:
    program, row_norms, valid = _validated(program)
    check = TerminationCheck.of(program, options.tolerance, row_norms)
    outcome, scaling = _run_methods(check, start, options, valid)
    rows = Residuals(*(part[0] for part in outcome.report.point.residuals))
    far = rows.bound > epsilon(rows.bound) ** 0.5 * rows.magnitude
    suspect = (outcome.status == Status.STALLED) & far & (rows.ratio(options.tolerance) > 1)
    search = program, scaling, options.max_steps
    report, status, steps, history = gathered(suspect, _seek_infeasibility, outcome, *search)
    point, gap, residuals = report.point
    figures = report.value, report.primal_residual, report.dual_residual, gap
    stop = jnp.where(status == Status.SOLVED, jnp.int32(Status.STALLED), status)
    past = jnp.stack(jax.tree.leaves(history)) if options.history else jnp.zeros((3, 0), gap.dtype)
    return Attempt(point, *figures, jnp.stack(residuals), stop, steps, scaling, past)


def _validated(program: Program) -> tuple[Program, Array, Array]:
    """The program with a symmetric P, the norms of its rows, and whether its numbers are valid."""
    lower, upper, matrices = program.lower, program.upper, program.matrices
    row_norms = jnp.sqrt(matrices.pooled(matrices.row_squares(jnp.ones_like(program.q))))
    ordered = (lower <= upper) & (lower < jnp.inf) & (upper > -jnp.inf)
    disorder, *sizes = summarise([(~ordered).astype(lower.dtype), abs(program.q), row_norms])
    valid = (disorder == 0) & (jnp.maximum(*sizes) < jnp.inf)
    if isinstance(matrices.P, Dense):
        P = matrices.P.entries
        valid &= is_symmetric(P)
        program = replace(program, matrices=replace(matrices, P=Dense((P + P.T) / 2)))
    return replace(program, limits=(lower, upper)), row_norms, valid


def _run_methods(
    check: TerminationCheck, start: WarmStart | None, options: Options, valid: Array
) -> _Result:
    """The active-set method where that suits, and the interior-point method for what it leaves."""
    program = check.program
    warm = None if start is None else _warm_report(check, start)
    if program.matrices.cones or not suits_active_set(program.matrices):
        return _follow_path(check, None, warm, options, valid)
    whitening = Whitening.of(program.matrices)
    first = _guess_active_set(ActiveSet.of(check, whitening), warm, options)
    done = valid & whitening.definite & (first.status == Status.SOLVED)
    return gathered(
        ~done, _go_on, (first, whitening.scaling), check, warm, options, valid, often=True
    )


def _go_on(
    needed: Array,
    earlier: _Result,
    check: TerminationCheck,
    warm: Report[Checked] | None,
    options: Options,
    valid: Array,
) -> _Result:
    """The interior-point method, with the steps that the active-set method has left."""
    first = earlier[0]
    rest = replace(options, max_steps=options.max_steps - first.steps)
    second, scaling = _follow_path(check, first.report, warm, rest, valid & needed)
    history = jax.tree.map(lambda a, b: _join(a, b, first.steps), first.history, second.history)
    return second._replace(steps=first.steps + second.steps, history=history), scaling


def _follow_path(
    check: TerminationCheck,
    earlier: Report[Checked] | None,
    warm: Report[Checked] | None,
    options: Options,
    valid: Array,
) -> _Result:
    """The interior-point method. If it stalls, it gives the best point that is known."""
    known = earlier or warm or check.report_origin()
    # The path may begin far behind a known point, and must not be taken to stall for that.
    first = known._replace(ratio=jnp.where(known.ratio <= 1, known.ratio, jnp.inf))
    method, setting = InteriorPoint(check), Setting.of(check.program)
    state = method.init(setting, first, None if warm is None else warm.point.point)
    valid &= _is_convex(check.program.matrices)
    outcome = drive(method, setting, state, options, valid, stride=stride(setting))
    behind = (outcome.status == Status.STALLED) & (known.ratio < outcome.report.ratio)
    return outcome._replace(report=select(behind, known, outcome.report)), setting.scaling


def _seek_infeasibility(
    needed: Array, outcome: Outcome[Checked], program: Program, scaling: Scaling, max_steps: Array
) -> Outcome[Checked]:
    """After a stall far from feasibility, a certificate may yet exist."""
    setting = Setting(program, Sides.of(program), scaling)
    (w, _, proved), steps = least_violation(setting, needed * (max_steps - outcome.steps))
    checked = outcome.report.point
    point = checked.point._replace(w=jnp.where(proved, w, checked.point.w))
    report = outcome.report._replace(point=checked._replace(point=point))
    status = jnp.where(proved, jnp.int32(Status.PRIMAL_INFEASIBLE), outcome.status)
    return outcome._replace(report=report, status=status, steps=outcome.steps + steps)


class _GuessSteps(NamedTuple):
    """The active-set method for `drive`."""

    warm: Report[Checked] | None
    patience: int = 2**30

    def step(self, active_set: ActiveSet, guess: Guess, options: Options) -> Guess:
        return active_set.step(guess)

    def report(self, active_set: ActiveSet, guess: Guess, options: Options) -> Report[Checked]:
        """Only the last point may pass, as in a solve that nobody watches."""
        report = active_set.report(guess)
        if self.warm is not None:
            report = select(self.warm.ratio <= 1, self.warm, report)
        last = guess.ended | (guess.steps >= options.max_steps)
        stop = jnp.where(guess.ended, jnp.int32(Status.STALLED), report.stop)
        return report._replace(ratio=jnp.where(last, report.ratio, jnp.inf), stop=stop)


def _guess_active_set(
    active_set: ActiveSet, warm: Report[Checked] | None, options: Options
) -> Outcome[Checked]:
    """The active-set method. Any status but `SOLVED` means only that it did not succeed."""
    method, guess = _GuessSteps(warm), active_set.start(None if warm is None else warm.point.point)
    if warm is not None:
        guess = guess._replace(ended=guess.ended | (warm.ratio <= 1))
    if options.history or options.progress:
        outcome = drive(method, active_set, guess, options)
        return outcome._replace(report=_undecided(outcome.report))

    # Checking a point costs more than a step. With nobody watching, only the last one is checked.
    last = thinning_while(
        lambda guess, _, max_steps: ~guess.ended & (guess.steps < max_steps),
        lambda guess, active_set, _: active_set.step(guess),
        guess,
        active_set,
        options.max_steps,
        stride=_ACTIVE_SET_STRIDE,
    )
    report = _undecided(method.report(active_set, last, options))
    status = jnp.where(report.ratio <= 1, jnp.int32(Status.SOLVED), jnp.int32(Status.STALLED))
    return Outcome(report, status, last.steps, None)


def _undecided(report: Report[Checked]) -> Report[Checked]:
    return report._replace(stop=jnp.int32(UNDECIDED))


def _join(first: Array, second: Array, steps: Array) -> Array:
    """One history, with another from the entry `steps` on."""
    return jnp.where(jnp.arange(first.size) < steps, first, jnp.roll(second, steps))


def _is_convex(matrices: Matrices) -> Array | bool:
    if isinstance(matrices.P, Dense):
        return is_semidefinite(matrices.P.entries)
    ones = jnp.ones(matrices.variables, matrices.dtype)
    return matrices.P is None or is_convex_operator(matrices.P, ones)


def _lie_in_cones(matrices: Matrices, point: Pair) -> Array | bool:
    """Whether a slack and its multipliers do, up to their rounding."""
    if not (cones := matrices.cones):
        return True

    def moved(cone: Cone, v: Array) -> Array:
        margin = _MARGIN * matrices.rounding * jnp.linalg.norm(v) + jnp.finfo(v.dtype).tiny ** 0.5
        return v + margin * cone.centre(v)

    return cones.contain(Pair(*(cones.map(moved, v) for v in point)))


def _warm_report(check: TerminationCheck, start: WarmStart) -> Report[Checked]:
    """The report of a warm start, or of the origin if the start is a certificate or NaN."""
    program = check.program
    w = program.matrices.stacked(start.y, start.z, start.z_box)
    usable, slack = start.usable, w[:0]
    if start.slack is not None:
        usable &= _lie_in_cones(program.matrices, Pair(start.slack, program.matrices.curved(w)))
        slack = jnp.where(usable, start.slack, 0)
    x, w = jnp.where(usable, start.x, 0), program.admissible(jnp.where(usable, w, 0))
    # The bounds may have moved since, so the multipliers alone must say which rows were active.
    sizes = jnp.abs(w) * check.row_norms
    report = check.report(QPPoint(x, w, sizes > _ACTIVE_SHARE * max_norm(sizes), slack))
    slack = jnp.abs(program.bound(w) - program.matrices.C_times(x)) / check.row_norms
    active = sizes / check.cost_norm > slack / jnp.maximum(max_norm(x), 1)
    point = report.point.point
    point = point._replace(active=jnp.where(report.ratio <= 1, active, point.active))
    return report._replace(point=report.point._replace(point=point))
