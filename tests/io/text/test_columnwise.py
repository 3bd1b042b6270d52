import numpy as np
import pyarrow as pa
import pytest

import dopt
from dopt.io.text.columnwise import read_numbers, unquoted
from dopt.io.text.reader import TextSource
from dopt.io.values.notation import Notation

PARTS = [
    "1",
    "23",
    "456",
    "789",
    "0",
    "000",
    ".",
    ".",
    ",",
    ",",
    " ",
    "\xa0",
    "'",
    "’",
    "-",
    "+",
    "e",
    "E",
    "NA",
    "(",
    ")",
]


def outcome(notation, cell):
    try:
        return notation.read(cell)
    except ValueError:
        return -12345.5


@pytest.mark.parametrize("decimal", [".", ",", None])
@pytest.mark.parametrize("grouped", [False, True])
def test_a_column_reads_as_its_cells_do(decimal, grouped):
    rng = np.random.default_rng(0)
    cells = ["".join(rng.choice(PARTS, rng.integers(1, 6))).strip() for _ in range(40_000)]
    notation = Notation(decimal, grouped)
    singly = []
    found = read_numbers(
        pa.chunked_array([cells[:777], cells[777:]]),
        notation,
        lambda cell: singly.append(cell) or outcome(notation, cell),
    )
    np.testing.assert_array_equal(found, [outcome(notation, cell) for cell in cells])
    assert len(set(cells) - set(singly)) > 500


@pytest.mark.parametrize(
    "text",
    [
        "a;b\n1.234,5; 2\n  NA ;-999\n(3,5);7\n",
        'a, b\n "1234.5" , "2"\n NA, "-999"\n " -3.5 ", 7\n',
        "a\tb\n1 234.5\t2\n\t-999.0\n3.5-\t7\n",
    ],
)
def test_marks_and_padded_quotes_are_not_read_cell_by_cell(text, tmp_path, monkeypatch):
    (tmp_path / "t.csv").write_text(text)
    monkeypatch.delattr(TextSource, "_read_slowly")
    (rows,) = dopt.read(tmp_path / "t.csv", missing_values=[-999]).batches([0, 1])
    np.testing.assert_array_equal(rows, [[1234.5, 2], [np.nan, np.nan], [-3.5, 7]])


@pytest.mark.parametrize("cell", ['"a', 'a"', '"', 'a"b', '"a"b"', '"a" b'])
def test_quotes_that_are_no_pair_are_left_to_the_careful_splitter(cell):
    assert unquoted(pa.chunked_array([['" x "', "y", ""]])).to_pylist() == ["x", "y", ""]
    assert unquoted(pa.chunked_array([['" x "', cell]])) is None
