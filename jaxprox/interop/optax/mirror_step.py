"""Mirror descent: an optimiser's step, taken on the slopes of a Bregman kernel."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array
from jax.typing import ArrayLike

from jaxprox.core.arrays import PyTree, as_scalar
from jaxprox.core.checks import Requirement, each, enforce
from jaxprox.core.roots import increasing_root
from jaxprox.distances.base import Kernel
from jaxprox.interop.optax.wrapping import Optimizer, check_optimizer, check_params


class MirrorState(NamedTuple):
    """The state of `mirror`.

    Attributes:
        slopes: The kernel's slope at each parameter. At a kink, or where a parameter has rounded
            to the end of the domain, it holds what the parameter cannot.
        inner_state: The optimiser's own state.
    """

    slopes: PyTree
    inner_state: optax.OptState


def mirror(
    optimizer: optax.GradientTransformation, kernel: Kernel, *, total: ArrayLike | None = None
) -> Optimizer:
    """Add the optimiser's update to `h′(x)` in place of x, for a Bregman kernel h.

    The parameters stay in the kernel's domain, and must start strictly inside it. A step that
    would send one to infinity, as with the Burg kernel, takes its slope half of the way instead.
    The state determines the parameters, so nothing else may change them: put this last in a chain,
    and use `optax.partition` to apply it to some of them only.

    Args:
        optimizer: A whole optimiser, learning rate included.
        kernel: A kernel from `jp.bregman`. `Entropy()` gives multiplicative updates, and
            `ElasticNet(weight)` keeps parameters exactly zero until their gradients add up.
        total: If given, each array sums to this along its last axis after every step, by the
            kernel's own projection. With `Entropy()` and a total of one, rows are probabilities.

    Example:
        >>> optimizer = jp.optax.mirror(optax.sgd(1.0), jp.bregman.Entropy(), total=1.0)
        >>> x, grads = jnp.array([0.5, 0.5]), jnp.log(jnp.array([1.0, 3.0]))
        >>> updates, state = optimizer.update(grads, optimizer.init(x), x)
        >>> optax.apply_updates(x, updates).round(6).tolist()
        [0.75, 0.25]
    """
    inner = check_optimizer(optimizer, "mirror")
    if not isinstance(kernel, Kernel):
        raise TypeError(
            "mirror: kernel must be a Bregman kernel, such as jp.bregman.Entropy(), "
            f"not {type(kernel).__name__}"
        )
    target = None if total is None else as_scalar(total, "mirror: total")

    def bound(like: Array) -> Kernel:
        result = kernel.bind(like.dtype)
        assert isinstance(result, Kernel)
        return result

    def init(params: PyTree) -> MirrorState:
        message = f"params must lie strictly inside the kernel's domain {kernel.domain}"
        enforce([each(kernel.inside, params, message)], "mirror")
        slopes = jax.tree.map(lambda x: bound(x).gradient(jnp.array(x)), params)
        return MirrorState(slopes, inner.init(params))

    def advance(slope: Array, move: Array) -> Array:
        h, moved = bound(slope), slope + move.astype(slope.dtype)
        return _within_range(h, slope, moved) if target is None else _with_total(h, moved, target)

    def update(
        updates: PyTree, state: MirrorState, params: PyTree = None, **extra: Any
    ) -> tuple[PyTree, MirrorState]:
        check_params(params, "mirror")
        moves, inner_state = inner.update(updates, state.inner_state, params, **extra)
        slopes = jax.tree.map(advance, state.slopes, moves)
        updates = jax.tree.map(lambda s, x: bound(s).inverse_gradient(s) - x, slopes, params)
        return updates, MirrorState(slopes, inner_state)

    return Optimizer(init, update)


def _within_range(kernel: Kernel, slope: Array, moved: Array) -> Array:
    """The moved slope, unless the kernel has none so steep."""
    least, most = kernel.gradient(jnp.asarray(kernel.domain, slope.dtype))
    moved = jnp.where(moved <= least, (slope + least) / 2, moved)
    return jnp.where(moved >= most, (slope + most) / 2, moved)


def _with_total(kernel: Kernel, slopes: Array, total: Array) -> Array:
    """The slopes, shifted along the last axis so that their points sum to a total."""
    rows = jnp.atleast_1d(slopes)
    message = f"total must be a sum of {rows.shape[-1]} points inside the domain {kernel.domain}"
    enforce([Requirement(kernel.inside(total / rows.shape[-1]), message)], "mirror")

    def surplus(shift: Array) -> Array:
        points = kernel.inverse_gradient(rows + shift)
        return jnp.sum(points, axis=-1, keepdims=True) - total.astype(rows.dtype)

    reach = jnp.full_like(rows[..., :1], jnp.inf)
    return (rows + increasing_root(surplus, -reach, reach)).reshape(slopes.shape)
