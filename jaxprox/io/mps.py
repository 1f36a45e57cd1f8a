"""MPS, QPS and LP files, through the reader of HiGHS."""

import re
import tempfile
import warnings
from pathlib import Path
from types import ModuleType
from typing import Any

import numpy as np
import scipy.sparse

from jaxprox.core.checks import import_extra
from jaxprox.io.files import FilePath, FormatError, read_lines
from jaxprox.io.program import QuadraticProgram, split_rows

# HiGHS would otherwise drop entries below 1e-9, and refuse those above 1e15.
_OPTIONS = {"log_to_console": False, "small_matrix_value": 1e-12, "large_matrix_value": np.inf}
# It skips these with a warning, and what is left is not the problem that the file means.
_CHANGES_THE_PROBLEM = re.compile("is not defined|duplicate nonzero|constant on the left")
# On one line it understands only the three-letter form, and takes any other to mean "minimise".
_SENSE = re.compile(r"^\s*OBJSENSE\s+(MAX|MIN)\w*\s*$", re.IGNORECASE)


def read_mps(path: FilePath) -> QuadraticProgram:
    """An MPS or QPS file, in the fixed or the free layout."""
    lines = read_lines(path)
    if not any(line.strip().upper() == "ENDATA" for line in lines):
        raise FormatError(path, "there is no ENDATA line: the file is truncated, or is not MPS")
    return _parse(path, [_SENSE.sub(r"OBJSENSE\n \1", line) for line in lines], ".mps")


def read_lp(path: FilePath) -> QuadraticProgram:
    """A file in CPLEX's LP format."""
    lines = read_lines(path)
    if not any(re.search(r"\bend\s*$", line.partition("\\")[0], re.IGNORECASE) for line in lines):
        raise FormatError(
            path, "there is no End line: the file is truncated, or is not in LP format"
        )
    return _parse(path, lines, ".lp")


def _parse(path: FilePath, lines: list[str], ending: str) -> QuadraticProgram:
    highspy = import_extra("highspy", "files")
    highs, log = highspy.Highs(), []
    for name, value in _OPTIONS.items():
        highs.setOptionValue(name, value)
    highs.cbLogging.subscribe(lambda event: log.append(event.message))
    # HiGHS reads only from disk, and tells the format by a lower-case ending.
    with tempfile.TemporaryDirectory() as folder:
        copy = Path(folder, f"model{ending}")
        copy.write_text("\n".join(lines) + "\n", encoding="utf-8", newline="\n")
        status = highs.readModel(str(copy))
    complaints = [message for message in log if message.startswith(("ERROR:", "WARNING:"))]
    for message in complaints:
        if message.startswith("ERROR:") or _CHANGES_THE_PROBLEM.search(message):
            raise _as_error(path, message, copy)
    if status == highspy.HighsStatus.kError:
        raise FormatError(path, "the file is malformed")
    # HiGHS follows its warnings about a section with a count of them.
    for message in (message for message in complaints if "section: ignored" not in message):
        warnings.warn(str(_as_error(path, message, copy)), stacklevel=4)
    return _program(path, highs.getModel(), highspy)


def _as_error(path: FilePath, message: str, copy: Path) -> FormatError:
    """The first line of a message of HiGHS, and the line of the file if it names one."""
    place = re.search(rf"{re.escape(str(copy))}:(\d+)", message)
    cause = message.partition(":")[2].strip().splitlines()[0].replace(str(copy), "the file")
    if _CHANGES_THE_PROBLEM.search(cause):
        cause = cause.removesuffix(": ignored").replace("is ignored", "is not allowed")
    return FormatError(path, cause, int(place[1]) if place else None)


def _program(path: FilePath, model: Any, highspy: ModuleType) -> QuadraticProgram:
    lp, size = model.lp_, model.lp_.num_col_
    if size == 0:
        raise FormatError(path, "the file has no variables")
    for name, kind in zip(lp.col_names_, lp.integrality_, strict=False):
        if kind != highspy.HighsVarType.kContinuous:
            raise FormatError(
                path,
                f"{name} is an integer or semi-continuous variable, so the problem is not convex",
            )
    maximize = lp.sense_ == highspy.ObjSense.kMaximize
    sign = -1.0 if maximize else 1.0
    P = None
    if model.hessian_.dim_:
        triangle = _columns(model.hessian_, (size, size))
        P = sign * (triangle + scipy.sparse.tril(triangle, -1).T).tocsc()
    rows = _columns(lp.a_matrix_, (lp.num_row_, size))
    return QuadraticProgram(
        P,
        sign * np.array(lp.col_cost_),
        **split_rows(rows, np.array(lp.row_lower_), np.array(lp.row_upper_)),
        lb=np.array(lp.col_lower_),
        ub=np.array(lp.col_upper_),
        constant=lp.offset_,
        sense="maximize" if maximize else "minimize",
    )


def _columns(matrix: Any, shape: tuple[int, int]) -> scipy.sparse.csc_array:
    parts = np.array(matrix.value_, float), np.array(matrix.index_, int), np.array(matrix.start_)
    return scipy.sparse.csc_array(parts, shape)
