"""One program from start to finish: the checks of its values, and the methods in their order."""

import jax
import jax.numpy as jnp
from jax import Array

from jaxprox.core.arrays import max_norm, replace
from jaxprox.core.convexity import is_convex_operator, is_semidefinite, is_symmetric
from jaxprox.core.driver import Outcome, Report, drive
from jaxprox.core.linear import Dense
from jaxprox.core.options import Options
from jaxprox.qp.arguments import Instance, WarmStart, usable
from jaxprox.qp.interior import InteriorPoint, Setting
from jaxprox.qp.program import Point, Program
from jaxprox.qp.residuals import Judge, Measured


def solve_instance(instance: Instance, options: Options) -> Outcome[Measured]:
    """Solve one program. Nothing here is differentiated."""
    program, start = instance
    matrices = program.matrices
    row_norms = jnp.sqrt(matrices.row_squares(jnp.ones_like(program.q)))
    valid = jnp.all(jnp.isfinite(row_norms)) & _valid_vectors(program)
    if isinstance(matrices.P, Dense):
        P = matrices.P.entries
        valid &= is_symmetric(P) & is_semidefinite(P)
        program = replace(program, matrices=replace(matrices, P=Dense((P + P.T) / 2)))
    elif matrices.P is not None:
        valid &= is_convex_operator(matrices.P, program.q)
    judge = Judge.of(program, options.tolerance, row_norms)
    report = judge.report_origin() if start is None else _warm_report(judge, start)
    method, setting = InteriorPoint(), Setting.of(judge)
    return drive(method, setting, method.init(setting, report), options, valid)


def _valid_vectors(program: Program) -> Array:
    lower, upper = program.lower, program.upper
    ordered = (lower <= upper) & (lower < jnp.inf) & (upper > -jnp.inf)
    return jnp.all(ordered) & jnp.all(jnp.isfinite(program.q))


def _warm_report(judge: Judge, start: WarmStart) -> Report[Measured]:
    program = judge.program
    w = jnp.concatenate([start.y, start.z, start.z_box[: program.lb.size]])
    x, w = jax.tree.map(lambda part: jnp.where(usable(start), part, 0), (start.x, w))
    w = program.admissible(w)
    slack = jnp.abs(program.bound(w) - program.matrices.rows(x)) / judge.row_norms
    held = jnp.abs(w) * judge.row_norms / judge.cost_norm > slack / jnp.maximum(max_norm(x), 1)
    return judge.report(Point(x, w, held))
