import re
from itertools import product

import h5py
import numpy as np
import pytest
from helpers import cube
from scipy.io import savemat

from becalm import Problem, get_backend, save
from becalm._files.inputs.arrays import read_field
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


LABELS = {
    "words": ["left", "a", "J", "e"],
    "units": ["nK"] * 4,
    "numbered": ["p1", "p2", "p3", "p4"],
    "phrases": ["the left wall", "inside", "approx. flat", "far out"],
    "quoted": ['"low, flat; 2 um"', '"site #3"', '"say ""3"", 4"', '"b"'],
}


def laid_out(rows, separator, labels=None, place=0, point="."):
    rows = [[str(value).replace(".", point) for value in row] for row in rows]
    for row, label in zip(rows, labels or (), strict=False):
        row.insert(place, label)
    return "".join(separator.join(row) + "\n" for row in rows)


@pytest.mark.parametrize("labels", LABELS)
@pytest.mark.parametrize(
    ("separator", "point"), [(",", "."), (", ", "."), ("\t", "."), ("  ", "."), (";", ",")]
)
def test_a_column_of_text_is_left_out(tmp_path, separator, point, labels):
    values = VALUES[:, 1]
    for grid, rows, expected in (
        (GRID, VALUES, VALUES),
        (LINE, values[:, None], values),
        (LINE, np.c_[LINE.axes[0], values], values),
    ):
        for place in range(rows.shape[1] + 1):
            for title in ("", "Run 7\n" + separator.join("uvwx"[: rows.shape[1] + 1]) + "\n"):
                text = title + laid_out(rows, separator, LABELS[labels], place, point)
                assert read(written(tmp_path, text), grid).tolist() == expected.tolist(), text


@pytest.mark.parametrize(
    "text",
    [
        "x,V,note\n-2,1.5,\n-1,2,\n0,3,peak; see run 12\n1,-4",
        "-2,1.5,site 10001\n-1,2,site 10002\n0,3,site 10003\n1,-4,site 10004",
        "site #1,-2,1.5\nsite #2,-1,2\nsite #3,0,3\nsite #4,1,-4",
        "-2,1.5,1st\n-1,2,2nd\n0,3,3rd\n1,-4,4th",
        "-2,1.5,n/a\n-1,2,fit\n0,3,-\n1,-4,fit",
        '-2,"1,5",a\n-1,2,b\n0,"3,0",c\n1,-4,d',
        "-2,1.5,low, flat\n-1,2,a\n0,3,b\n1,-4,c",
        "edge\t-2\t1,5\n\t-1\t2\n\t0\t3\nfar, far out\t1\t-4",
        "1.5 the left wall\n2\n3\n-4",
        "2024 trap data\n1.5\n2\n3\n-4",
        " -2\t\t1.5\n -1\t2\n\t0 \t3\n1\t-4",
        "V,1.5,2,3,-4,nK",
    ],
)
def test_notes_as_people_write_them(tmp_path, text):
    assert list(read(written(tmp_path, text), LINE)) == [1.5, 2, 3, -4]


@pytest.mark.slow
@pytest.mark.parametrize("slip", ["n/a", "NaN", "#N/A", "oops", "?", "-", "1.2.3", "1.#INF", "j"])
@pytest.mark.parametrize("separator", [",", ";", "\t", " "])
def test_a_cell_that_is_no_number_is_named(tmp_path, separator, slip):
    tables = (GRID, VALUES), (LINE, VALUES[:, :1]), (LINE, np.c_[LINE.axes[0], VALUES[:, 0]])
    for (grid, values), title, labels in product(tables, ("", "V\n"), (None, LABELS["words"])):
        for row, column in np.ndindex(values.shape):
            rows = values.tolist()
            rows[row][column] = slip
            text = title + laid_out(rows, separator, labels, place=9)
            line = row + 1 + bool(title)
            with pytest.raises(ValueError, match=f"line {line} has .*'{re.escape(slip)}"):
                read(written(tmp_path, text), grid)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("n/a\n1\n2\n3\n4", "line 1 has 'n/a'"),
        ("n/a,2,3,4", "line 1 has 'n/a'"),
        ("1,oops,3,4,5", "line 1 has 'oops'"),
        ("0,n/a\n1,n/a\n2,n/a\n3,n/a", "line 1 has 'n/a'"),
        ("0,bad\n1,bad\n2,7.5\n3,bad", "line 1 has 'bad'"),
        ("0,1.5 nK\n1,2.5 nK\n2,3.5 nK\n3,4.5 nK", "line 1 has '1.5 nK'"),
        ("-2,1,250.5,a\n-1,2,b\n0,3,c\n1,4,d", "line 1 has '250.5' there"),
        ('-2,"1,250.5",a\n-1,2,b\n0,3,c\n1,4,d', "group thousands"),
        ("-2,1.5\n-1,2.5", "grid's shape"),
        ("a 1,5\nb 2,5\nc 7,5\nd 4,5", "decimal comma"),
        ("x,V\n-2,1.5\n-1,2.5\n0,3.5", "the table has 3 rows"),
    ],
)
def test_values_are_never_taken_for_labels_or_headings(tmp_path, text, message):
    with pytest.raises(ValueError, match=message):
        read(written(tmp_path, text), LINE)


@pytest.mark.parametrize("wall", ["inf", "Inf", "+INF", "Infinity", "∞"])
@pytest.mark.parametrize(("separator", "point"), [(",", "."), (" ", "."), (" ", ","), (";", ",")])
def test_infinity_is_a_number(tmp_path, separator, point, wall):
    values = VALUES.copy()
    values[0], values[:, 0], values[-1] = np.inf, np.inf, np.inf
    for labels in (None, LABELS["words"]):
        text = laid_out(values, separator, labels, point=point).replace("inf", wall)
        assert read(written(tmp_path, text)).tolist() == values.tolist()
    text = laid_out(values[:, 1:2], separator, point=point).replace("inf", wall)
    assert read(written(tmp_path, text), LINE).tolist() == values[:, 1].tolist()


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
