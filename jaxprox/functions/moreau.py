"""Functions that follow from another's prox: its conjugate, its envelope and a set's distance."""

from collections.abc import Iterator
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxprox.core.arrays import as_array, epsilon, frozen, max_norm
from jaxprox.core.checks import Requirement, positive
from jaxprox.core.layout import Layout
from jaxprox.core.options import full_precision
from jaxprox.functions.base import Function, Traits, Wrapper, indicator
from jaxprox.functions.euclidean import polar
from jaxprox.functions.parameters import check_function, check_scalars

# The search for a conjugate's value multiplies its step size by this, so it soon reaches any scale.
_GROWTH = 4.0
# Steps taken with derivatives after it. One gives the first derivative, and more refine the second.
_TRACED_STEPS = 3


class _Ascent(NamedTuple):
    """A proximal point iteration on `f(y) − xᵀy`, with the size of its last subgradient."""

    y: Array
    step: Array
    residual: Array


class Conjugate(Wrapper):
    """`f*(x) = sup_y xᵀy − f(y)`, for a convex f. The conjugate of a set is its support function.

    The prox is exact, by Moreau's identity. The value is found by proximal steps on f, and is
    infinite if they find no point whose subgradient is within rounding of x.

    Example:
        >>> jp.Conjugate(jp.L1(1.0)).prox([3.0, -0.5]).tolist()
        [1.0, -0.5]
        >>> round(float(jp.Conjugate(jp.Ball(2.0))([3.0, 4.0])), 6)
        10.0
    """

    def __init__(self, f: Function) -> None:
        self.function = check_function(f, "Conjugate: f", convex=True)

    @property
    def traits(self) -> Traits:
        return Traits(separable=self.function.traits.separable)

    def evaluate(self, x: Array) -> Array:
        function, slope = frozen((self.function, x))
        magnitude = 1 + max_norm(slope)
        largest = min(float(jnp.finfo(x.dtype).max) ** 0.5, 1e30) / magnitude

        def unsettled(state: _Ascent) -> Array:
            return (indicator(state.residual, magnitude) > 0) & (state.step < largest)

        def ascend(state: _Ascent) -> _Ascent:
            step = _GROWTH * state.step
            y = function.proximal(state.y + step * slope, step)
            return _Ascent(y, step, max_norm(y - state.y) / step)

        one = jnp.ones((), x.dtype)
        found = jax.lax.while_loop(
            unsettled, ascend, _Ascent(0 * slope, one / _GROWTH, one * jnp.inf)
        )
        bounded = indicator(found.residual, magnitude) == 0
        # The step is long beside the curvature of f, yet short enough to keep most digits of y.
        step = jnp.where(bounded, jnp.maximum(found.step, epsilon(x) ** -0.2), 1)

        def refine(y: Array, _: None) -> tuple[Array, None]:
            return self.function.proximal(y + step * x, step), None

        y = jax.lax.scan(refine, jnp.where(bounded, found.y, 0), length=_TRACED_STEPS)[0]
        value = jnp.sum(x * y) - self.function.evaluate(y)
        return jnp.where(bounded | jnp.isnan(found.residual), value, jnp.inf)

    def proximal(self, x: Array, c: Array) -> Array:
        def split(x: Array, c: Array) -> tuple[Array, Array]:
            y = self.function.proximal(x / c, 1 / c)
            return c * (x / c - y), y

        slope, y = split(x, c)
        # Far from the domain that difference cancels. The pair lies on the graph of ∂f, so a
        # second split, of a sum in which neither part swamps the other, gives it again cleanly.
        size = jnp.abs if self.traits.separable else max_norm
        balanced = (1 + size(slope)) / jnp.maximum(size(y), epsilon(x))
        c = jax.lax.stop_gradient(jnp.minimum(c, balanced))
        return split(slope + c * y, c)[0]


class MoreauEnvelope(Wrapper):
    """`x ↦ min_y f(y) + ‖y − x‖²/(2c)`: a smooth function below a convex f, with its minimisers.

    `jp.envelope` computes one value of it. This is the function itself, to be used as a term.

    Example:
        >>> float(jp.MoreauEnvelope(jp.L1(1.0), 1.0)([0.5, 3.0]))
        2.625
    """

    c: Array

    def __init__(self, f: Function, c: ArrayLike = 1.0) -> None:
        self.function = check_function(f, "MoreauEnvelope: f", convex=True)
        self.c = as_array(c, "MoreauEnvelope: c")

    @property
    def traits(self) -> Traits:
        return self.function.traits._replace(smooth=True, indicator=False)

    def requirements(self) -> Iterator[Requirement]:
        yield positive(self.c, "c")

    def bind(self, layout: Layout) -> Function:
        check_scalars(self, "c")
        return super().bind(layout)

    def evaluate(self, x: Array) -> Array:
        return _envelope(self, x)

    def proximal(self, x: Array, c: Array) -> Array:
        return (self.c * x + c * self.function.proximal(x, self.c + c)) / (self.c + c)


def _attained(envelope: MoreauEnvelope, x: Array) -> Array:
    y = envelope.function.proximal(x, envelope.c)
    return envelope.function.evaluate(y) + jnp.sum((y - x) ** 2) / (2 * envelope.c)


_envelope = eqx.filter_custom_jvp(_attained)


@_envelope.def_jvp
@full_precision
def _envelope_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    """The gradient is `(x − prox)/c`, so the Hessian needs only the prox's first derivative."""
    envelope, x = primals
    change = jnp.zeros((), x.dtype)
    if tangents[1] is not None:
        gradient = (x - envelope.function.proximal(x, envelope.c)) / envelope.c
        change += jnp.sum(gradient * tangents[1])
    if jax.tree.leaves(tangents[0]):
        change += eqx.filter_jvp(lambda moved: _attained(moved, x), (envelope,), tangents[:1])[1]
    return _envelope(envelope, x), change


class Distance(Wrapper):
    """The Euclidean distance to a convex set. Half its square is `MoreauEnvelope(region, 1)`.

    Example:
        >>> round(float(jp.Distance(jp.Ball(1.0))([3.0, 4.0])), 6)
        4.0
    """

    def __init__(self, region: Function) -> None:
        self.function = check_function(region, "Distance: region", convex=True)
        if not region.traits.indicator:
            raise ValueError(f"Distance: region must be a set, and {type(region).__name__} is not")

    @property
    def traits(self) -> Traits:
        return Traits()

    def evaluate(self, x: Array) -> Array:
        return polar(x - self.function.proximal(x, jnp.ones((), x.dtype)))[0]

    def proximal(self, x: Array, c: Array) -> Array:
        nearest = self.function.proximal(x, jnp.ones((), x.dtype))
        distance, direction = polar(x - nearest)
        return jnp.where(distance < c, nearest, x - c * direction)
