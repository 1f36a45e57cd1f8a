"""Measuring the step size that an optimiser gives each coordinate.

A proximal step has the right fixed points if its c is the optimiser's gain: the distance moved for
each unit of a steady gradient. For Adam that is `learning_rate / (√v̂ + ε)`. Optax does not report
it, so the optimiser is asked. Given gradients of the true magnitudes it scales them as it does the
true ones, and given the momentum that they would have built, it moves by the gain times them.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import optax
from jax import Array

from jaxprox.core.arrays import PyTree
from jaxprox.interop.optax.wrapping import Optimizer

# The field of each state that is linear in the past gradients. States are known by name, so that
# `import jaxprox` does not depend on where a release of optax keeps them.
_MOMENTUM = {
    "ScaleByAdamState": "mu",
    "ScaleByAmsgradState": "mu",
    "ScaleByBeliefState": "mu",
    "ScaleByLionState": "mu",
    "ScaleByNovogradState": "mu",
    "ScaleBySM3State": "nu",
    "TraceState": "trace",
    "EmaState": "ema",
}
# An optimiser that mixes coordinates or searches along a line has no gain for each.
_UNMEASURABLE = (
    "ScaleByLBFGSState",
    "ScaleByBacktrackingLinesearchState",
    "ScaleByZoomLinesearchState",
    "MuonState",
    "MultiStepsState",
)


def _kind(node: Any) -> str:
    return type(node).__name__


def _is_known(node: Any) -> bool:
    return _kind(node) in (*_MOMENTUM, *_UNMEASURABLE)


def momenta_of(state: optax.OptState) -> tuple[PyTree, ...]:
    """The momenta anywhere in an optimiser's state, each shaped like the parameters."""
    nodes = list(filter(_is_known, jax.tree.leaves(state, is_leaf=_is_known)))
    for node in nodes:
        if _kind(node) in _UNMEASURABLE:
            raise ValueError(
                f"proximal: an optimizer with a {_kind(node)} has no step size for each "
                "coordinate; pass step_size, or put optax.MultiSteps outside proximal"
            )
    return tuple(getattr(node, _MOMENTUM[_kind(node)]) for node in nodes)


def _with_momenta(state: optax.OptState, momenta: tuple[PyTree, ...]) -> optax.OptState:
    remaining = iter(momenta)

    def swap(node: Any) -> Any:
        return (
            node._replace(**{_MOMENTUM[_kind(node)]: next(remaining)}) if _is_known(node) else node
        )

    return jax.tree.map(swap, state, is_leaf=_is_known)


def _combine(
    operation: Callable[[Array, Array], Array], momenta: tuple[PyTree, ...], sizes: PyTree
) -> tuple[PyTree, ...]:
    """An operation on each momentum and the sizes. `optax.masked` leaves holes in a momentum."""

    def apply(size: Array, part: Any) -> Any:
        return jax.tree.map(lambda array: operation(array, size).astype(array.dtype), part)

    return tuple(jax.tree.map(apply, sizes, momentum) for momentum in momenta)


def measure_gains(
    optimizer: Optimizer,
    grads: PyTree,
    state: optax.OptState,
    params: PyTree,
    unit_momenta: tuple[PyTree, ...],
    extra: dict[str, Any],
) -> tuple[PyTree, tuple[PyTree, ...]]:
    """The gains of the update that these arguments give, and the next unit momenta.

    Args:
        unit_momenta: What `momenta_of(state)` would be, had every gradient so far been one.
    """
    sizes = jax.tree.map(lambda g: jnp.maximum(jnp.abs(g), jnp.finfo(g.dtype).tiny ** 0.5), grads)
    # Weight decay cancels between the two signs, unless it drowns the gradient in its rounding.
    weights = jax.tree.map(
        lambda x, size: jnp.where(size > 64 * jnp.finfo(x.dtype).eps * jnp.abs(x), x, 0),
        params,
        sizes,
    )

    def respond(probe: PyTree) -> tuple[PyTree, tuple[PyTree, ...]]:
        primed = _with_momenta(state, _combine(jnp.multiply, unit_momenta, probe))
        updates, after = optimizer.update(probe, primed, weights, **extra)
        return updates, momenta_of(after)

    responses = respond(sizes), respond(jax.tree.map(jnp.negative, sizes))
    moves, momenta = jax.tree.map(lambda plus, minus: (plus - minus) / 2, *responses)
    gains = jax.tree.map(lambda move, size: jnp.abs(move) / size, moves, sizes)
    return gains, _combine(jnp.divide, momenta, sizes)
