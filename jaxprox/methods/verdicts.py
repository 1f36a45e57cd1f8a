"""Reasons to withhold success from a point, whatever its residuals."""

import jax.numpy as jnp
from jax import Array

from jaxprox.core.arrays import max_norm, select
from jaxprox.core.driver import Report
from jaxprox.core.solution import Status
from jaxprox.inner.certificates import diagnosed
from jaxprox.inner.problem import Point, Problem

# A point this many times as large as the start is far away. It must also promise less than this
# share of the descent so far, if the whole way were travelled again at the slope that is left.
_FAR, _PROMISE = 1e4, 1e-3


def unless_unbounded(
    problem: Problem, report: Report[Point], previous: Array, origin: Report[Point]
) -> Report[Point]:
    """The report, with a ray in its place if the last step shows one.

    A function such as `−log x` has no ray and no lower bound, yet its gradient meets any tolerance
    far enough out. Such a point is denied success.

    Args:
        previous: The point before the last step.
        origin: The report at the start.
    """
    point, travel = report.point, report.point.x - origin.point.x
    descent = jnp.fmax(jnp.abs(origin.value - report.value), jnp.minimum(problem.scales.unit, 1))
    far = max_norm(travel) > _FAR * (1 + max_norm(origin.point.x))
    escaping = far & (report.dual_residual * jnp.sum(jnp.abs(travel)) > _PROMISE * descent)
    report = report._replace(excess=jnp.maximum(report.excess, jnp.where(escaping, 2, 0)))
    growing = jnp.linalg.norm(point.x) > 2 * jnp.linalg.norm(previous)
    return diagnosed(problem, report, point, point._replace(x=previous), growing)


def unless_infeasible(report: Report[Point], point: Point, status: Array) -> Report[Point]:
    """The report, or the certificate of a subproblem whose constraints no point meets."""
    infinity = jnp.full_like(report.value, jnp.inf)
    certificate = report._replace(
        point=point, value=infinity, excess=infinity, verdict=jnp.int32(Status.PRIMAL_INFEASIBLE)
    )
    return select(status == Status.PRIMAL_INFEASIBLE, certificate, report)
