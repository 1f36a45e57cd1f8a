"""A batched, differentiable solver for nonsmooth and constrained convex problems in JAX."""

from jaxprox import distances, io
from jaxprox.core.solution import History, Solution, Status
from jaxprox.distances import bregman, penalties
from jaxprox.entry.proximal import envelope, partial_prox, solve_prox
from jaxprox.entry.solve import solve
from jaxprox.functions import *  # noqa: F403
from jaxprox.functions.base import Function, Traits, register_prox_solver
from jaxprox.functions.constraints import Box, Equality, Inequality
from jaxprox.functions.nonsmooth import Nonsmooth
from jaxprox.functions.norms import L1
from jaxprox.functions.smooth import LeastSquares, Quadratic, Smooth
from jaxprox.interop import optax as optax
from jaxprox.methods.base import Method
from jaxprox.methods.bregman_ppm import BregmanPPM
from jaxprox.methods.constraint_distribution import ConstraintDistribution
from jaxprox.methods.envelope_pvt import EnvelopePVT
from jaxprox.methods.multipliers import PPMOM1, Multipliers
from jaxprox.methods.parallel_ppm import ParallelPPM
from jaxprox.methods.ppmom2 import PPMOM2
from jaxprox.methods.variable_distribution import PVD, PVT
from jaxprox.models import traffic
from jaxprox.models.complementarity import solve_lcp, solve_ncp
from jaxprox.models.intersection import Intersection
from jaxprox.parallel import subsets
from jaxprox.parallel.devices import batched
from jaxprox.qp import *  # noqa: F403

register_prox_solver(solve_prox)

__version__ = "0.1.0"

__all__ = [
    "L1",
    "PPMOM1",
    "PPMOM2",
    "PVD",
    "PVT",
    "Box",
    "BregmanPPM",
    "ConstraintDistribution",
    "EnvelopePVT",
    "Equality",
    "Function",
    "History",
    "Inequality",
    "Intersection",
    "LeastSquares",
    "Method",
    "Multipliers",
    "Nonsmooth",
    "ParallelPPM",
    "Quadratic",
    "Smooth",
    "Solution",
    "Status",
    "Traits",
    "batched",
    "bregman",
    "distances",
    "envelope",
    "io",
    "partial_prox",
    "penalties",
    "solve",
    "solve_lcp",
    "solve_ncp",
    "subsets",
    "traffic",
]


def __getattr__(name: str) -> type:
    """`JaxProx` needs CVXPY, which is an extra, so it is imported when it is first used."""
    if name != "JaxProx":
        raise AttributeError(f"module 'jaxprox' has no attribute {name!r}")
    from jaxprox.interop.cvxpy import JaxProx

    return JaxProx
