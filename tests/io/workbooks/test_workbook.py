import datetime as dt
import zipfile

import openpyxl
import pandas as pd
import pytest
import xlsxwriter
from arrivals import assert_same_table, cells, sales
from openpyxl.utils.datetime import CALENDAR_MAC_1904

import dopt

TABLE = sales(60)
HEADER = list(TABLE)
ROWS = [[None if pd.isna(cell) else cell for cell in row] for row in TABLE.astype(object).to_numpy().tolist()]
TOTALS = [int(TABLE["items"].sum()), float(TABLE["price"].sum())]


@pytest.fixture(autouse=True)
def in_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def saved(rows, epoch=None, **others):
    book = openpyxl.Workbook()
    book.epoch = epoch or book.epoch
    book.active.title = "Sales"
    for name, own in {"Sales": rows, **others}.items():
        sheet = book[name] if name in book else book.create_sheet(name)
        sheet.sheet_state = "hidden" if name == "lookups" else "visible"
        for row in own:
            sheet.append(row)
    book.save("book.xlsx")
    return "book.xlsx"


def assert_is_table(data):
    assert_same_table(data, TABLE)


SAVED = {
    "titles": lambda: saved([["Sales in 2024"], ["Printed on", dt.date(2025, 1, 2)], [], HEADER, *ROWS]),
    "empty rows": lambda: saved([[], [], HEADER, [], *ROWS[:9], [], [], *ROWS[9:], [], [" "]]),
    "margin": lambda: saved([[], *([None, None, *row] for row in [HEADER, *ROWS])]),
    "1904": lambda: saved([HEADER, *ROWS], CALENDAR_MAC_1904),
    "errors": lambda: saved([HEADER, *(["#DIV/0!" if cell is None else cell for cell in row] for row in ROWS)]),
    "as text": lambda: saved([HEADER, *([cell and str(cell) for cell in row] for row in ROWS[:30]), *ROWS[30:]]),
    "other sheets": lambda: saved([HEADER, *ROWS], Sheet2=[], lookups=[["a"], [1]]),
}


@pytest.mark.parametrize("way", SAVED)
def test_a_sheet_is_the_same_table_however_it_is_saved(way):
    assert_is_table(dopt.read(SAVED[way]()))


@pytest.mark.parametrize(
    "footer",
    [
        [["Total", *TOTALS]],
        [[], ["Grand Total:", *TOTALS], ["Average", 20, 30]],
        [[None, *TOTALS]],
        [["Total", "=SUM(B2:B61)"]],
        [["All shops", None, TOTALS[1]], [], ["Source: the tills"], ["Prices with tax"]],
    ],
)
def test_totals_and_notes_are_left_out_with_a_warning(footer):
    with pytest.warns(dopt.DoptWarning, match="Row 6[2-5] of book.xlsx is left out"):
        source = dopt.read(saved([HEADER, *ROWS, *footer]))
    assert_is_table(source)


def test_a_title_in_the_margin_leaves_an_empty_column():
    with pytest.warns(dopt.DoptWarning, match="Left out, as empty: 'x0'"):
        assert_is_table(saved([["Sales"], [], *([None, *row] for row in [HEADER, *ROWS])]))


def test_a_last_row_of_data_is_kept():
    for rows in ([["Total", 4], ["Part", 2], ["Part", 3], ["Total", 7]], [["a", 0], ["b", 1], ["c", 0], [None, 1]]):
        assert len(cells(saved([["loss", "n"], *rows]))["n"]) == 4
    assert cells(saved([["who", "n"], ["a", 1], ["b", 5], ["c"]]))["who"] == ["a", "b", "c"]
    with pytest.warns(dopt.DoptWarning, match="subtotals"):
        dopt.read(saved([HEADER, *ROWS[:9], ["Subtotal", 5, 5], *ROWS[9:]]))


def test_several_sheets_are_listed_and_one_is_chosen(dopt_command):
    saved([["a"], [1], [2]], **{"2024": [HEADER, *ROWS], "lookups": [["b"], [1]]})
    with pytest.raises(dopt.DataError, match="several sheets in book.xlsx: 'Sales', '2024'. Choose one with `sheet`"):
        dopt.read("book.xlsx")
    for sheet in ("2024", 2024, 1, "1"):
        assert_is_table(dopt.read("book.xlsx", sheet=sheet))
    assert dopt.read("book.xlsx", sheet="LOOKUPS").names == ("b",)
    with pytest.raises(dopt.DataError, match="no sheet 'Sale' .* 'Sales', '2024'"):
        dopt.read("book.xlsx", sheet="Sale")
    assert dopt_command("import", "book.xlsx", "rows.zarr", "--sheet", "2024").status == 0
    assert dopt.read("rows.zarr").names == ("items", "price", "shop", "at")


def test_a_mistake_is_named_by_its_row_in_the_sheet():
    source = dopt.read(saved([[], [], HEADER, *ROWS, ["north", "many", 1.5]]))
    with pytest.raises(dopt.DataError, match="64 of book.xlsx, column 'items': 'many'"):
        dopt.fit(source, columns="items")


def test_cells_of_every_kind():
    rows = [["a\tb", True, dt.time(9, 30), dt.timedelta(hours=30), "#1 fan", "007"], ['say "x"\nnow', False, None, 1]]
    assert cells(saved([list("abcdef"), *rows]), header=True) == {
        "a": ["a\tb", 'say "x"\nnow'],
        "b": ["True", "False"],
        "c": ["09:30:00", None],
        "d": ["108000", "1"],
        "e": ["#1 fan", None],
        "f": ["007", None],
    }
    saved([["x"], [1.25], ["2,5"], ["1.000,5"]])
    assert next(dopt.read("book.xlsx", decimal=",").batches([0])).ravel().tolist() == [1.25, 2.5, 1000.5]


def test_a_sheet_that_would_fill_memory_is_refused():
    with xlsxwriter.Workbook("book.xlsx") as book:
        sheet = book.add_worksheet()
        sheet.write("A1", 1)
        sheet.write("XFD1048576", 2)
    with pytest.raises(dopt.DataError, match="limit of 4 GB. If a stray cell"):
        dopt.read("book.xlsx")
    with zipfile.ZipFile(saved([[1]]), "a", zipfile.ZIP_DEFLATED) as book:
        book.writestr("xl/sharedStrings.xml", bytes(270 << 20))
    with pytest.raises(dopt.DataError, match="over 500 times its size"):
        dopt.read("book.xlsx")


def test_years_that_may_be_a_header_get_a_warning():
    with pytest.warns(dopt.DoptWarning, match="may name the columns"):
        dopt.read(saved([["shop", 2022, 2023], *(["north", k % 5, k % 7] for k in range(50))]))


def test_an_only_sheet_serves_for_any_name():
    with pytest.warns(dopt.DoptWarning, match="no sheet 'Payroll', so its only one"):
        assert dopt.read(saved([HEADER, *ROWS]), sheet="Payroll").names == tuple(HEADER)
