"""The method of multipliers with a partial proximal term. It also solves others' subproblems."""

from collections.abc import Callable, Iterator
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jax import Array

from jaxprox.core.arrays import PyTree, cast, epsilon, max_norm, replace, select
from jaxprox.core.checks import Requirement, check_choice, nonnegative, positive
from jaxprox.core.control import rarely
from jaxprox.core.driver import UNDECIDED, Report
from jaxprox.core.options import Options
from jaxprox.core.schedules import bind_scalar_schedule, scheduled
from jaxprox.core.solution import Status
from jaxprox.distances import penalties
from jaxprox.functions.base import Term
from jaxprox.functions.constraints import Box
from jaxprox.inner.augmented import newton
from jaxprox.inner.augmented.couplings import Coupling, PenaltyCoupling, sides
from jaxprox.inner.augmented.lagrangian import Augmented, Iterate
from jaxprox.inner.certificates import diagnosed
from jaxprox.inner.optimality import assess, snapped, violation
from jaxprox.inner.problem import Point, Problem, Scales
from jaxprox.methods.base import Method
from jaxprox.methods.step_control import SLOW, Control, stiffest
from jaxprox.parallel.masks import as_mask

# No subproblem is solved further than this share of the tolerance.
_MARGIN = 0.1
# Steps in a row that change nothing but rounding, after which the tolerance is out of reach.
_FROZEN_STEPS = 3


class _State(NamedTuple):
    point: Point
    report: Report[Point]
    dual_threshold: Array
    scales: Scales
    control: Control
    average: Array
    total_step: Array
    steps: Array
    slow: Array
    frozen_steps: Array


class Multipliers(Method):
    """The method of multipliers, with a proximal term on a subset of the variables.

    A step minimises `L_c(x, y) + Σ_{i∈I} (xᵢ − xᵢᵏ)²/(2c)` by semismooth Newton, where L_c is the
    augmented Lagrangian of every nonsmooth term, and then updates the multipliers y. An empty, a
    full and a partial subset I give MOM, PMOM and PPMOM1 of Ibaraki and Fukushima.

    Args:
        subset: The variables with the proximal term: a bool, a flat mask or a pytree prefix.
        penalty: From `jp.penalties`. It serves the rows with one finite bound, of each `Inequality`
            and each `Box @ A`. All else has the quadratic penalty.
        step_size: c, as a number or a schedule. By default it adapts, row by row.
        criterion: When a subproblem's gradient is small enough, given the allowance ε.
            "relative" is `ε ‖(Δx, Δy)‖/c`, "absolute" is `ε/c` as in criterion (3.5), and
            "divergence" is Kiwiel's `ε √(D(y⁺, y)/c)`, for a strongly convex objective.
        inexactness: ε, as a schedule, or as a number that is divided by `(step + 1)^1.5`.
        average: Whether to return `Σ cₖxᵏ / Σ cₖ`, which converges for every penalty.

    Example:
        >>> f = jp.Quadratic(None, [1.0, 1.0]) + jp.Inequality(lambda x: x @ x - 2)
        >>> method = jp.Multipliers(penalty=jp.penalties.Exponential())
        >>> jp.solve(f, jnp.zeros(2), method).x.round(6).tolist()
        [-1.0, -1.0]
    """

    subset: PyTree
    penalty: penalties.Penalty | None
    step_size: Any
    inexactness: Any
    criterion: str = eqx.field(static=True)
    average: bool = eqx.field(static=True)
    max_steps: ClassVar[int] = 500

    def __init__(
        self,
        subset: PyTree = True,
        penalty: penalties.Penalty | None = None,
        *,
        step_size: Any = None,
        criterion: str = "relative",
        inexactness: Any = 0.3,
        average: bool = False,
    ) -> None:
        if not isinstance(penalty, penalties.Penalty | None):
            raise TypeError(f"penalty must be an instance from jp.penalties, not {penalty!r}")
        self.subset = subset
        self.penalty = None if isinstance(penalty, penalties.Quadratic) else penalty
        self.step_size, self.inexactness, self.average = step_size, inexactness, bool(average)
        self.criterion = check_choice(
            criterion, "criterion", ("relative", "absolute", "divergence")
        )

    @property
    def patience(self) -> int:
        # With a fixed step the residuals of a linear program may rise and fall for a long time.
        return 20 if self.step_size is None else 100

    def bind(self, problem: Problem) -> Method:
        dtype = problem.layout.dtype
        return replace(
            self,
            subset=as_mask(self.subset, problem.layout, "subset"),
            penalty=cast(self.penalty, dtype),
            step_size=bind_scalar_schedule(self.step_size, "step_size", positive, dtype),
            inexactness=bind_scalar_schedule(self.inexactness, "inexactness", nonnegative, dtype),
        )

    def requirements(self, problem: Problem, x: Array) -> Iterator[Requirement]:
        if self.step_size is not None:
            yield positive(scheduled(self.step_size, 0), "step_size")
        if self.penalty is not None:
            yield from self.penalty.requirements()

    def init(self, problem: Problem, start: Point, options: Options) -> _State:
        report, threshold = assess(problem, snapped(problem, start), options.tolerance)
        # A penalty scales its multipliers, so none may start at zero.
        multipliers = list(start.multipliers)
        for j, term in enumerate(problem.nonsmooth):
            if self._penalises(term):
                side, y = sides(term.function, multipliers[j])[0], multipliers[j]
                multipliers[j] = jnp.where(
                    (side == 0) | (side * y > 0), y, side * self._unit(problem, j, start.x)
                )
        return _State(
            point=Point(start.x, tuple(multipliers)),
            report=report,
            dual_threshold=threshold,
            scales=problem.scales,
            control=Control.first(start.x.dtype),
            average=start.x,
            total_step=jnp.zeros((), start.x.dtype),
            steps=jnp.int32(0),
            slow=jnp.asarray(False),
            frozen_steps=jnp.int32(0),
        )

    def step(self, problem: Problem, state: _State, options: Options) -> _State:
        problem = replace(problem, scales=state.scales)
        if not problem.curvature_is_constant:
            scales = rarely(
                state.slow, lambda _: problem.remeasured(state.point.x).scales, state.scales
            )
            problem = replace(problem, scales=scales)
        lagrangian = self.lagrangian(problem, state.point, state.control, state.steps)
        descent = newton.minimise(lagrangian, state.point, self._criterion(lagrangian, state))
        # The multipliers of an unfinished subproblem are worse than none.
        x, multipliers = descent.iterate.point
        point = Point(x, select(descent.exhausted, state.point.multipliers, multipliers))
        return self._reviewed(lagrangian, state, point, descent, options)

    def lagrangian(
        self, problem: Problem, point: Point, control: Control, steps: Array
    ) -> Augmented:
        """The function that a step minimises."""
        couplings = tuple(
            self._coupling(problem, j, point, self._step_size(control, steps))
            for j in range(len(problem.nonsmooth))
        )
        adapts = self.step_size is None
        damping = (
            control.damping * problem.scales.metric
            if adapts
            else 1 / self._step_size(control, steps)
        )
        return Augmented(problem, couplings, point.x, self.subset * damping)

    def _step_size(self, control: Control, steps: Array) -> Array:
        return control.stiffness if self.step_size is None else scheduled(self.step_size, steps)

    def _penalises(self, term: Term) -> bool:
        return self.penalty is not None and isinstance(term.function, Box) and not term.direct

    def _unit(self, problem: Problem, j: int, x: Array) -> Array:
        """The size that the multipliers of term j can be expected to have."""
        natural = problem.scales.rows[j] * jnp.maximum(max_norm(x), 1) / problem.scales.steps[j]
        return natural if self.step_size is None else jnp.ones_like(natural)

    def _coupling(self, problem: Problem, j: int, point: Point, c: Array) -> Coupling:
        term, y, step = problem.nonsmooth[j], point.multipliers[j], problem.scales.steps[j]
        adapts = self.step_size is None
        # The line search follows the guide's kinks, so its stiffness costs no Newton steps.
        if adapts and j == problem.guide and (problem.dense or term.function.traits.separable):
            c = jnp.full_like(c, stiffest(c))
        if not self._penalises(term):
            return Coupling(
                term.function, y, jnp.minimum(c, stiffest(c)) / step if adapts else c, step
            )
        assert self.penalty is not None
        coupling = PenaltyCoupling(
            term.function, y, c, step, self.penalty, self._unit(problem, j, point.x)
        )
        if not adapts:
            return coupling
        # A barrier lets go of a slack row only as 1/c, and is flat enough there to bear a large c.
        return replace(coupling, stiffness=jnp.minimum(c, stiffest(c) / coupling.curvature) / step)

    def _criterion(self, lagrangian: Augmented, state: _State) -> Callable[[Iterate], Array]:
        """The test that ends a subproblem. Lengths are in the problem's metric if c adapts."""
        allowance = scheduled(self.inexactness, state.steps)
        if not callable(self.inexactness):
            allowance /= (state.steps + 1).astype(state.total_step.dtype) ** 1.5
        adapts, scales = self.step_size is None, lagrangian.problem.scales
        metric = scales.metric if adapts else 1

        def accurate(iterate: Iterate) -> Array:
            x, multipliers = iterate.point
            drag = jnp.sum((lagrangian.damping * (x - lagrangian.center)) ** 2 / metric)
            moved = divergence = drag
            for coupling, y in zip(lagrangian.couplings, multipliers, strict=True):
                residual = (y - coupling.multiplier) / coupling.stiffness
                moved += jnp.sum(residual**2 / (coupling.step if adapts else 1))
                divergence += coupling.divergence(y)
            c = self._step_size(state.control, state.steps)
            bound = {"relative": moved, "absolute": 1 / c**2, "divergence": divergence}[
                self.criterion
            ]
            enough = jnp.sum(iterate.gradient**2 / metric) <= allowance**2 * bound
            return enough | (max_norm(iterate.gradient) <= _MARGIN * state.dual_threshold)

        return accurate

    def _reviewed(
        self,
        lagrangian: Augmented,
        state: _State,
        point: Point,
        descent: newton.Descent,
        options: Options,
    ) -> _State:
        """The state after a step: its report, and the step sizes for the next one."""
        x, move = point.x, point.x - state.point.x
        problem = lagrangian.problem.rescaled(x, descent.iterate.smooth_gradient)
        metric, c = problem.scales.metric, self._step_size(state.control, state.steps)
        total_step = state.total_step + c
        average = state.average + c / total_step * (x - state.average)
        offered = Point(average, point.multipliers) if self.average else point
        report, threshold = assess(problem, snapped(problem, offered), options.tolerance)

        floor = 10 * epsilon(x) * jnp.sqrt(metric @ x**2)
        drag = jnp.sqrt(jnp.sum((lagrangian.damping * move) ** 2 / metric))
        left = violation(problem, point)
        error = jnp.sqrt(descent.iterate.gradient**2 @ (1 / metric))
        # Rounding may end a stiff subproblem early, and a stiffer one would only end earlier.
        hard = descent.exhausted | (~descent.accurate & (error > jnp.maximum(left, 10 * floor)))
        control = state.control.after(left, drag, floor, hard, problem.dense)
        dragging = (drag > left) & (report.dual_residual > SLOW * state.report.dual_residual)
        slow = ~(report.excess < SLOW * state.report.excess) | dragging
        frozen = slow & (jnp.maximum(left, drag) <= floor) & ~hard & (not self.average)
        frozen_steps = jnp.where(frozen, state.frozen_steps + 1, 0)
        verdict = jnp.where(frozen_steps >= _FROZEN_STEPS, jnp.int32(Status.STALLED), UNDECIDED)
        report = diagnosed(problem, report._replace(verdict=verdict), point, state.point, slow)
        steps = state.steps + 1
        return _State(
            point,
            report,
            threshold,
            problem.scales,
            control,
            average,
            total_step,
            steps,
            slow,
            frozen_steps,
        )


class PPMOM1(Multipliers):
    """The first partial proximal method of multipliers of Ibaraki and Fukushima.

    It is `Multipliers` with their criterion (3.5). The objective should be strongly convex in the
    variables outside `subset`, which get no proximal term.
    """

    def __init__(self, subset: PyTree, *, step_size: Any = None, inexactness: Any = 0.3) -> None:
        super().__init__(subset, step_size=step_size, criterion="absolute", inexactness=inexactness)
