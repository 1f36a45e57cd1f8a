"""File formats: quadratic programs, road networks and saved solutions."""

from jaxprox.io.files import FormatError
from jaxprox.io.program import QuadraticProgram
from jaxprox.io.qp import read_qp

__all__ = ["FormatError", "QuadraticProgram", "read_qp"]
