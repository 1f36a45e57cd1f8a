"""The catalogue of functions and its calculus, one family a file."""

from jaxprox.functions.balls import Ball, L1Ball, LInfBall
from jaxprox.functions.barriers import LogBarrier, NegativeEntropy
from jaxprox.functions.calculus import AddQuadratic, Tilt, Translate
from jaxprox.functions.cones import Halfspace, Hyperplane, Nonnegative, SecondOrderCone
from jaxprox.functions.groups import GroupL2, SparseGroup
from jaxprox.functions.losses import Hinge, Huber, Logistic, Pinball, Poisson, SquaredHinge
from jaxprox.functions.moreau import Conjugate, Distance, MoreauEnvelope
from jaxprox.functions.nonconvex import L0, KSparse, L1Sphere, L2Sphere, LowRank, SparseSimplex
from jaxprox.functions.norms import L1, L2, ElasticNet, LInf, SquaredL2
from jaxprox.functions.ordered import Max, MonotoneCone, SortedL1, SumLargest, TotalVariation
from jaxprox.functions.polytopes import Birkhoff, Polyhedron, Transport
from jaxprox.functions.separable import SeparableSum, SliceSum
from jaxprox.functions.simplices import BoxSection, CappedSimplex, Simplex
from jaxprox.functions.spectral import LogDet, Nuclear, NuclearBall, PSDCone

__all__ = [
    "L0",
    "L1",
    "L2",
    "AddQuadratic",
    "Ball",
    "Birkhoff",
    "BoxSection",
    "CappedSimplex",
    "Conjugate",
    "Distance",
    "ElasticNet",
    "GroupL2",
    "Halfspace",
    "Hinge",
    "Huber",
    "Hyperplane",
    "KSparse",
    "L1Ball",
    "L1Sphere",
    "L2Sphere",
    "LInf",
    "LInfBall",
    "LogBarrier",
    "LogDet",
    "Logistic",
    "LowRank",
    "Max",
    "MonotoneCone",
    "MoreauEnvelope",
    "NegativeEntropy",
    "Nonnegative",
    "Nuclear",
    "NuclearBall",
    "PSDCone",
    "Pinball",
    "Poisson",
    "Polyhedron",
    "SecondOrderCone",
    "SeparableSum",
    "Simplex",
    "SliceSum",
    "SortedL1",
    "SparseGroup",
    "SparseSimplex",
    "SquaredHinge",
    "SquaredL2",
    "SumLargest",
    "Tilt",
    "TotalVariation",
    "Translate",
    "Transport",
]
