"""A branch that stays a branch under `vmap`."""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array

T = TypeVar("T")


def rarely(needed: Array, update: Callable[[T], T], value: T) -> T:
    """`update(value)` if it is needed, and otherwise `value`.

    Under `vmap`, `lax.cond` runs both branches for every member. A loop of at most one turn is
    skipped unless some member needs it. It cannot be differentiated in reverse mode.
    """

    def turn(carry: tuple[Array, T]) -> tuple[Array, T]:
        return jnp.asarray(False), update(carry[1])

    return jax.lax.while_loop(lambda carry: carry[0], turn, (needed, value))[1]
