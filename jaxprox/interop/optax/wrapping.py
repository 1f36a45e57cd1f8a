"""What the transformations share: their arguments, and adding a term to the optimiser's loss."""

import functools
from collections.abc import Callable
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import optax
from jax import Array
from jax.typing import ArrayLike

from jaxprox.core.arrays import PyTree, as_scalar
from jaxprox.core.checks import Requirement, enforce
from jaxprox.core.options import full_precision

Optimizer: TypeAlias = optax.GradientTransformationExtraArgs
Schedule: TypeAlias = Callable[[Array], ArrayLike]


def check_optimizer(optimizer: Any, owner: str) -> Optimizer:
    """The wrapped optimiser, made to accept any keyword arguments."""
    if not (hasattr(optimizer, "init") and hasattr(optimizer, "update")):
        raise TypeError(
            f"{owner}: optimizer must be an optax transformation, such as optax.adam(1e-3), "
            f"not {type(optimizer).__name__}"
        )
    return optax.with_extra_args_support(optimizer)


def check_params(params: PyTree, owner: str) -> None:
    """Optax lets a caller leave the parameters out, and no transformation here can do without."""
    if params is None:
        raise ValueError(f"{owner} needs the parameters: call update(grads, state, params)")


def as_schedule(
    value: ArrayLike | Schedule, name: str, owner: str, require: Callable[..., Requirement]
) -> Schedule:
    """A function of the step count, from one or from a scalar that must meet a requirement."""
    if callable(value):
        return value
    constant = as_scalar(value, f"{owner}: {name}")
    enforce([require(constant, name)], owner)
    return lambda count: constant


def is_recipe(value: Any) -> bool:
    """Whether an argument is made by calling it on the parameters.

    A jaxprox function, or a mask shaped like an Equinox model, is callable too, but is a pytree.
    """
    return callable(value) and jax.tree_util.all_leaves([value])


def no_steps() -> Array:
    """The count of steps in a new state."""
    return jnp.zeros((), jnp.int32)


def update_with_term(
    optimizer: Optimizer,
    term: Callable[[PyTree], Array],
    grads: PyTree,
    state: optax.OptState,
    params: PyTree,
    extra: dict[str, Any],
) -> tuple[PyTree, optax.OptState]:
    """The optimiser's update, had the loss included a term. A line search sees the term too."""
    value, slope = full_precision(jax.value_and_grad(term))(params)
    extra = dict(extra)
    if "value" in extra:
        extra["value"] += value
    if "grad" in extra:
        extra["grad"] = optax.tree.add(extra["grad"], slope)
    if loss := extra.get("value_fn"):
        # Optax reads the signature to see which keyword arguments the loss takes.
        extra["value_fn"] = functools.wraps(loss)(lambda x, **rest: loss(x, **rest) + term(x))
    return optimizer.update(optax.tree.add(grads, slope), state, params, **extra)
