import datetime as dt
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pyarrow as pa
import pytest
from arrivals import sales

import dopt
from dopt.io.write import workbook


def written(path):
    return list(openpyxl.load_workbook(path).active.iter_rows())


def test_text_stays_text_and_what_a_cell_cannot_hold_becomes_text(tmp_path):
    columns = {
        "=name": ["=1+1", "00123"],
        "link": ["https://example.org", "{=A1}"],
        "id": [2**60, 5],
        "x": pa.array([0.1, np.inf], pa.float32()),
        "day": [dt.date(1850, 1, 1), dt.date(2024, 2, 29)],
        "at": pa.array([0, None], pa.timestamp("ns", "Europe/Berlin")),
    }
    with (tmp_path / "out.xlsx").open("wb") as file:
        workbook.write_workbook(file, list(columns), [pa.table(columns)])
    rows = written(tmp_path / "out.xlsx")
    assert [[cell.value for cell in row] for row in rows] == [
        list(columns),
        ["=1+1", "https://example.org", str(2**60), 0.1, "1850-01-01", "1970-01-01 01:00:00+01:00"],
        ["00123", "{=A1}", 5, "inf", dt.datetime(2024, 2, 29), None],
    ]
    assert not any(cell.data_type == "f" or cell.hyperlink for row in rows for cell in row)


@pytest.mark.slow
def test_commands_write_workbooks(dopt_command, monkeypatch):
    table = sales()
    table.to_excel("sales.xlsx", index=False)
    assert dopt_command("estimate", "sales.xlsx", "-o", "model.zarr", "--effort", "quick").status == 0
    assert dopt_command("synthesize", "model.zarr", "-n", 50, "--seed", 1, "-o", "copy.xlsx").status == 0
    drawn = dopt.load("model.zarr").synthesize(50, seed=1)
    pd.testing.assert_frame_equal(pd.read_excel("copy.xlsx"), drawn, check_dtype=False)
    assert dopt_command("impute", "model.zarr", "sales.xlsx", "-o", "filled.xlsx").status == 0
    filled = pd.read_excel("filled.xlsx")
    assert filled["price"].notna().all()
    pd.testing.assert_frame_equal(filled.mask(table.isna()), table, check_dtype=False)
    assert dopt_command("outliers", "model.zarr", "sales.xlsx", "--top", 3, "-o", "odd.xlsx").status == 0
    assert dopt_command("audit", "sales.xlsx", "--top", 4, "--effort", "quick", "-o", "audit.xlsx").status == 0
    assert (len(written("odd.xlsx")), len(written("audit.xlsx"))) == (4, 5)

    assert dopt_command("synthesize", "model.zarr", "-n", 9, "-o", "copy.xlsx", "--force").status == 0
    before = Path("sales.xlsx").read_bytes()
    assert dopt_command("synthesize", "model.zarr", "-n", 9, "-o", "sales.xlsx", "--force").status
    assert Path("sales.xlsx").read_bytes() == before
    monkeypatch.setattr(workbook, "MAX_ROWS", 8)
    assert "at most 8 rows" in dopt_command("synthesize", "model.zarr", "-n", 9, "-o", "long.xlsx").err
    assert not Path("long.xlsx").exists()


@pytest.mark.slow
def test_a_filled_sheet_keeps_the_kinds_of_its_other_cells(dopt_command):
    table = sales().assign(ok=lambda own: own["items"] > 9, order_id=np.arange(300), code="007")
    dopt.estimate(table[["price", "ok"]], effort="quick").save("model.zarr")
    table.to_excel("sales.xlsx", index=False)
    assert dopt_command("impute", "model.zarr", "sales.xlsx", "-o", "filled.xlsx").status == 0
    kinds = [[cell.data_type for cell in written(name)[1]] for name in ("sales.xlsx", "filled.xlsx")]
    assert kinds[0] == kinds[1] == ["s", "n", "n", "d", "b", "n", "s"]


def test_a_column_of_midnights_is_shown_as_dates(tmp_path):
    days = pa.array([dt.datetime(2024, 1, 1), None, dt.datetime(2024, 1, 3)])
    times = pa.array([dt.datetime(2024, 1, 1), None, dt.datetime(2024, 1, 3, 9)])
    with (tmp_path / "days.xlsx").open("wb") as file:
        workbook.write_workbook(file, ["day", "at"], [pa.table({"day": days, "at": times})])
    first = openpyxl.load_workbook(tmp_path / "days.xlsx").active[2]
    assert [cell.number_format for cell in first] == ["yyyy-mm-dd", "yyyy-mm-dd hh:mm:ss"]
    assert [cell.value for cell in first] == [dt.datetime(2024, 1, 1)] * 2
