"""Saved solutions.

Version 1 is an .npz file without pickles. `format_version` holds 1, and `contents` the JSON text
`{"kind": class name, "fields": {field name: node}}`. A node is null, the name of one of the file's
arrays, `{"tuple": [node, ...]}`, `{"list": [node, ...]}` or `{"dict": [[key, node], ...]}`.

Every later release must read this. A change to it needs a new version, beside this one.
"""

import dataclasses
import json
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

from jaxprox.core.arrays import PyTree
from jaxprox.core.solution import History, Solution
from jaxprox.io.archives import read_npz
from jaxprox.io.files import FilePath, FormatError, replacing

_VERSION = 1


def save_solution(path: FilePath, solution: Solution) -> None:
    """Save any solution, batched or not, so that `load_solution` can make it a warm start.

    The file is replaced atomically, holds no pickle, and opens with `numpy.load` too.

    Example:
        >>> import pathlib, tempfile
        >>> solution = jp.solve_qp(np.eye(2), [-1.0, 1.0], lb=0)
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     jp.io.save_solution(pathlib.Path(folder, "start.npz"), solution)
        ...     start = jp.io.load_solution(pathlib.Path(folder, "start.npz"))
        >>> int(jp.solve_qp(np.eye(2), [-1.0, 1.0], lb=0, init=start).steps)
        0
    """
    if not isinstance(solution, Solution):
        raise TypeError(f"solution must be a jp.Solution, not {type(solution).__name__}")
    arrays: dict[str, Any] = {}
    fields = {name: _encode(getattr(solution, name), name, arrays) for name in _fields(solution)}
    contents = json.dumps({"kind": type(solution).__name__, "fields": fields})
    with replacing(path) as stream:
        np.savez(stream, format_version=_VERSION, contents=contents, **arrays)


def load_solution(path: FilePath) -> Solution:
    """Load a saved solution, as NumPy arrays. Pass it to a solver as `init`.

    Dictionaries, lists and tuples come back as they were. Any other container, such as a named
    tuple or a module, comes back as a tuple of its children, which serves as `init` all the same.

    Raises:
        FormatError: The file is damaged, is not a saved solution, or comes from a later release.
    """
    arrays = read_npz(path)
    if not {"format_version", "contents"} <= arrays.keys():
        raise FormatError(path, "this is not a saved solution: it has no format version")
    if (version := arrays["format_version"].tolist()) != _VERSION:
        raise FormatError(path, f"format version {version} needs a later release of jaxprox")
    try:
        contents = json.loads(str(arrays["contents"]))
        fields = {name: _decode(node, arrays) for name, node in contents["fields"].items()}
        if fields["history"] is not None:
            fields["history"] = History(*fields["history"])
        kind = next((k for k in _kinds(Solution) if k.__name__ == contents["kind"]), Solution)
        # A field that a later release adds to a kind of solution is absent from older files.
        added: dict[str, Any] = {name: fields.get(name) for name in _fields(kind)}
        return kind(**added | {name: fields[name] for name in _fields(Solution)})
    except (AttributeError, KeyError, TypeError, ValueError, RecursionError) as error:
        raise FormatError(path, f"the saved solution is damaged ({error!r})") from error


def _fields(kind: Any) -> list[str]:
    return [field.name for field in dataclasses.fields(kind)]


def _kinds(base: type[Solution]) -> Iterator[type[Solution]]:
    """The classes that are already defined. A file never causes an import."""
    yield base
    for kind in base.__subclasses__():
        yield from _kinds(kind)


def _encode(tree: PyTree, name: str, arrays: dict[str, Any]) -> Any:
    """The node that describes a pytree. Its arrays go into `arrays`, named by their positions."""
    if tree is None:
        return None
    if jax.tree_util.all_leaves([tree]):
        array = np.asarray(tree)
        if array.dtype.hasobject:
            raise TypeError(f"{name} cannot be saved, because it is a {type(tree).__name__}")
        # NumPy's format has no bfloat16, and float32 holds it exactly.
        arrays[name] = array.astype(np.float32) if array.dtype.kind == "V" else array
        return name
    children = jax.tree.leaves(tree, is_leaf=lambda child: child is not tree)
    nodes = [_encode(child, f"{name}.{index}", arrays) for index, child in enumerate(children)]
    if type(tree) is dict and all(isinstance(key, str | int) for key in tree):
        return {"dict": list(zip(sorted(tree), nodes, strict=True))}
    return {"list" if type(tree) is list else "tuple": nodes}


def _decode(node: Any, arrays: dict[str, Any]) -> PyTree:
    if node is None or isinstance(node, str):
        return node and arrays[node]
    ((container, children),) = node.items()
    if container == "dict":
        return {key: _decode(child, arrays) for key, child in children}
    return {"list": list, "tuple": tuple}[container](_decode(child, arrays) for child in children)
