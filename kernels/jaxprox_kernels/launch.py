"""Running many small kernels as one.

A CPU launches each of XLA's kernels apart, and may hand it to another thread. On vectors of a few
dozen entries that costs several times as much as the arithmetic.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import equinox as eqx
import jax
from jax import Array
from jax.experimental import xla_metadata

T = TypeVar("T")

# The oldest version of JAX that is known to launch the kernels apart if it cannot join them.
_DECLINES_SAFELY = (0, 12, 1)
# With more entries than this in a matrix, a library's product gains more than joined kernels do.
_LOOP_ENTRIES = 4096


def can_join() -> bool:
    """Whether `one_launch` has any effect here."""
    return jax.default_backend() == "cpu" and jax.__version_info__ >= _DECLINES_SAFELY


def one_launch(fn: Callable[..., T], wanted: bool = True) -> Callable[..., T]:
    """`fn`, with the mark that XLA puts on its own small loops to join their kernels.

    The result is the same either way. XLA declines if `fn` calls a library, as a factorisation, a
    sort or a product of two matrices does. `fn` must return only arrays.
    """
    if not (wanted and can_join()):
        return fn
    mark = xla_metadata.xla_metadata_call(xla_cpu_small_call=True, inlineable=False)

    def joined(*args: Any) -> T:
        arrays, static = eqx.partition(args, eqx.is_array)
        return mark(lambda arrays: fn(*eqx.combine(arrays, static)))(arrays)

    return joined


def map_products(product: Callable[[Array], Array], vectors: Array, entries: int) -> Array:
    """`vmap(product)(vectors)`, by a loop that can be joined if the matrix has few entries."""
    if entries <= _LOOP_ENTRIES and can_join():
        return jax.lax.map(product, vectors)
    return jax.vmap(product)(vectors)
