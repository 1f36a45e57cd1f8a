"""Control flow that stays cheap under `vmap`."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from jaxprox_kernels.loops import fixed_while, strided_while

T = TypeVar("T")

# Gathered members are taken one part in this many of their batch at a time. If that is fewer
# than the second number, the batch is taken whole.
_PARTS, _LEAST_GATHERED = 16, 4
# A loop leaves its batch behind once at most one part in this many is unfinished.
_THINNED_PARTS = 8


def rarely(needed: Array, update: Callable[[T], T], value: T) -> T:
    """`update(value)` if it is needed, and otherwise `value`.

    Under `vmap`, `lax.cond` runs both branches for every member. A loop of at most one turn is
    skipped unless some member needs it. It cannot be differentiated in reverse mode.
    """

    def turn(carry: tuple[Array, T]) -> tuple[Array, T]:
        return jnp.asarray(False), update(carry[1])

    return jax.lax.while_loop(lambda carry: carry[0], turn, (needed, value))[1]


def gathered(
    needed: Array, update: Callable[..., T], value: T, *args: Any, often: bool = False
) -> T:
    """`update(needed, value, *args)` if it is needed, and otherwise `value`.

    As `rarely`, but the members of a batch that need it are gathered, and the rest do no work.
    `update` must take every traced value as an argument.

    Args:
        often: Whether most of a batch may need it. A large batch then compiles `update` twice, so
            that it can also take all its members at once.
    """

    def member(value: T, needed: Array, *args: Any) -> T:
        found = update(needed, value, *args)
        return jax.tree.map(lambda new, old: jnp.where(needed, new, old), found, value)

    def alone(value: T, needed: Array, *args: Any) -> T:
        return rarely(needed, lambda _: member(value, needed, *args), value)

    def together(batch: _Batch, first: T) -> T:
        needs = batch.map(lambda _, needed, *__: needed, first)
        total, room, values = jnp.sum(needs, dtype=jnp.int32), len(needs) // _PARTS, first

        def some(carry: tuple[Array, T]) -> tuple[Array, T]:
            chosen = jax.lax.dynamic_slice_in_dim(jnp.argsort(~needs), carry[0], room)
            return carry[0] + room, _put(carry[1], chosen, batch.map(member, first, chosen))

        small = room < _LEAST_GATHERED
        if small or often:
            at_once = total > (0 if small else room)
            values = rarely(at_once, lambda _: batch.map(member, first), values)
            total *= ~at_once
        if not small:
            values = jax.lax.while_loop(lambda c: c[0] < total, some, (jnp.int32(0), values))[1]
        return values

    return _with_batch_rule(alone, together, value, needed, *args)


def thinning_while(
    unfinished: Callable[..., Array], step: Callable[..., T], state: T, *args: Any, stride: int
) -> T:
    """`strided_while`, except that the last few members of a batch are gathered to go on alone.

    Both functions take the state and then `args`, which must hold every other traced value.
    """

    def alone(state: T, *args: Any) -> T:
        return strided_while(
            lambda s: unfinished(s, *args), lambda s: step(s, *args), state, stride
        )

    def turns(state: T, *args: Any) -> T:
        return fixed_while(lambda s: unfinished(s, *args), lambda s: step(s, *args), state, stride)

    def together(batch: _Batch, states: T) -> T:
        room = batch.size // _THINNED_PARTS
        if room < _LEAST_GATHERED:
            return batch.map(alone, states)
        states = jax.lax.while_loop(
            lambda s: jnp.sum(batch.map(unfinished, s)) > room,
            lambda s: batch.map(turns, s),
            states,
        )
        chosen = jnp.argsort(~batch.map(unfinished, states))[:room]
        return _put(states, chosen, batch.map(alone, states, chosen))

    return _with_batch_rule(alone, together, state, *args)


class _Batch(NamedTuple):
    """The arguments of a batch's members, as leaves that `arguments` puts together again."""

    size: int
    own: list[Array | None]
    shared: list[Array | None]
    arguments: Callable[[list[Array]], tuple]

    def map(self, fn: Callable[..., Any], values: Any, chosen: Array | None = None) -> Any:
        """`fn(value, *args)` for all members, or for the chosen ones."""
        own = values, self.own
        if chosen is not None:
            own = jax.tree.map(lambda leaf: leaf[chosen], own)

        def member(value: Any, own: list[Array | None]) -> Any:
            return fn(value, *self.arguments(eqx.combine(own, self.shared)))

        return jax.vmap(member)(*own)


def _put(values: T, chosen: Array, found: T) -> T:
    return jax.tree.map(lambda old, new: old.at[chosen].set(new), values, found)


def _with_batch_rule(
    alone: Callable[..., T], together: Callable[[_Batch, T], T], value: T, *args: Any
) -> T:
    """`alone(value, *args)`, which `vmap` turns into `together(batch, values)`."""
    arrays, static = eqx.partition(args, eqx.is_array)
    leaves, structure = jax.tree.flatten(arrays)
    # A vmap traces the rule later, after the caller's setting has been left.
    precision = jax.config.jax_default_matmul_precision

    def arguments(leaves: list[Array]) -> tuple:
        return eqx.combine(jax.tree.unflatten(structure, leaves), static)

    @jax.custom_batching.custom_vmap
    def call(value: T, leaves: list[Array]) -> T:
        return alone(value, *arguments(leaves))

    @call.def_vmap
    def rule(size: int, mapped: list[Any], value: T, leaves: list[Array]) -> tuple[T, Any]:
        def widened(leaf: Array, has_axis: bool) -> Array:
            return leaf if has_axis else jax.lax.broadcast(leaf, (size,))

        batch = _Batch(size, *eqx.partition(leaves, mapped[1]), arguments)
        with jax.default_matmul_precision(precision):
            values = together(batch, jax.tree.map(widened, value, mapped[0]))
        return values, jax.tree.map(lambda _: True, values)

    return call(value, leaves)
