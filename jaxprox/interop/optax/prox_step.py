"""A proximal step after any optimiser's own."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array
from jax.typing import ArrayLike

from jaxprox.core.arrays import PyTree
from jaxprox.core.checks import nonnegative
from jaxprox.core.layout import ravel
from jaxprox.core.options import full_precision
from jaxprox.functions.base import Function, Scaled, prepare
from jaxprox.functions.groups import GroupL2
from jaxprox.functions.nonconvex import KSparse
from jaxprox.functions.norms import L2
from jaxprox.functions.separable import SeparableSum, SliceSum
from jaxprox.interop.optax.gains import check_measurable, measure_gains, momenta_of
from jaxprox.interop.optax.wrapping import (
    Optimizer,
    Schedule,
    as_schedule,
    check_optimizer,
    check_params,
    is_recipe,
    no_steps,
)


class ProximalState(NamedTuple):
    """The state of `proximal`.

    Attributes:
        steps: How many updates it has made.
        unit_momenta: The optimiser's momenta, had every gradient been one. Empty with `step_size`.
        inner_state: The optimiser's own state.
    """

    steps: Array
    unit_momenta: tuple[PyTree, ...]
    inner_state: optax.OptState


def proximal(
    optimizer: optax.GradientTransformation,
    f: Function | PyTree | Callable[[PyTree], PyTree],
    *,
    strength: ArrayLike | Schedule = 1.0,
    step_size: ArrayLike | Schedule | None = None,
) -> Optimizer:
    """Minimise `loss + strength · f`: the optimiser steps on the loss, and a prox of f follows.

    The prox uses the step size that the optimiser gave each coordinate, with its learning rate,
    schedule, momentum and scaling. So a penalty means the same with SGD and with Adam, and its
    zeros are exact. Where f ties coordinates together, as a simplex or a nuclear norm does, they
    share the harmonic mean of their step sizes. In an `optax.chain`, put this last.

    Args:
        optimizer: A whole optimiser, learning rate included.
        f: A function of the parameters, which may be a set or nonconvex. Or a pytree prefix of the
            parameters with functions for leaves, and None for no penalty. Or a callable that makes
            either from the parameters.
        strength: A factor on f, or a schedule of it.
        step_size: The prox's c, or a schedule of it, in place of the measured one. An optimiser
            whose steps cannot be measured, such as L-BFGS or Muon, raises without it.

    Example:
        >>> optimizer = jp.optax.proximal(optax.sgd(0.5), jp.L1(1.0))
        >>> params = jnp.array([2.0, 0.25])
        >>> updates, state = optimizer.update(jnp.zeros(2), optimizer.init(params), params)
        >>> optax.apply_updates(params, updates).tolist()
        [1.5, 0.0]
    """
    inner = check_optimizer(optimizer, "proximal")
    factor = as_schedule(strength, "strength", "proximal", nonnegative)
    given = (
        None if step_size is None else as_schedule(step_size, "step_size", "proximal", nonnegative)
    )

    def init(params: PyTree) -> ProximalState:
        state = inner.init(params)
        if given:
            return ProximalState(no_steps(), (), state)
        check_measurable(state)
        return ProximalState(no_steps(), jax.tree.map(jnp.zeros_like, momenta_of(state)), state)

    def update(
        updates: PyTree, state: ProximalState, params: PyTree = None, **extra: Any
    ) -> tuple[PyTree, ProximalState]:
        check_params(params, "proximal")
        x, layout = ravel(params, "params")
        spec = f(params) if is_recipe(f) else f
        function = prepare(spec if isinstance(spec, Function) else SeparableSum(spec), layout)
        moves, inner_state = inner.update(updates, state.inner_state, params, **extra)
        if given:
            c, units = jnp.full_like(x, given(state.steps)), state.unit_momenta
        else:
            gains, units = measure_gains(
                inner, updates, state.inner_state, params, state.unit_momenta, extra
            )
            c = layout.flatten(gains)
        weight = jnp.asarray(factor(state.steps), x.dtype)
        y = _step(function, weight, jnp.asarray(x), layout.flatten(moves), c)
        return layout.unflatten(y - x), ProximalState(
            optax.safe_increment(state.steps), units, inner_state
        )

    return Optimizer(init, update)


@full_precision
def _step(f: Function, weight: Array, x: Array, move: Array, c: Array) -> Array:
    """The prox of `weight · f` after a move, in the finest metric in which it has a closed form."""
    if isinstance(f, Scaled):
        return _step(f.function, weight * f.factor, x, move, c)
    if isinstance(f, SliceSum):
        return f.each_slice(lambda g, *rows: _step(g, weight, *rows), x, move, c)
    if isinstance(f, SeparableSum):
        y = x + move
        for g, part in f.pieces():
            y = part.put(y, _step(g, weight, part(x), part(move), part(c)))
        return y
    if not (f.traits.separable or isinstance(f, L2 | GroupL2 | KSparse)):
        # The move is rescaled with its step size, so that the fixed points stay the minimisers.
        moving = c > 0
        inverse = jnp.where(moving, 1 / jnp.where(moving, c, 1), 0)
        c = jnp.sum(moving, dtype=c.dtype) / jnp.where(jnp.any(moving), jnp.sum(inverse), 1)
        move = jnp.where(moving, move * inverse * c, move)
    # A schedule may start from zero, and a prox needs a positive step.
    return f.proximal(x + move, jnp.maximum(weight * c, float(jnp.finfo(x.dtype).tiny) ** 0.5))
