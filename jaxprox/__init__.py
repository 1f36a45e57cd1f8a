"""A batched, differentiable solver for nonsmooth and constrained convex problems in JAX."""

from jaxprox.core.solution import History, Solution, Status
from jaxprox.functions import *  # noqa: F403
from jaxprox.functions.base import Function, Traits
from jaxprox.functions.constraints import Box, Equality, Inequality
from jaxprox.functions.norms import L1
from jaxprox.functions.smooth import LeastSquares, Quadratic, Smooth
from jaxprox.interop import optax as optax
from jaxprox.parallel.devices import batched
from jaxprox.qp import *  # noqa: F403

__version__ = "0.1.0"

__all__ = [
    "L1",
    "Box",
    "Equality",
    "Function",
    "History",
    "Inequality",
    "LeastSquares",
    "Quadratic",
    "Smooth",
    "Solution",
    "Status",
    "Traits",
    "batched",
]
