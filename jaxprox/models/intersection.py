"""The intersection of many sets, as section 6 of Ibaraki and Fukushima states it."""

import dataclasses
from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxprox.core.arrays import replace
from jaxprox.core.layout import Layout
from jaxprox.core.linear import Map
from jaxprox.functions.base import Function, Sum, Traits
from jaxprox.functions.constraints import Box
from jaxprox.functions.parameters import check_function
from jaxprox.functions.separable import SliceSum


class Intersection(Function):
    """The set of points that lie in every one of many convex sets, which are vmapped.

    Its `prox` is the projection. To minimise a function over it, or for a status, add it to a sum
    and call `solve`: an empty intersection is `PRIMAL_INFEASIBLE`, and `mesh` spreads the sets. A
    family's multipliers are the normals of its sets, stacked. Add a single set to the sum itself.

    Args:
        families: Each is a stack of sets of one kind, whose parameters all have a leading axis with
            an entry for each set, as from `jax.vmap(jp.Ball)(radii, centers)`.

    Example:
        >>> discs = jax.vmap(jp.Ball)(jnp.array([5.0, 5.0]), jnp.array([[-3.0, 0], [3, 0]]))
        >>> jp.Intersection(discs).prox([0.0, 9.0]).round(6).tolist()[1]
        4.0
    """

    families: tuple[Function, ...]
    traits: ClassVar[Traits] = Traits(indicator=True)

    def __init__(self, *families: Function) -> None:
        if not families:
            raise ValueError("Intersection needs at least one family of sets")
        for family in families:
            check_function(family, "Intersection: each family", convex=True)
            if not family.traits.indicator:
                raise ValueError(f"Intersection: {type(family).__name__} is not a set")
            _count(family)
        self.families = families

    def bind(self, layout: Layout) -> Function:
        """Problem (6.2): each set acts on a copy of the variables that is its own."""
        stacks = (
            SliceSum(family, stacked=True) @ _Copies(count)
            for family in self.families
            if (count := _count(family)) > 0
        )
        return Sum(tuple(stacks) or (Box(),)).bind(layout)

    def evaluate(self, x: Array) -> Array:
        return self.bind(Layout.of(x)).evaluate(x)


class _Copies(Map):
    """From the variables to `count` copies of them, along a new leading axis of every array."""

    count: int = eqx.field(static=True)
    layout: Layout | None = eqx.field(static=True, default=None)

    def __call__(self, x: Array) -> Array:
        assert self.layout is not None, "this needs a bound map"
        leaves = jax.tree.leaves(self.layout.unflatten(jnp.tile(x, (self.count, 1))))
        return jnp.concatenate([leaf.ravel() for leaf in leaves])

    def bind(self, layout: Layout, name: str) -> tuple[Map, Layout]:
        # The copies keep the dtype of the flat vector, so that none is rounded.
        layout = dataclasses.replace(layout, dtypes=(layout.dtype,) * len(layout.shapes))
        shapes = tuple((self.count, *shape) for shape in layout.shapes)
        return replace(self, layout=layout), dataclasses.replace(layout, shapes=shapes)

    def row_norms(self, x: Array, scale: ArrayLike = 1.0) -> Array:
        return self(scale * jnp.ones_like(x))

    def gram_diagonal(self, x: Array, weights: Array) -> Array:
        return self.pull_back(x, weights)


def _count(family: Function) -> int:
    """The number of sets in a stack."""
    shapes = [leaf.shape for leaf in jax.tree.leaves(family) if eqx.is_array(leaf)]
    if len({shape[:1] for shape in shapes}) != 1 or shapes[0] == ():
        name = type(family).__name__
        raise ValueError(
            f"Intersection: the parameters of {name} have shapes {shapes}, but each needs one "
            f"leading axis with an entry for each set, as from jax.vmap(jp.{name})(...)"
        )
    return shapes[0][0]
