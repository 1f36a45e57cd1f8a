"""Named arrays from NumPy's .npz and MATLAB's .mat files. Nothing is ever unpickled."""

import io
import math
import pickletools
import zipfile
import zlib
from typing import IO, Any

import numpy as np
import scipy.io
from numpy.lib import format as npy

from jaxprox.io.files import FilePath, FormatError, check_size, read_bytes

# Every entry ends up as a float64, however it is stored.
_ENTRY_BYTES = 8
# How the pickle of an array that holds one `None` ends, and a length that it never reaches.
_NONE_ENDING = ["EMPTY_LIST", "NONE", "APPEND", "TUPLE", "BUILD", "STOP"]
_NONE_BYTES = 1024
_BOOKKEEPING = {"BINPUT", "LONG_BINPUT", "MEMOIZE"}


def read_npz(path: FilePath) -> dict[str, Any]:
    """The arrays of an .npz file. One that was saved as `None` is left out."""
    content = read_bytes(path)
    arrays, size = {}, 0
    try:
        with zipfile.ZipFile(io.BytesIO(content)) as archive:
            for member in archive.namelist():
                name = member.removesuffix(".npy")
                with archive.open(member) as stream:
                    shape, dtype = _header(stream)
                    if dtype.hasobject:
                        _require_none(path, name, stream)
                        continue
                    size += math.prod(shape) * max(dtype.itemsize, _ENTRY_BYTES)
                    check_size(path, size, f"{name}, of shape {shape},")
                    stream.seek(0)
                    arrays[name] = npy.read_array(stream, allow_pickle=False)
    except FormatError:
        raise
    except (zipfile.BadZipFile, zlib.error, EOFError, ValueError, RuntimeError) as error:
        raise FormatError(path, f"truncated, damaged or not an .npz file ({error})") from error
    return arrays


def _header(stream: IO[bytes]) -> tuple[tuple[int, ...], np.dtype]:
    first_version = npy.read_magic(stream) == (1, 0)
    read = npy.read_array_header_1_0 if first_version else npy.read_array_header_2_0
    shape, _, dtype = read(stream)
    return shape, dtype


def _require_none(path: FilePath, name: str, stream: IO[bytes]) -> None:
    """Tell a pickled `None` by its opcodes, which are listed and not run."""
    pickled = stream.read(_NONE_BYTES)
    if len(pickled) < _NONE_BYTES:
        names = [op.name for op, _, _ in pickletools.genops(pickled) if op.name not in _BOOKKEEPING]
        if names[-len(_NONE_ENDING) :] == _NONE_ENDING:
            return
    raise FormatError(
        path,
        f"{name} is a pickled object, which is not safe to load: save it as a dense array, or "
        "keep sparse matrices in a .mat file with scipy.io.savemat",
    )


def read_mat(path: FilePath) -> dict[str, Any]:
    """The variables of a .mat file of version 4 to 7, with sparse matrices left sparse."""
    content = read_bytes(path)
    if content.startswith(b"MATLAB 7.3"):
        raise FormatError(path, "this is a version 7.3 .mat file: save it with MATLAB's -v7 option")
    try:
        size = 0
        listed = scipy.io.whosmat(io.BytesIO(content))
        for name, shape, kind in listed:
            size += _ENTRY_BYTES * (sum(shape) if kind == "sparse" else math.prod(shape))
            check_size(path, size, f"{name}, of shape {shape},")
        arrays = scipy.io.loadmat(io.BytesIO(content), **_sparse_arrays())
    except FormatError:
        raise
    # SciPy reports damage by whichever exception its parser happens to meet.
    except Exception as error:
        raise FormatError(path, f"truncated, damaged or not a .mat file ({error})") from error
    return {name: arrays[name] for name, _, _ in listed}


def _sparse_arrays() -> dict[str, bool]:
    """SciPy has this option from 1.15, and later warns unless it is given."""
    return {"spmatrix": False} if np.lib.NumpyVersion(scipy.__version__) >= "1.15.0" else {}
