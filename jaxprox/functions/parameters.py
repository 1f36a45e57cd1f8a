"""Checks that the entries of the catalogue share, on their parameters and on their variables."""

from typing import Any, ClassVar

import numpy as np

from jaxprox.core.arrays import PyTree
from jaxprox.core.checks import Requirement, each
from jaxprox.core.layout import Layout
from jaxprox.functions.base import Function


class Parametric(Function):
    """A function with parameters that must be scalars.

    They are checked in `bind`, so that a stack of functions can be built from stacked parameters.
    """

    scalars: ClassVar[tuple[str, ...]] = ()

    def bind(self, layout: Layout) -> Function:
        check_scalars(self, *self.scalars)
        return super().bind(layout)


def check_scalars(function: Function, *names: str) -> None:
    """Raise if one of these parameters of a function is not a scalar."""
    for name in names:
        if (shape := np.shape(getattr(function, name))) != ():
            owner = type(function).__name__
            raise ValueError(f"{owner}: {name} must be a scalar, but has shape {shape}")


def check_function(value: Any, name: str, *, convex: bool = False) -> Function:
    """An argument that must be a function, and perhaps a convex one."""
    if not isinstance(value, Function):
        raise TypeError(f"{name} must be a jaxprox function, not {type(value).__name__}")
    if convex and not value.traits.convex:
        raise ValueError(f"{name} must be convex, and {type(value).__name__} is not")
    return value


def finite(tree: PyTree, name: str) -> Requirement:
    """Require entries that are neither NaN nor infinite."""
    return each(lambda a: abs(a) < np.inf, tree, f"{name} must be finite")


def matrix_shape(layout: Layout, owner: str, *, square: bool = False) -> tuple[int, ...]:
    """The shape of variables that must be one matrix."""
    shape = layout.shapes[0]
    if len(layout.shapes) != 1 or len(shape) != 2 or (square and shape[0] != shape[1]):
        raise ValueError(
            f"{owner}: x must be one {'square ' * square}matrix, but has {layout.describe()}; "
            "SeparableSum and SliceSum apply a function to parts of x"
        )
    return shape
