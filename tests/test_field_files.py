import h5py
import numpy as np
import pytest
from helpers import cube
from scipy.io import savemat

from becalm import Problem, get_backend, save
from becalm._files.arrays import read_field
from benchmarks.paper_tables import quietly

GRID, LINE = cube(4, 4, 3), cube(2, 4)
VALUES = np.arange(12).reshape(4, 3) / 4 - 1


def read(path, grid=GRID, role="potential"):
    return read_field(path, role, grid, None, get_backend())


def written(tmp_path, text, encoding="utf-8"):
    (tmp_path / "table.txt").write_bytes(text.encode(encoding))
    return tmp_path / "table.txt"


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
@pytest.mark.parametrize("title", ["", "Trap in µK, 4 by 3\r\n\r\n", "# saved 2026\n", "a;b;c\n"])
@pytest.mark.parametrize(
    ("separator", "point"),
    [(",", "."), (", ", "."), ("\t", "."), ("   ", "."), (";", ","), ("\t", ",")],
)
def test_tables(tmp_path, separator, point, title, encoding):
    rows = [separator.join(str(value).replace(".", point) for value in row) for row in VALUES]
    assert (
        read(written(tmp_path, title + "\r\n\r\n".join(rows) + "\r\n", encoding)) == VALUES
    ).all()


@pytest.mark.parametrize(
    "text",
    [
        "1.5\n2\n3\n-4",
        "V\n1,5\n2\n3\n−4",
        "1.5,2,3,-4",
        '"1,5";"2";"3";"-4";',
        "x,V\n-2,1.5\n-1,2\n0,3\n1,-4",
        "1.5D0 2 3 -4",
    ],
)
def test_one_dimension(tmp_path, text):
    assert list(read(written(tmp_path, text), LINE)) == [1.5, 2, 3, -4]


@pytest.mark.parametrize(
    ("text", "grid", "message"),
    [
        ("1,2,3\n4,5\n", GRID, "line 2 has 2 numbers"),
        ("1,2,3\n4,,6\n", GRID, "line 2 has an empty cell"),
        ("1,2,3\n4,=A1,6\n", GRID, "not a number"),
        ("1.5,(2.5),3\n", GRID, "not a number"),
        ("1.5,2,3\n#DIV/0!,2,3\n", GRID, "line 2 has '#DIV/0!'"),
        ("1,2,3,4\n" * 3, GRID, "transposed"),
        ("1,2,3\n", GRID, "shape"),
        ("1.5\n" * 12, GRID, "order of its axes"),
        ("1.234,5;2;3;4", LINE, "group thousands"),
        ("1,234;2;3;4", LINE, "group thousands"),
        ("0 1\n1 2\n2 3\n3 4", LINE, "neither is the grid's x"),
        ("x,V\n-2.0,\n-1.0,\n0.0,\n1.0,", LINE, "only the grid's x"),
        ("-2,1\n-1,2\n0,3\n1,4", LINE, "either"),
        ("just words", LINE, "no numbers"),
    ],
)
def test_a_doubtful_table_is_refused(tmp_path, text, grid, message):
    with pytest.raises(ValueError, match=message):
        read(written(tmp_path, text), grid)


def test_binary_files(tmp_path):
    np.save(tmp_path / "a.npy", np.asfortranarray(VALUES.astype(">f4")))
    savemat(tmp_path / "b.mat", {"trap": VALUES, "x": np.arange(4), "note": "text"})
    with h5py.File(tmp_path / "c.mat", "w", userblock_size=512) as file:
        file["V"] = VALUES.T  # as MATLAB lays it out
    with (tmp_path / "c.mat").open("r+b") as stream:
        stream.write(b"MATLAB 7.3 MAT-file")
    state = quietly(Problem(GRID, VALUES), None)
    save(state, tmp_path / "d.nc")
    for path in tmp_path.iterdir():
        assert (read(path) == VALUES).all()
    assert (read(tmp_path / "d.nc", role="initial").psi == state.psi).all()


def test_binary_files_that_are_refused(tmp_path):
    np.save(tmp_path / "pickled.npy", np.array([print], dtype=object))
    np.save(tmp_path / "cut.npy", VALUES)
    (tmp_path / "cut.npy").write_bytes((tmp_path / "cut.npy").read_bytes()[:-8])
    savemat(tmp_path / "two.mat", {"a": VALUES, "b": VALUES})
    for name, message in (
        ("pickled.npy", "of numbers"),
        ("cut.npy", "not a whole"),
        ("two.mat", "it holds a, b"),
    ):
        with pytest.raises(ValueError, match=message):
            read(tmp_path / name)
