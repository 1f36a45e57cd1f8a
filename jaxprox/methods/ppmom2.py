"""The partial proximal method of multipliers that maximises the dual (Ibaraki and Fukushima)."""

from collections.abc import Callable, Iterator
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from jaxprox.core.arrays import PyTree, max_norm, replace, select
from jaxprox.core.checks import Requirement, check_choice, nonnegative, positive
from jaxprox.core.driver import Outcome, Report
from jaxprox.core.options import Options
from jaxprox.core.schedules import bind_scalar_schedule, scheduled
from jaxprox.inner import ascent
from jaxprox.inner.active_columns import FACTORED_ORDER, serves
from jaxprox.inner.blocks import ProxBlock, SmoothBlock
from jaxprox.inner.certificates import diagnosed
from jaxprox.inner.dual import DENSE_ORDER, Dual, Sample
from jaxprox.inner.optimality import assess, settle_all, snapped
from jaxprox.inner.problem import Point, Problem, Scales
from jaxprox.inner.split import Split, slope_and_bend
from jaxprox.inner.strong_convexity import is_strongly_convex
from jaxprox.methods.base import Method
from jaxprox.methods.step_control import stiffest
from jaxprox.parallel.masks import as_mask


class _Pace(NamedTuple):
    """How γ grows, in units of the problem's own steps.

    After a maximisation of k steps it is multiplied by `usual / k`, within two limits.
    """

    first: float
    usual: float
    least: float
    most: float


# A factorisation costs the same at any γ. Iterative solvers pay for every digit of it.
_FACTORED = _Pace(first=100, usual=50, least=2, most=100)
_ITERATIVE = _Pace(first=30, usual=5, least=1.5, most=10)
_LBFGS = _Pace(first=3, usual=100, least=0.7, most=5)
# What γ is multiplied by if rounding ends a maximisation early, and if its steps run out.
_ROUNDED, _EXHAUSTED = 0.5, 0.2
_SHORTEST = 0.01
# A constant allowance falls by half in about this many steps, and its sum is finite.
_HALF_LIFE = 10
# The block of x is minimised to this share of the tolerance.
_MARGIN = 0.01
# A step that leaves more than this share of the residual prompts a look for the cause.
_SLOW = 0.5


class _Saddle(NamedTuple):
    """The blocks and the multipliers, with a subgradient of each block's nonsmooth function."""

    x: Array
    z: Array
    p: Array
    x_subgradient: Array
    z_subgradient: Array


class _State(NamedTuple):
    saddle: _Saddle
    report: Report[Point]
    dual_threshold: Array
    scales: Scales
    step_size: Array
    steps: Array
    slow: Array


class PPMOM2(Method):
    """The second partial proximal method of multipliers of Ibaraki and Fukushima.

    Each term `g(Mx)` becomes a block `z = Mx` of its own. A step maximises the smooth dual ψ of
    (3.13). At given multipliers the blocks separate, and most are one prox. For a loss of a dense
    matrix plus a sparsity penalty, a Newton step touches only the columns in use.

    Args:
        subset: The variables with the proximal term: a bool, a flat mask or a pytree prefix. The
            objective must be strongly convex in the others, or the status is `INVALID_INPUT`.
        solver: "newton" is semismooth Newton. "lbfgs" solves no linear system in the multipliers,
            and takes many more steps.
        step_size: γ, as a number or a schedule. By default it adapts, row by row.
        inexactness: ε of criterion (3.15), `‖∇ψ‖ ≤ ε/γ`, as a schedule, or as a number that is
            divided by `1 + (step/10)²`. If γ adapts, ε is relative to the length of the step.

    Example:
        >>> f = jp.SquaredL2() + jp.Equality([[1.0, 1.0]], [2.0])
        >>> jp.solve(f, jnp.zeros(2), jp.PPMOM2(False)).x.round(6).tolist()
        [1.0, 1.0]
    """

    subset: PyTree
    step_size: Any
    inexactness: Any
    solver: str = eqx.field(static=True)
    whole: bool = eqx.field(static=True)
    max_steps: ClassVar[int] = 500

    def __init__(
        self,
        subset: PyTree = True,
        *,
        solver: str = "newton",
        step_size: Any = None,
        inexactness: Any = 1.0,
    ) -> None:
        self.subset, self.whole = subset, subset is True
        self.solver = check_choice(solver, "solver", ascent.STEPS)
        self.step_size, self.inexactness = step_size, inexactness

    @property
    def patience(self) -> int:  # type: ignore[override]
        return 20 if self.step_size is None else 100

    def bind(self, problem: Problem) -> Method:
        dtype = problem.layout.dtype
        return replace(
            self,
            subset=as_mask(self.subset, problem.layout, "subset"),
            step_size=bind_scalar_schedule(self.step_size, "step_size", positive, dtype),
            inexactness=bind_scalar_schedule(self.inexactness, "inexactness", nonnegative, dtype),
        )

    def requirements(self, problem: Problem, x: Array) -> Iterator[Requirement]:
        if self.step_size is not None:
            yield positive(scheduled(self.step_size, 0), "step_size")

    def measure(self, problem: Problem, x: Array) -> Problem:
        return problem.measured(x, Split.of(problem, self.whole).curvature(x))

    def run(
        self, problem: Problem, start: Point, options: Options, valid: Array | bool = True
    ) -> Outcome[Point]:
        if not self.whole:
            valid &= is_strongly_convex(problem, start.x, ~self.subset)
        return super().run(problem, start, options, valid)

    def init(self, problem: Problem, start: Point, options: Options) -> _State:
        split, x = Split.of(problem, self.whole), start.x
        pairs, images = settle_all(problem, start), [term.map(x) for term in split.losses]
        slopes = [
            jax.grad(t.function.evaluate)(z) for t, z in zip(split.losses, images, strict=True)
        ]
        given = [start.multipliers[j] for j in split.dualised]
        # The slope of a loss is a poor multiplier far from the solution: it frees every variable.
        saddle = _Saddle(
            x=x,
            z=split.blocks.join(images + [pairs[j].z for j in split.dualised], x),
            p=split.blocks.join([0.0] * len(images) + given, x),
            x_subgradient=sum((start.multipliers[j] for j in split.kept), jnp.zeros_like(x)),
            z_subgradient=split.blocks.join(
                slopes + [pairs[j].multiplier for j in split.dualised], x
            ),
        )
        report, threshold = assess(problem, snapped(problem, start), options.tolerance)
        first = jnp.asarray(self._pace(problem, split).first, x.dtype)
        return _State(
            saddle, report, threshold, problem.scales, first, jnp.int32(0), jnp.asarray(False)
        )

    def step(self, problem: Problem, state: _State, options: Options) -> _State:
        """Steps 1 and 2 of the algorithm: maximise ψ, and move the blocks to their minimisers."""
        problem, split, old = (
            replace(problem, scales=state.scales),
            Split.of(problem, self.whole),
            state.saddle,
        )
        dual = self._dual(problem, split, state)
        start, model = dual.start(old.x_subgradient, old.z_subgradient)
        found = ascent.maximise(
            dual, start, model, self._criterion(dual, split, state), self.solver
        )
        p, force, x, z = found.sample.position
        subgradient = (
            dual.x.subgradient(force, x) if isinstance(dual.x, ProxBlock) else old.x_subgradient
        )
        saddle = _Saddle(x, z, p, subgradient, dual.z.subgradient(p, z))
        # The minimisers at multipliers that are far from the maximum are worse than none.
        exhausted = found.steps >= ascent.STEPS[self.solver]
        saddle = select(exhausted, old._replace(p=p), saddle)

        problem = problem.rescaled(saddle.x, force if split.losses else None)
        point, previous = (_point(problem, split, at) for at in (saddle, old))
        report, threshold = assess(problem, snapped(problem, point), options.tolerance)
        slow = ~(report.excess < _SLOW * state.report.excess)
        report = diagnosed(problem, report, point, previous, slow)
        pace = self._pace(problem, split)
        growth = jnp.clip(pace.usual / found.steps.astype(x.dtype), pace.least, pace.most)
        growth = jnp.where(found.accurate, growth, jnp.where(exhausted, _EXHAUSTED, _ROUNDED))
        step_size = jnp.clip(state.step_size * growth, _SHORTEST, stiffest(x))
        return _State(saddle, report, threshold, problem.scales, step_size, state.steps + 1, slow)

    def _pace(self, problem: Problem, split: Split) -> _Pace:
        if self.solver == "lbfgs":
            return _LBFGS
        if serves(split.own(problem), split.blocks):
            factored = min(split.blocks.size, problem.size) <= FACTORED_ORDER
        else:
            factored = split.blocks.size <= DENSE_ORDER
        return _FACTORED if factored else _ITERATIVE

    def _dual(self, problem: Problem, split: Split, state: _State) -> Dual:
        """ψ for a step. Where the paper has no proximal term, it has the weakest that helps."""
        (x, z, p, *_), blocks, scales = state.saddle, split.blocks, problem.scales
        longest, pieces = stiffest(x), blocks.cut(z)
        natural = [
            _loss_step(t.function.evaluate, at) for t, at in zip(split.losses, pieces, strict=False)
        ]
        weights = blocks.join(natural + [scales.steps[j] for j in split.dualised], x)
        if self.step_size is None:
            damping, step = scales.metric / state.step_size, weights * state.step_size
            smooth = blocks.join((t.function.traits.smooth for t in blocks.terms), x) > 0
            softness = weights / jnp.where(smooth, longest, state.step_size)
        else:
            length = scheduled(self.step_size, state.steps)
            damping, step, softness = (
                1 / length,
                jnp.full_like(z, length),
                jnp.full_like(z, 1 / length),
            )
        quadratic = blocks.join((t.function.traits.quadratic for t in blocks.terms), x) > 0
        z_block = ProxBlock(blocks, z, jnp.where(quadratic, longest * weights, step))
        damping = jnp.where(self.subset, damping, scales.metric / longest)
        if split.diagonal is None:
            smooth_block = SmoothBlock.of(
                problem, blocks, x, damping, _MARGIN * state.dual_threshold
            )
            dual = Dual(smooth_block, z_block, p, softness, jnp.zeros_like(x), weights)
            return dual if dual.floor is None else replace(dual, center=jnp.maximum(p, dual.floor))
        own, (slope, bend) = split.own(problem), split.diagonal_model(x)
        if not own.terms[0].function.traits.separable:
            damping = jnp.full_like(x, jnp.mean(damping))
        return Dual(ProxBlock(own, x, 1 / (bend + damping)), z_block, p, softness, slope, weights)

    def _criterion(
        self, dual: Dual, split: Split, state: _State
    ) -> Callable[[Sample, Array], Array]:
        """Criterion (3.15). Its factor `min(1, βγ)` is bounded below, and counts as part of ε."""
        allowance = scheduled(self.inexactness, state.steps)
        if not callable(self.inexactness):
            allowance /= 1 + (state.steps.astype(state.step_size.dtype) / _HALF_LIFE) ** 2
        if self.step_size is not None:
            bound = allowance / scheduled(self.step_size, state.steps)
            return lambda _, gradient: jnp.linalg.norm(gradient) <= bound

        # A smooth block makes ψ strongly concave by itself, as its proximal term does for the others.
        smooth = split.blocks.join(
            (t.function.traits.smooth for t in split.blocks.terms), dual.center
        )
        concavity = dual.softness + smooth * dual.weights
        old, damping = state.saddle, state.scales.metric / state.step_size

        def accurate(sample: Sample, gradient: Array) -> Array:
            p, _, x, z = sample.position
            moved = damping @ (x - old.x) ** 2 + jnp.sum(
                (z - old.z) ** 2 / dual.z.step + dual.softness * (p - old.p) ** 2
            )
            return jnp.sum(gradient**2 / concavity) <= allowance**2 * moved

        return accurate


def _loss_step(loss: Callable[[Array], Array], z: Array) -> Array:
    """The step size that turns the slope of a loss into a distance."""
    slope, bend = slope_and_bend(loss, z)
    pressure = max_norm(slope) / jnp.maximum(max_norm(z), 1)
    curvature = jnp.where(jnp.any(bend > 0), jnp.mean(bend), pressure)
    return 1 / jnp.where(curvature > 0, curvature, 1)


def _point(problem: Problem, split: Split, saddle: _Saddle) -> Point:
    """x with the multipliers of the problem's own terms."""
    x, total = saddle.x, saddle.x_subgradient
    pieces = split.blocks.cut(saddle.p)[len(split.losses) :]
    multipliers = dict(zip(split.dualised, pieces, strict=True)) | dict.fromkeys(split.kept, total)
    if len(split.kept) == 2:
        # The penalty bears the whole force unless the box stops x, and then bears its own slope.
        penalty, box = (problem.nonsmooth[j].function for j in split.kept)
        step = problem.scales.steps[split.kept[0]]
        free = penalty.proximal(x + step * total, step)
        share = jnp.where(box.proximal(free, step) == free, total, jax.grad(penalty.evaluate)(x))
        multipliers |= zip(split.kept, (share, total - share), strict=True)
    return Point(x, tuple(multipliers[j] for j in sorted(multipliers)))
