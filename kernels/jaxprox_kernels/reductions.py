"""Several reductions in one pass.

XLA turns each separate maximum or sum into about three kernels. On small vectors those cost more
to compile and to launch than the arithmetic is worth.
"""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array


def summarise(
    maxima: Sequence[Array] = (), sums: Sequence[Array] = (), accurate_sums: Sequence[Array] = ()
) -> list[Array]:
    """One number for each array, in the order of the arguments. Shapes may differ, but not dtypes.

    Args:
        maxima: Each gives its largest entry or zero, whichever is larger. NaN counts as infinite.
        sums: Each gives its sum.
        accurate_sums: Each gives its sum as if added in twice the precision, by Knuth's two-sum.
    """
    arrays = [*(jnp.where(jnp.isnan(a), np.inf, a) for a in maxima), *sums, *accurate_sums]
    length, zero = max(array.size for array in arrays), np.zeros((), arrays[0].dtype)
    operands = [jax.lax.pad(array.ravel(), zero, [(0, length - array.size, 0)]) for array in arrays]
    # Each accurate sum carries its rounding error in a further operand, at the end.
    operands += [jnp.zeros_like(operands[0])] * len(accurate_sums)
    first, count = len(maxima) + len(sums), len(arrays)

    def combine(left: list[Array], right: list[Array]) -> list[Array]:
        operations = [jax.lax.max] * len(maxima) + [jax.lax.add] * (len(left) - len(maxima))
        both = [operation(a, b) for operation, a, b in zip(operations, left, right, strict=True)]
        for index in range(first, count):
            share = both[index] - left[index]
            error = (left[index] - (both[index] - share)) + (right[index] - share)
            both[index + len(accurate_sums)] += error
        return both

    results = jax.lax.reduce(operands, [zero] * len(operands), combine, (0,))
    corrected = zip(results[first:count], results[count:], strict=True)
    return [*results[:first], *(total + error for total, error in corrected)]


def split_products(a: Array, b: Array) -> tuple[Array, Array]:
    """`a · b` as an exact leading part, and a rest so small that its rounding does not matter."""
    info = jnp.finfo(a.dtype)
    a_high, b_high = (jax.lax.reduce_precision(v, info.nexp, (info.nmant - 1) // 2) for v in (a, b))
    return a_high * b_high, a_high * (b - b_high) + (a - a_high) * b
