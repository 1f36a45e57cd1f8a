"""Evidence that a problem has no feasible point, or no lower bound."""

import jax
import jax.numpy as jnp
from jax import Array

from jaxprox.core.arrays import epsilon, max_norm, select
from jaxprox.core.control import rarely
from jaxprox.core.driver import Report
from jaxprox.core.solution import Status
from jaxprox.functions.base import Term
from jaxprox.inner.problem import Point, Problem, is_quadratic, total
from jaxprox.inner.relaxed import Relaxed

# The share of its own size by which a certificate may miss, by the width of the dtype in bytes.
_SLACK = {4: 1e-4, 8: 1e-8}
# How far along a ray the sets are probed: past every finite bound, with squares still finite.
_HORIZON = {4: 1e15, 8: 1e30}


def diagnosed(
    problem: Problem, report: Report[Point], point: Point, previous: Point, suspect: Array
) -> Report[Point]:
    """The report, or a certificate in its place if the iterates give one.

    Args:
        point: The iterate, before any snapping.
        previous: The one before it. The step in the multipliers tends to a certificate if no point
            is feasible, and the step in x tends to a ray if the objective is unbounded.
        suspect: Whether progress is poor enough to look.
    """

    def examine(report: Report[Point]) -> Report[Point]:
        move = jax.tree.map(jnp.subtract, point, previous)
        # The step is the better witness for flat sets, and the sum of all steps for curved ones.
        both = jax.tree.map(lambda *pair: jnp.stack(pair), move.multipliers, point.multipliers)
        infeasible, multipliers = jnp.asarray(False), point.multipliers
        if problem.nonsmooth:
            holds, normals = jax.lax.map(lambda y: _infeasibility(problem, Point(point.x, y)), both)
            infeasible = jnp.any(holds)
            multipliers = tuple(normal[jnp.argmax(holds)] for normal in normals)
        direction = move.x / max_norm(move.x)
        unbounded = _is_ray(problem, point.x, direction)
        infinity = jnp.full_like(report.value, jnp.inf)
        no_point = report._replace(
            point=Point(point.x, multipliers),
            value=infinity,
            verdict=jnp.int32(Status.PRIMAL_INFEASIBLE),
        )
        no_bound = report._replace(
            point=problem.cold(direction),
            value=-infinity,
            verdict=jnp.int32(Status.DUAL_INFEASIBLE),
        )
        return select(infeasible, no_point, select(unbounded, no_bound, report))

    return rarely(suspect & (report.excess > 1), examine, report)


def _infeasibility(problem: Problem, point: Point) -> tuple[Array, tuple[Array, ...]]:
    """Whether the multipliers rule out every point, and those multipliers with a max norm of one.

    With yⱼ normal to set j at zⱼ, convexity gives `‖x′ − x‖∞ ‖Σ Mⱼᵀyⱼ‖₁ ≥ Σ ⟨yⱼ, Mⱼx − zⱼ⟩` for any
    feasible x′. The certificate holds if that puts x′ beyond what the dtype can tell from infinity.
    """
    x, slack = point.x, _SLACK[point.x.dtype.itemsize]
    normals, gap, rounding, size = [], *(jnp.zeros((), x.dtype),) * 3
    parts = problem.nonsmooth, point.multipliers, problem.scales.steps, problem.scales.rows
    for term, y, step, rows in zip(*parts, strict=True):
        function = term.function.function if isinstance(term.function, Relaxed) else term.function
        if not function.traits.indicator:
            normals.append(jnp.zeros_like(y))
            continue
        image = term.map(x)
        z = function.proximal(image + step * y, step)
        normal = (image + step * y - z) / step
        normals.append(normal)
        gap += normal @ (image - z)
        rounding += jnp.abs(normal) @ (jnp.abs(z) + rows * max_norm(x))
        size = jnp.maximum(size, max_norm(rows * normal))
    force = sum(problem.forces(x, tuple(normals)), jnp.zeros_like(x))
    distant = gap * slack**0.5 > jnp.sum(jnp.abs(force)) * (1 + max_norm(x))
    holds = distant & (max_norm(force) <= slack * size) & (gap > 100 * epsilon(x) * rounding)
    return holds, tuple(normal / max_norm(normals) for normal in normals)


def _is_ray(problem: Problem, x: Array, direction: Array) -> Array:
    """Whether the sets hold a ray from x, along which the objective falls at a steady rate."""
    slack = _SLACK[x.dtype.itemsize]
    reach = jnp.maximum(epsilon(x) ** -0.75, 100 * max_norm(x))
    holds = jnp.asarray(True)
    for term, rows in zip(problem.nonsmooth, problem.scales.rows, strict=True):
        if term.function.traits.black_box:
            continue
        length = _HORIZON[x.dtype.itemsize] if term.map.linear else reach
        image = term.map(x + length * direction)
        outside = image - term.function.proximal(image, jnp.ones((), x.dtype))
        holds &= jnp.all(jnp.abs(outside) <= slack * length * rows)

    # A quadratic whose minimum lies beyond the reach must not pass for a linear function.
    quadratics = tuple(filter(is_quadratic, problem.smooth))
    bend = jax.jvp(jax.grad(lambda x: total(quadratics, x)), (x,), (direction,))[1] @ direction
    holds &= bend <= 10 * epsilon(x) * (problem.scales.curvature @ direction**2)

    def value(length: Array) -> Array:
        far = x + length * direction
        return sum(
            (_nearby_value(term, far) for term in problem.nonsmooth), problem.smooth_value(far)
        )

    here, middle, end = jax.lax.map(value, reach * jnp.array([0, 0.5, 1], x.dtype))
    falls = (end - middle <= 0.5 * (middle - here)) & (
        end - here < -slack * reach * jnp.minimum(problem.scales.unit, 1)
    )
    return holds & jnp.isfinite(here) & (falls | jnp.isneginf(end))


def _nearby_value(term: Term, x: Array) -> Array:
    if term.function.traits.indicator:
        return jnp.zeros((), x.dtype)
    if term.function.traits.black_box:
        return term(x)
    step = jnp.asarray(epsilon(x), x.dtype)
    return term.function.evaluate(term.function.proximal(term.map(x), step))
