"""The default step size of PPMOM2, which grows as fast as its maximisations stay easy."""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jax import Array

from jaxprox.core.arrays import epsilon, max_norm
from jaxprox.core.driver import Report
from jaxprox.inner.problem import Problem
from jaxprox.inner.separable import active_columns
from jaxprox.inner.separable.ascent import Ascent
from jaxprox.inner.separable.dual import DENSE_ORDER, Dual
from jaxprox.inner.separable.split import Split
from jaxprox.methods.step_control import stiffest


class _Rule(NamedTuple):
    """After a maximisation of k steps, γ grows by the factor `usual / k`, within two limits."""

    first: float
    usual: float
    least: float
    most: float


# A factorisation costs the same at any γ. Iterative solvers pay for every digit of it.
_FACTORED = _Rule(first=100, usual=50, least=2, most=100)
_ITERATIVE = _Rule(first=30, usual=5, least=1.5, most=10)
_LBFGS = _Rule(first=3, usual=100, least=0.7, most=5)
# The factors on γ if rounding gets in the way, and if a maximisation runs out of steps.
_BLURRED, _EXHAUSTED = 0.5, 0.2
_SHORTEST = 0.3
# A minimiser may be wrong by about this many rounding units, times γ.
_NOISE = 10


class Pace(eqx.Module):
    """γ in units of the problem's own steps, and the most that rounding is known to allow."""

    step_size: Array
    ceiling: Array
    rule: _Rule = eqx.field(static=True)

    @staticmethod
    def first(problem: Problem, split: Split, solver: str) -> "Pace":
        """The pace at the start."""
        order, dtype = min(split.blocks.size, problem.size), problem.layout.dtype
        regression = active_columns.serves(split.own(problem), split.blocks)
        factored = order <= (active_columns.FACTORED_ORDER if regression else DENSE_ORDER)
        rule = _LBFGS if solver == "lbfgs" else _FACTORED if factored else _ITERATIVE
        first = jnp.asarray(rule.first, dtype)
        return Pace(first, jnp.asarray(stiffest(first), dtype), rule)

    def after(self, found: Ascent, dual: Dual, report: Report, previous: Report) -> "Pace":
        """The pace for the next step."""
        rule, (p, force, x, _) = self.rule, found.sample.position
        growth = jnp.clip(rule.usual / found.steps.astype(x.dtype), rule.least, rule.most)
        growth = jnp.where(found.accurate, growth, jnp.where(found.exhausted, _EXHAUSTED, _BLURRED))
        noise = _NOISE * epsilon(x) * self.step_size
        blurred = (
            (report.excess >= previous.excess)
            & (report.dual_residual <= noise * max_norm(force))
            & (report.primal_residual <= noise * max_norm((dual.weights * p, x)))
        )
        ceiling = jnp.where(
            blurred, jnp.maximum(_BLURRED * self.step_size, _SHORTEST), self.ceiling
        )
        return Pace(jnp.clip(self.step_size * growth, _SHORTEST, ceiling), ceiling, rule)
