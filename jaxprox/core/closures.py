"""Python callables as pytrees.

A callable may close over arrays, and those may be traced. Tracing it once lifts them out as leaves,
so that they can be differentiated and batched like any other parameter. What remains is a program,
compared by its content: a fresh lambda over new arrays reuses the code compiled for the last one.
"""

from collections.abc import Callable, Hashable
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jax import Array
from jax.extend import core

from jaxprox.core.arrays import PyTree, cast
from jaxprox.core.layout import Layout


class _Program:
    """A jaxpr that equals any other with the same operations."""

    def __init__(self, jaxpr: core.Jaxpr, results: Any) -> None:
        self.jaxpr = jaxpr
        self.results = results
        self._key = (_fingerprint(jaxpr), results)
        self._hash = hash(self._key)

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Program) and self._key == other._key

    def __repr__(self) -> str:
        return f"<program of {len(self.jaxpr.eqns)} operations>"


def _fingerprint(item: Any) -> Hashable:
    """What determines a jaxpr's behaviour. Anything not understood counts by its identity."""
    if hasattr(item, "eqns"):
        return _jaxpr_fingerprint(item)
    if isinstance(item, tuple | list):
        return tuple(map(_fingerprint, item))
    # A custom derivative is a new object at each trace. Those of JAX itself close over nothing.
    source = getattr(getattr(item, "debug_info", None), "func_src_info", None)
    if source and f" at {jax.__path__[0]}/" in source.replace("\\", "/"):
        return source
    try:
        hash(item)
    except TypeError:
        return id(item)
    return item


def _jaxpr_fingerprint(jaxpr: Any) -> Hashable:
    names: dict[Any, int] = {}

    def name(variable: Any) -> Hashable:
        if isinstance(variable, core.Literal):
            return variable.aval, np.asarray(variable.val).tobytes()
        return variable.aval, names.setdefault(variable, len(names))

    constants = tuple(map(id, getattr(jaxpr, "consts", ())))
    inputs = tuple(map(name, [*jaxpr.constvars, *jaxpr.invars]))
    operations = tuple(
        (
            operation.primitive,
            tuple((key, _fingerprint(value)) for key, value in sorted(operation.params.items())),
            tuple(map(name, [*operation.invars, *operation.outvars])),
        )
        for operation in jaxpr.eqns
    )
    return constants, inputs, operations, tuple(map(name, jaxpr.outvars))


class Closure(eqx.Module):
    """A callable of arrays with fixed shapes, whose captured arrays are its leaves."""

    captured: list[Array]
    program: _Program = eqx.field(static=True)
    dtypes: tuple[Any, ...] = eqx.field(static=True)

    def __init__(self, fn: Callable[..., PyTree], *args: jax.ShapeDtypeStruct) -> None:
        with jax.default_matmul_precision("highest"):
            closed, results = jax.make_jaxpr(fn, return_shape=True)(*args)
        self.captured = [c if isinstance(c, jax.Array) else np.asarray(c) for c in closed.consts]
        self.dtypes = tuple(variable.aval.dtype for variable in closed.jaxpr.constvars)
        shapes, structure = jax.tree.flatten(results)
        # Newer versions of JAX keep the captured arrays in the jaxpr. Without them it takes inputs.
        jaxpr: Any = closed.jaxpr
        jaxpr = jaxpr.with_consts([]) if hasattr(jaxpr, "with_consts") else jaxpr
        self.program = _Program(jaxpr, (structure, tuple(shapes)))

    @property
    def result(self) -> PyTree:
        """The shapes and dtypes of what the callable returns."""
        return jax.tree.unflatten(*self.program.results)

    def __call__(self, *args: Array) -> PyTree:
        # A function that holds this closure may have been cast, and the program's types are fixed.
        captured = [cast(c, dtype) for c, dtype in zip(self.captured, self.dtypes, strict=True)]
        jaxpr, count = self.program.jaxpr, len(self.program.jaxpr.constvars)
        leaves = jax.core.eval_jaxpr(jaxpr, captured[:count], *captured[count:], *args)
        return jax.tree.unflatten(self.program.results[0], leaves)


def close_over(fn: Callable[[PyTree], PyTree], layout: Layout, name: str) -> Closure:
    """A user's callable of a pytree, as a closure that takes the flat vector."""
    if not callable(fn):
        raise TypeError(f"{name} must be callable, not {type(fn).__name__}")

    def flat(x: Array) -> PyTree:
        result = fn(layout.unflatten(x))
        return jax.tree.map(lambda leaf: jax.numpy.asarray(leaf, layout.dtype), result)

    return Closure(flat, jax.ShapeDtypeStruct((layout.size,), layout.dtype))
