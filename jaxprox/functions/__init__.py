"""The catalogue of functions and its calculus, one family a file."""

from jaxprox.functions.balls import Ball, L1Ball, LInfBall
from jaxprox.functions.cones import Halfspace, Hyperplane, Nonnegative, SecondOrderCone
from jaxprox.functions.groups import GroupL2, SparseGroup
from jaxprox.functions.losses import Hinge, Huber, Logistic, Pinball, Poisson, SquaredHinge
from jaxprox.functions.norms import L1, L2, ElasticNet, LInf, SquaredL2
from jaxprox.functions.simplices import BoxSection, CappedSimplex, Simplex

__all__ = [
    "L1",
    "L2",
    "Ball",
    "BoxSection",
    "CappedSimplex",
    "ElasticNet",
    "GroupL2",
    "Halfspace",
    "Hinge",
    "Huber",
    "Hyperplane",
    "L1Ball",
    "LInf",
    "LInfBall",
    "Logistic",
    "Nonnegative",
    "Pinball",
    "Poisson",
    "SecondOrderCone",
    "Simplex",
    "SparseGroup",
    "SquaredHinge",
    "SquaredL2",
]
