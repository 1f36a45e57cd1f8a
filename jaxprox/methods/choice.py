"""The method that `solve` uses when none is named."""

from jaxprox.inner.problem import Problem
from jaxprox.methods.base import Method
from jaxprox.methods.multipliers import Multipliers


def default_method(problem: Problem) -> Method:
    """A sound method for the structure of a problem."""
    return Multipliers()
