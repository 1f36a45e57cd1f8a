"""Solving the subproblems of other methods, and the partial proximal step above all."""

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxprox.core.driver import Outcome
from jaxprox.core.options import Options
from jaxprox.functions.base import Function
from jaxprox.inner.problem import Point, Problem
from jaxprox.methods.multipliers import Multipliers
from jaxprox.methods.proximal_bundle import ProximalBundle
from jaxprox.methods.step_control import Control

# The limit on the outer steps of a subproblem, which usually takes fewer than ten.
SUBPROBLEM_STEPS = np.int32(200)
# The share of the outer tolerance to which a subproblem is solved.
SHARE = 0.1


def inner_options(options: Options, share: ArrayLike) -> Options:
    """Those of a subproblem that is solved to a share of the outer tolerance."""
    return Options(options.tolerance.scaled(share), SUBPROBLEM_STEPS)


def minimise(
    problem: Problem, start: Point, options: Options, valid: Array | bool = True
) -> Outcome[Point]:
    """Solve a measured problem by the default method."""
    method = ProximalBundle() if problem.black_boxes else Multipliers()
    return method.bind(problem).run(problem.rescaled(start.x), start, options, valid)


def partial_step(
    problem: Problem,
    pull: Function,
    weights: Array,
    start: Point,
    options: Options,
    valid: Array | bool = True,
) -> Outcome[Point]:
    """Minimise a measured problem plus a proximal term with these weights.

    A term that is not smooth has the last multipliers of the result. The start may lack them.
    """
    pulled = problem.plus(pull, weights)
    missing = pulled.cold(start.x).multipliers[len(start.multipliers) :]
    return minimise(pulled, Point(start.x, start.multipliers + missing), options, valid)


def newton_factor(problem: Problem, pull: Function, weights: Array, x: Array) -> Array:
    """The one Cholesky factor that `partial_step` needs if both problem and pull are quadratic."""
    pulled = problem.plus(pull, weights).rescaled(x)
    method = Multipliers().bind(pulled)
    assert isinstance(method, Multipliers)
    lagrangian = method.lagrangian(pulled, pulled.cold(x), Control.first(x.dtype), jnp.int32(0))
    return lagrangian.constant_factor()
