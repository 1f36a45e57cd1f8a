"""Settings that may change from step to step: a constant, or a function of the step's number."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxprox.core.arrays import as_scalar, cast
from jaxprox.core.checks import Requirement, enforce
from jaxprox.core.closures import Closure


def bind_schedule(setting: Any, convert: Callable[[Any], Array]) -> Array | Closure:
    """Check and convert a constant, or every value of a function such as an optax schedule."""
    if not callable(setting):
        return convert(setting)
    step = jax.ShapeDtypeStruct((), jnp.int32)
    return Closure(lambda number: jnp.asarray(convert(setting(number))), step)


def bind_scalar_schedule(
    setting: Any, name: str, require: Callable[[Any, str], Requirement], dtype: np.dtype
) -> Array | Closure | None:
    """`bind_schedule` for a single number that must meet a requirement. None stays None."""

    def convert(value: Any) -> Array:
        value = as_scalar(value, name)
        enforce([require(value, name)], "bad setting")
        return cast(value, dtype)

    return None if setting is None else bind_schedule(setting, convert)


def scheduled(setting: Array | Closure, step: Array | int) -> Array:
    """The value of a bound setting at a step, counted from zero."""
    return setting(jnp.int32(step)) if isinstance(setting, Closure) else jnp.asarray(setting)
