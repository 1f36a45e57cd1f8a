"""Reading QPs and LPs: what a file means, how it may be spelled, and what is refused."""

import csv
import gzip
import io
import zipfile

import numpy as np
import pytest
import scipy.io
import scipy.optimize
import scipy.sparse

import jaxprox as jp

MPS = """\
* Maximise 3.5x + 2y - x² - xy - 2y² + 10
NAME          PLAN
OBJSENSE
    MAX
ROWS
 N  profit
 L  wood
 G  labour
 E  mix
COLUMNS
    x         profit    3.5        wood      1
    x         labour    1          mix       1
    y         profit    2          wood      1.5
    y         labour    -1         mix       1
RHS
    rhs       profit    -10        wood      4
    rhs       labour    -2         mix       1
RANGES
    range     labour    9
BOUNDS
 UP bound     x         3.25
 FR bound     y
QUADOBJ
    x         x         -2
    x         y         -1
    y         y         -4
ENDATA
"""
LP = """\
\\ The same plan
Maximize
 profit: 3.5 x + 2 y + [ -2 x^2 - 2 x*y - 4 y^2 ] / 2 + 10
Subject To
 wood: x + 1.5 y <= 4
 most: x - y <= 7
 least: x - y >= -2
 mix: x + y = 1
Bounds
 0 <= x <= 3.25
 y free
End
"""
PLAN = (
    [[2, 1], [1, 4]],
    [-3.5, -2],
    [[1, 1.5], [1, -1], [-1, 1]],
    [4, 7, 2],
    [[1, 1]],
    [1],
    [0, -np.inf],
    [3.25, np.inf],
)


def read(folder, name, content):
    (folder / name).write_bytes(content if isinstance(content, bytes) else content.encode())
    return jp.io.read_qp(folder / name)


def dense(program):
    blocks = (b.toarray() if scipy.sparse.issparse(b) else b for b in program.arguments)
    return tuple(None if block is None else block.tolist() for block in blocks)


def npz(**arrays):
    np.savez(stream := io.BytesIO(), **arrays)
    return stream.getvalue()


def mat(**arrays):
    scipy.io.savemat(stream := io.BytesIO(), arrays)
    return stream.getvalue()


@pytest.mark.quick
@pytest.mark.parametrize(("name", "text"), [("a.mps", MPS), ("a.QPS", MPS), ("a.Lp", LP)])
def test_text_files_keep_ranges_sense_and_constant(tmp_path, name, text):
    for program in (
        read(tmp_path, name, text),
        read(tmp_path, f"{name}.GZ", gzip.compress(text.encode())),
    ):
        assert dense(program) == PLAN
        assert program.objective(-2.0) == 12


@pytest.mark.parametrize("sense", ["OBJSENSE MAX", "OBJSENSE MAXIMIZE", "OBJSENSE\n MAXIMIZE"])
def test_every_spelling_of_maximise_maximises(tmp_path, sense):
    assert read(tmp_path, "a.mps", MPS.replace("OBJSENSE\n    MAX", sense)).sense == "maximize"


@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252"])
def test_encoding_and_line_endings_change_nothing(tmp_path, encoding, newline):
    for name, text in (("a.mps", MPS), ("a.lp", LP)):
        assert dense(read(tmp_path, name, text.replace("\n", newline).encode(encoding))) == PLAN


@pytest.mark.parametrize("save", [npz, mat])
def test_archives_hold_the_arguments_of_solve_qp(tmp_path, save):
    arrays = dict(zip(["P", "q", "G", "h", "A", "b", "lb", "ub"], PLAN, strict=True))
    program = read(tmp_path, f"a.{save.__name__}", save(**arrays, r=3))
    assert dense(program) == PLAN
    assert program.objective(1.0) == 4


def test_ranges_become_rows_and_a_final_identity_becomes_bounds(tmp_path):
    A = scipy.sparse.csc_array([[1, 1.5], [1, -1], [1, 1], [1, 0], [0, 1]])
    content = mat(P=PLAN[0], q=PLAN[1], A=A, l=[-1e20, -2, 1, 0, -1e20], u=[4, 7, 1, 3.25, 1e20])
    assert dense(read(tmp_path, "a.mat", content)) == PLAN


def test_a_pickled_none_is_an_absent_block_and_nothing_is_unpickled(tmp_path):
    class Trap:
        def __reduce__(self):
            return open, (str(tmp_path / "sprung"), "w")

    assert read(tmp_path, "a.npz", npz(q=[1], A=None)).A is None
    with pytest.raises(jp.io.FormatError, match="A is a pickled object"):
        read(tmp_path, "a.npz", npz(q=[1], A=Trap()))
    assert not (tmp_path / "sprung").exists()


def huge_npz():
    with zipfile.ZipFile(stream := io.BytesIO(), "w") as archive, archive.open("P.npy", "w") as P:
        header = {"descr": "<f8", "fortran_order": False, "shape": (10**6, 10**6)}
        np.lib.format.write_array_header_1_0(P, header)
    return stream.getvalue()


REFUSED = {
    "empty": ("a.mps", "", "empty"),
    "blank": ("a.lp", " \n\n", "empty"),
    "ending": ("a.txt", MPS, "ending must be one of"),
    "truncated mps": ("a.mps", MPS[:300], "truncated"),
    "truncated lp": ("a.lp", LP[:120], "truncated"),
    "truncated gzip": ("a.mps.gz", gzip.compress(MPS.encode())[:99], "truncated"),
    "truncated utf-16": ("a.mps", MPS.encode("utf-16")[:-1], "truncated"),
    "truncated npz": ("a.npz", npz(q=np.ones(9))[:99], "truncated"),
    "truncated mat": ("a.mat", mat(q=np.ones(9))[:-9], "truncated"),
    "binary": ("a.mps", npz(q=[1]), "binary"),
    "integer mps": (
        "a.mps",
        MPS.replace("UP bound", "UI bound").replace("3.25", "3"),
        "x is an int",
    ),
    "integer lp": ("a.lp", LP.replace("End", "General\n y\nEnd"), "y is an integer"),
    "decimal comma": ("a.mps", MPS.replace("3.5 ", "3,5 "), "3,5"),
    "unknown row": ("a.mps", MPS.replace("wood      1.5", "wool      1.5"), "wool.* not defined"),
    "constant on the left": ("a.lp", LP.replace("x + y =", "x + y + 3 ="), "line 8: a constant"),
    "quadratic row": ("a.lp", LP.replace("wood: x", "wood: [ x^2 ] + x"), "quadratic constraints"),
    "no q": ("a.npz", npz(c=[1]), "no array named q, only: c"),
    "complex": ("a.npz", npz(q=[1j]), "q must hold real numbers"),
    "short l": ("a.npz", npz(q=[1], A=[[1], [2]], l=[0]), "l has shape"),
    "huge": ("a.npz", huge_npz(), r"P, of shape \(1000000, 1000000\), is too large.*2 GiB"),
}


@pytest.mark.quick
@pytest.mark.parametrize("case", REFUSED)
def test_a_bad_file_is_refused_in_one_line_that_names_it_and_the_cause(tmp_path, case):
    name, content, cause = REFUSED[case]
    with pytest.raises(jp.io.FormatError, match=cause) as error:
        read(tmp_path, name, content)
    assert str(error.value).startswith(str(tmp_path / name))
    assert "\n" not in str(error.value)


def test_a_small_file_cannot_unpack_past_the_limit(tmp_path, monkeypatch):
    monkeypatch.setattr("jaxprox.io.files.MAX_BYTES", 10**5)
    with pytest.raises(jp.io.FormatError, match="unpacked file is too large"):
        read(tmp_path, "a.mps.gz", gzip.compress(b" " * 10**6))


def test_what_the_reader_skips_is_not_skipped_silently(tmp_path):
    with pytest.warns(UserWarning, match="duplicate upper bound"):
        read(tmp_path, "a.mps", MPS.replace(" FR", " UP other     x         9\n FR"))
    with pytest.warns(UserWarning, match="ignoring Aeq"):
        read(tmp_path, "a.npz", npz(q=[1], Aeq=[[1]]))


def test_netlib_files_give_their_published_objectives_to_another_solver(data):
    with open(data / "expected.csv") as stream:
        rows = [row for row in csv.DictReader(stream) if row["file"].startswith("netlib")]
    assert len(rows) == 16
    for row in rows:
        program = jp.io.read_qp(data / row["file"])
        *blocks, lb, ub = program.arguments[1:]
        result = scipy.optimize.linprog(*blocks, bounds=np.c_[lb, ub])
        assert result.success == (row["status"] == "solved")
        if result.success:
            assert program.objective(result.fun) == pytest.approx(float(row["objective"]), 1e-8)


@pytest.mark.parametrize("name", ["DUALC2", "GENHS28", "HS21", "QADLITTL"])
def test_a_qps_file_and_its_mat_file_have_one_objective(data, name):
    text = jp.io.read_qp(data / "qps" / f"{name}.QPS")
    binary = jp.io.read_qp(data / "maros_meszaros" / f"{name}.mat")
    np.testing.assert_allclose(text.P.toarray(), binary.P.toarray())
    np.testing.assert_allclose([*text.q, text.constant], [*binary.q, binary.constant])
