"""Spreading a batch over devices, each of which runs its share in chunks."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, PartitionSpec

from jaxprox.core.arrays import PyTree
from jaxprox.core.checks import check_count
from jaxprox.core.placement import anywhere
from jaxprox_kernels.chunks import chunk_size, map_chunks, pad_batch

T = TypeVar("T")

AXIS = "jaxprox"


def check_mesh(mesh: Any) -> Mesh | None:
    """A user's mesh, of any shape and axis types, as one automatic axis over the same devices."""
    if mesh is None:
        return None
    if not isinstance(mesh, Mesh) or mesh.empty:
        raise TypeError(
            "mesh must be a jax.sharding.Mesh with at least one device, such as "
            f"jax.make_mesh((jax.device_count(),), ('batch',)), not {mesh!r}"
        )
    return None if mesh.size == 1 else Mesh(mesh.devices.reshape(-1), (AXIS,))


def spread(
    fn: Callable[[Any, Any], T], batch: PyTree, shared: PyTree, mesh: Mesh | None, size: int
) -> T:
    """`fn(member, shared)` for each member of a batch, stacked.

    Each device takes an equal share of the members, `size` at a time, and a copy of `shared`. No
    device talks to another inside `fn`, so loops there may end at different steps.

    Args:
        fn: It must not close over traced arrays.
        batch: Arrays with the members on their leading axis.
        shared: Any pytree.
        mesh: From `check_mesh`.
    """
    count = jax.tree.leaves(batch)[0].shape[0]
    arrays, static = eqx.partition(shared, eqx.is_array)

    def share(members: PyTree, arrays: PyTree) -> T:
        return map_chunks(lambda member: fn(member, eqx.combine(arrays, static)), members, size)

    if mesh is None or count == 0:
        return share(batch, arrays)
    mesh = _context_mesh(mesh)
    padded = jax.tree.map(lambda leaf: pad_batch(leaf, count + -count % mesh.size), batch)
    divided = PartitionSpec(mesh.axis_names)
    results = jax.shard_map(
        share, mesh=mesh, in_specs=(divided, PartitionSpec()), out_specs=divided, check_vma=False
    )(padded, arrays)
    return jax.tree.map(lambda leaf: leaf[:count], results)


def _context_mesh(mesh: Any) -> Any:
    """JAX insists on the mesh of the context, if there is one."""
    context = jax.sharding.get_abstract_mesh()
    return context if context.size == mesh.size and not context.manual_axes else mesh


def batched(
    fn: Callable[..., T], in_axes: Any = 0, mesh: Mesh | None = None, *, chunk: int | None = None
) -> Callable[..., T]:
    """`jax.vmap` for solvers: jitted, run in chunks, and spread over the devices of a mesh.

    Args:
        fn: A function of positional arguments that returns a pytree of arrays.
        in_axes: As for `jax.vmap`. An argument with `None` is shared by the batch.
        mesh: The devices to use. The batch need not divide by their number.
        chunk: How many members a device takes at once. The default follows the back end.

    Example:
        >>> shrink = jp.batched(lambda weight: jp.L1(weight).prox(jnp.array([2.0]), 1.0))
        >>> shrink(jnp.array([0.5, 3.0])).tolist()
        [[1.5], [0.0]]
    """
    mesh = check_mesh(mesh)
    if chunk is not None:
        check_count(chunk, "chunk")

    @eqx.filter_jit
    @anywhere
    def run(*args: Any) -> T:
        leaves, structure = jax.tree.flatten(args)
        axes = _leaf_axes(tuple(in_axes) if isinstance(in_axes, list) else in_axes, args)
        pairs = list(zip(leaves, axes, strict=True))
        batch = [None if axis is None else jnp.moveaxis(leaf, axis, 0) for leaf, axis in pairs]
        shared = [leaf if axis is None else None for leaf, axis in pairs]
        counts = sorted({leaf.shape[0] for leaf in jax.tree.leaves(batch)})
        if len(counts) != 1:
            raise ValueError(f"in_axes must select axes of one length, but selects {counts}")

        def member(own: list, shared: list) -> T:
            return fn(*jax.tree.unflatten(structure, eqx.combine(own, shared)))

        return spread(member, batch, shared, mesh, chunk or chunk_size(1))

    return functools.wraps(fn)(lambda *args: run(*args))


def _leaf_axes(in_axes: Any, args: tuple) -> list[int | None]:
    """The batch axis of each leaf. Leaves that are not arrays, such as callables, have none."""
    structure: Any
    prefix, structure = jax.tree.flatten(in_axes, is_leaf=lambda axis: axis is None)
    try:
        subtrees = structure.flatten_up_to(args)
    except ValueError as error:
        raise ValueError(f"in_axes={in_axes} does not match the {len(args)} arguments") from error
    axes = []
    for axis, subtree in zip(prefix, subtrees, strict=True):
        for leaf in jax.tree.leaves(subtree):
            if (
                axis is not None
                and not callable(leaf)
                and not -np.ndim(leaf) <= axis < np.ndim(leaf)
            ):
                raise ValueError(
                    f"in_axes asks for axis {axis} of an argument of shape {np.shape(leaf)}"
                )
            axes.append(axis if eqx.is_array(leaf) else None)
    return axes
