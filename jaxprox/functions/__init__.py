"""The catalogue of functions and its calculus, one family a file."""

from jaxprox.functions.balls import Ball, L1Ball, LInfBall
from jaxprox.functions.barriers import LogBarrier, NegativeEntropy
from jaxprox.functions.base import Function, Traits
from jaxprox.functions.calculus import AddQuadratic, Tilt
from jaxprox.functions.cones import Halfspace, Hyperplane, Nonnegative, SecondOrderCone
from jaxprox.functions.constraints import Box, Equality, Inequality
from jaxprox.functions.exponential_cone import ExponentialCone
from jaxprox.functions.groups import GroupL2, SparseGroup
from jaxprox.functions.losses import Hinge, Huber, Logistic, Pinball, Poisson, SquaredHinge
from jaxprox.functions.moreau import Conjugate, Distance, MoreauEnvelope
from jaxprox.functions.multinomial import Multinomial
from jaxprox.functions.nonconvex import L0, KSparse, L1Sphere, L2Sphere, LowRank, SparseSimplex
from jaxprox.functions.nonsmooth import Nonsmooth
from jaxprox.functions.norms import L1, L2, ElasticNet, LInf, SquaredL2
from jaxprox.functions.ordered import Max, MonotoneCone, SortedL1, SumLargest
from jaxprox.functions.polytopes import Birkhoff, Polyhedron, Transport
from jaxprox.functions.power_cone import PowerCone
from jaxprox.functions.separable import SeparableSum, SliceSum
from jaxprox.functions.simplices import BoxSection, CappedSimplex, Simplex
from jaxprox.functions.smooth import LeastSquares, Linear, Quadratic, Smooth
from jaxprox.functions.spectral import LogDet, Nuclear, NuclearBall, PSDCone
from jaxprox.functions.translation import Translate
from jaxprox.functions.variation import TotalVariation

__all__ = [
    "L0",
    "L1",
    "L2",
    "AddQuadratic",
    "Ball",
    "Birkhoff",
    "Box",
    "BoxSection",
    "CappedSimplex",
    "Conjugate",
    "Distance",
    "ElasticNet",
    "Equality",
    "ExponentialCone",
    "Function",
    "GroupL2",
    "Halfspace",
    "Hinge",
    "Huber",
    "Hyperplane",
    "Inequality",
    "KSparse",
    "L1Ball",
    "L1Sphere",
    "L2Sphere",
    "LInf",
    "LInfBall",
    "LeastSquares",
    "Linear",
    "LogBarrier",
    "LogDet",
    "Logistic",
    "LowRank",
    "Max",
    "MonotoneCone",
    "MoreauEnvelope",
    "Multinomial",
    "NegativeEntropy",
    "Nonnegative",
    "Nonsmooth",
    "Nuclear",
    "NuclearBall",
    "PSDCone",
    "Pinball",
    "Poisson",
    "Polyhedron",
    "PowerCone",
    "Quadratic",
    "SecondOrderCone",
    "SeparableSum",
    "Simplex",
    "SliceSum",
    "Smooth",
    "SortedL1",
    "SparseGroup",
    "SparseSimplex",
    "SquaredHinge",
    "SquaredL2",
    "SumLargest",
    "Tilt",
    "TotalVariation",
    "Traits",
    "Translate",
    "Transport",
]
