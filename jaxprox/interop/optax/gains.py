"""Measuring the step size that an optimiser gives each coordinate.

A proximal step has the right fixed points if its c is the optimiser's gain: the distance moved for
each unit of a steady gradient. For Adam that is `learning_rate / (√v̂ + ε)`. Optax does not report
it, so the optimiser is asked. Given gradients of the true magnitudes it scales them as it does the
true ones, and given the momentum that they would have built, it moves by the gain times them.
"""

from collections.abc import Callable
from typing import Any

import equinox as eqx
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
# States that scale a step, and add nothing to it.
_SCALING = (
    "FactoredState",
    "ScaleByAdaDeltaState",
    "ScaleByRmsState",
    "ScaleByRmsWithCountState",
    "ScaleByRssState",
    "ScaleByRStdDevState",
    "ScaleByRStdDevWithCountState",
)


def _kind(node: Any) -> str:
    return type(node).__name__


def _has_momentum(node: Any) -> bool:
    return _kind(node) in _MOMENTUM


def check_measurable(state: optax.OptState) -> None:
    """Refuse an optimiser with arrays of unknown meaning, whose gains would be silently wrong."""
    known = (*_MOMENTUM, *_SCALING)
    for path, node in jax.tree.leaves_with_path(state, is_leaf=lambda node: _kind(node) in known):
        if eqx.is_inexact_array(node) and node.ndim > 0:
            raise ValueError(
                "proximal: cannot measure the step sizes of an optimizer that keeps "
                f"state{jax.tree_util.keystr(path)}; pass step_size, or if that is a wrapper such "
                "as optax.MultiSteps, put it outside proximal"
            )


def momenta_of(state: optax.OptState) -> tuple[PyTree, ...]:
    """The momenta anywhere in an optimiser's state, each shaped like the parameters."""
    nodes = filter(_has_momentum, jax.tree.leaves(state, is_leaf=_has_momentum))
    return tuple(getattr(node, _MOMENTUM[_kind(node)]) for node in nodes)


def _with_momenta(state: optax.OptState, momenta: tuple[PyTree, ...]) -> optax.OptState:
    remaining = iter(momenta)

    def swap(node: Any) -> Any:
        if not _has_momentum(node):
            return node
        return node._replace(**{_MOMENTUM[_kind(node)]: next(remaining)})

    return jax.tree.map(swap, state, is_leaf=_has_momentum)


def _combine(
    operation: Callable[[Array, Array], Array], momenta: tuple[PyTree, ...], sizes: PyTree
) -> tuple[PyTree, ...]:
    """An operation on each momentum and the sizes. `optax.masked` leaves holes in a momentum."""

    def apply(size: Array, part: Any) -> Any:
        return jax.tree.map(lambda array: operation(array, size).astype(array.dtype), part)

    return tuple(jax.tree.map(apply, sizes, momentum) for momentum in momenta)


def _size(grad: Array) -> Array:
    """A magnitude to divide by. An optimiser may skip a gradient that is not finite, and go on."""
    least = jnp.finfo(grad.dtype).tiny ** 0.5
    return jnp.where(jnp.isfinite(grad), jnp.maximum(jnp.abs(grad), least), least).astype(
        grad.dtype
    )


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
    sizes = jax.tree.map(_size, grads)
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
