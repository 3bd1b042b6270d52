"""`impute` changes the missing cells, and no others."""

import csv
import io
from datetime import date
from decimal import Decimal
from pathlib import Path
from uuid import UUID

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from pyarrow import parquet

import dopt

N = 240
RNG = np.random.default_rng(0)
DAYS = pd.Timestamp("2024-01-01") + pd.to_timedelta(RNG.integers(0, 300, N), "D")
MODELLED = {
    "zip": RNG.choice(["02134", "00501", "01002", "10001"], N),
    "price": [f"{value:.2f}" for value in RNG.integers(10, 90, N) / 10],
    "big": [str(2**60 + 7 * int(step)) for step in RNG.integers(0, 500, N)],
    "day": DAYS.strftime("%d/%m/%Y"),
    "shop": RNG.choice(["north", " north ", "South"], N),
    "paid": RNG.choice(["TRUE", "FALSE"], N),
}
OTHERS = {"note": ["+44 20 7946", "@ada", " padded ", "NA", "-999", "-", "1e3", "007", 'a "b", c', ""] * (N // 10)}
WHOLE = pd.DataFrame(MODELLED | OTHERS, dtype=object)
IS_MISSING = pd.DataFrame({name: (np.arange(N) % 12 == k + 1) & (name in MODELLED) for k, name in enumerate(WHOLE)})
TEXT = WHOLE.mask(IS_MISSING, "")


def cells(text):
    names, *rows = csv.reader(io.StringIO(text))
    return pd.DataFrame(rows, columns=names, dtype=object)


@pytest.fixture(scope="module", params=["real", "category"])
def density(request, tmp_path_factory):
    path = tmp_path_factory.mktemp("homes") / "homes.csv"
    TEXT.to_csv(path, index=False)
    return dopt.estimate(path, columns=list(MODELLED), types={"zip": request.param})


@pytest.fixture
def impute(density, dopt_command):
    density.save("model")
    TEXT.to_csv("homes.csv", index=False)

    def run(*arguments):
        done = dopt_command("impute", "model", *arguments)
        assert done.status == 0, done.err
        return done.out

    return run


@pytest.mark.parametrize("flags", [[], ["--seed", 1], ["--missing-values", "-999"]])
def test_a_csv_keeps_its_cells_and_its_fills_are_spelled_like_them(impute, flags):
    filled = cells(impute("homes.csv", *flags))
    pd.testing.assert_frame_equal(filled.mask(IS_MISSING, ""), TEXT)
    patterns = {"zip": r"\d{5}", "big": r"\d{19}", "day": r"\d\d/\d\d/2024", "paid": "TRUE|FALSE", "price": r"[\d.]+"}
    for name, pattern in patterns.items():
        assert filled[name].str.fullmatch(pattern).all(), name


@pytest.mark.parametrize("notes", [["a", " b "], ['"a,b"', '"c ""d"""']])
def test_a_csv_with_nothing_missing_comes_back_byte_for_byte(impute, notes):
    rows = WHOLE[list(MODELLED)].to_numpy().tolist()
    lines = [",".join([str(k), *row, notes[k % 2]]) for k, row in enumerate(rows)]
    text = "\n".join([",".join(["", *MODELLED, "-log10 p"]), *lines, ""])
    Path("whole.csv").write_text(text)
    for _ in range(2):
        impute("whole.csv", "-o", "filled.csv", "--force")
    assert Path("filled.csv").read_text() == text


def test_several_files_keep_their_cells(impute, monkeypatch):
    monkeypatch.setattr("dopt.io.text.decoding.BLOCK", 3000)
    TEXT[:100].to_csv("part1.csv", index=False)
    TEXT[100:].iloc[:, ::-1].to_csv("part2.csv", index=False)
    pd.testing.assert_frame_equal(cells(impute("part*.csv")).mask(IS_MISSING, ""), TEXT)


def test_text_becomes_numbers_and_times_only_where_nothing_is_lost(impute, density):
    text = TEXT.copy()
    text.loc[0, ["big", "day"]] = "3", "31/01/2024 14:30"
    text.to_csv("homes.csv", index=False)
    impute("homes.csv", "-o", "filled.parquet")
    for filled in (pd.read_parquet("filled.parquet"), density.impute("homes.csv")):
        assert not filled[list(MODELLED)].isna().any(axis=None)
        assert filled["day"][0] == pd.Timestamp("2024-01-31 14:30")
        for name, read in {"zip": str, "big": int, "price": float, "shop": str, "note": str}.items():
            is_kept = text[name] != ""
            assert filled[name][is_kept].tolist() == list(map(read, text[name][is_kept]))


@pytest.mark.parametrize("kind", [lambda own: own, lambda own: own.astype("string"), pl.from_pandas, pa.table])
def test_a_frame_of_text_gets_fills_that_are_spelled_like_its_cells(density, kind):
    given = kind(WHOLE.mask(IS_MISSING, None))
    filled = density.impute(given)
    filled = (filled if isinstance(filled, pd.DataFrame) else filled.to_pandas()).astype(object)
    pd.testing.assert_frame_equal(filled.mask(IS_MISSING, ""), TEXT)
    assert filled["zip"].str.fullmatch(r"\d{5}").all()
    assert filled["day"].str.fullmatch(r"\d\d/\d\d/2024").all()


@pytest.mark.parametrize("pattern", ["%Y-%m-%dT%H:%M:%SZ", "%m/%d/%Y %H:%M", "%d.%m.%Y", "%Y-%m-%d %H:%M:%S+02:00"])
def test_filled_times_have_the_format_of_their_column(pattern, dopt_command):
    times = (DAYS + pd.to_timedelta(np.arange(N) * 317, "s")).strftime(pattern)
    table = pd.DataFrame({"x": np.arange(N) % 17, "time": times.where(np.arange(N) % 9 != 4)})
    table.to_csv("log.csv", index=False)
    dopt.estimate("log.csv").save("model")
    filled = cells(dopt_command("impute", "model", "log.csv").out)["time"]
    assert pd.to_datetime(filled, format=pattern).dt.strftime(pattern).tolist() == filled.tolist()


@pytest.fixture(scope="module")
def of_numbers():
    return dopt.fit({"x": np.random.default_rng(1).normal(5, 1, 500), "y": np.random.default_rng(2).normal(5, 1, 500)})


def test_parquet_keeps_its_index_and_its_types(of_numbers, dopt_command):
    frame = pd.DataFrame(
        {
            "x": np.array([4.1, np.nan, 5.3], np.float32),
            "y": [4, 5, 6],
            "id": pd.array([2**62 + 1, None, 3], "Int64"),
            "month": pd.period_range("2024-01", periods=3, freq="M"),
            "grade": pd.Categorical(["b", "a", None], ["b", "a", "c"], ordered=True),
            "when": pd.date_range("2024-01-01", periods=3, freq="1ns", tz="Asia/Tokyo"),
            "tags": [[1], [], [2, 3]],
        },
        index=pd.Index(["c", "a", "b"], name="key"),
    )
    frame.to_parquet("in.parquet")
    of_numbers.save("model")
    assert dopt_command("impute", "model", "in.parquet", "-o", "out.parquet").status == 0
    for filled in (pd.read_parquet("out.parquet"), of_numbers.impute("in.parquet"), of_numbers.impute(frame)):
        assert filled["x"]["a"] == pytest.approx(5, abs=0.5)
        pd.testing.assert_frame_equal(filled.assign(x=filled["x"].mask(frame["x"].isna())), frame)


@pytest.mark.parametrize(
    "column",
    [
        pa.array([2**62 + 1, None]),
        pa.array([2**64 - 1, None], pa.uint64()),
        pa.array([Decimal("12345678901234567890.10"), None]),
        pa.array(["4.50", None], pa.string_view()),
        pa.array(np.array([4.5, np.nan], np.float16)),
    ],
)
def test_cells_that_float64_would_change_stay(of_numbers, column, tmp_path):
    table = pa.table({"x": column, "y": [5.0, 5.0], "other": [2**62 + 1, None]})
    parquet.write_table(table, tmp_path / "in.parquet")
    frame = table.to_pandas(types_mapper={pa.int64(): pd.Int64Dtype(), pa.uint64(): pd.UInt64Dtype()}.get)
    for filled in (pa.table(of_numbers.impute(given)) for given in (table, tmp_path / "in.parquet", frame)):
        kept, new = filled["x"].to_pylist()
        assert (kept, filled["other"]) == (column[0].as_py(), table["other"])
        assert float(new) == pytest.approx(5, abs=0.6)


def test_lists_records_and_arrays_in_files_keep_their_cells(of_numbers, tmp_path):
    assert of_numbers.impute([[2**62 + 1, np.nan], [5, 5.0]])[0][0] == 2**62 + 1
    first, second = of_numbers.impute([{"x": 5, "seen": date(2024, 1, 1)}, {"y": 5}])
    assert (list(first), list(second)) == (["x", "seen", "y"], ["y", "x"])
    rows = np.array([[2**62 + 1, 5], [3, 5], [2**62 + 3, 4]], ">i8")
    np.save(tmp_path / "rows.npy", rows)
    assert of_numbers.impute(tmp_path / "rows.npy").to_numpy().tolist() == rows.tolist()


def test_only_text_that_could_run_gets_an_apostrophe_and_a_warning(of_numbers, dopt_command):
    harmless = ["+1 (555) 0100", "@ada", "-", "-north", "="]
    formulas = ["=1+1", " =A1", "@SUM(A1)", "+cmd|x!A0", "-2+HYPERLINK (A1)"]
    pd.DataFrame({"x": 5, "y": 5, "note": harmless + formulas}).to_csv("in.csv", index=False)
    of_numbers.save("model")
    done = dopt_command("impute", "model", "in.csv")
    assert cells(done.out)["note"].tolist() == harmless + [f"'{text}" for text in formulas]
    assert done.err.count("Column 'note' has text that a spreadsheet would run") == 1


@pytest.mark.parametrize("delimiter", ",;\t")
def test_a_row_in_which_every_cell_is_missing_keeps_its_place(of_numbers, delimiter, dopt_command):
    frame = pd.DataFrame({"x": [np.nan, 4.5, np.nan, 5.5, 6.5, np.nan], "y": [np.nan, 4.5, np.nan, 5.5, 3.5, np.nan]})
    Path("in.csv").write_text(frame.to_csv(index=False, sep=delimiter) + "\n \n")
    of_numbers.save("model")
    written = pd.read_csv(io.StringIO(dopt_command("impute", "model", "in.csv").out), sep=delimiter)
    for filled in (written, of_numbers.impute("in.csv")):
        pd.testing.assert_frame_equal(filled, of_numbers.impute(frame))


def test_the_types_of_a_models_own_columns_stay(tmp_path, dopt_command):
    pick = np.random.default_rng(3).choice
    whole = pd.DataFrame(
        {
            "month": pd.PeriodIndex(DAYS, freq="M"),
            "bin": pd.cut(pick(10, N), [-1, 3, 6, 9]),
            "small": pd.array(pick(100, N), "Int8"),
            "top": pd.array([2**64 - 1 - int(step) for step in pick(50, N)], "UInt64"),
            "wait": pd.to_timedelta(pick(1000, N), "ms"),
            "when": DAYS.tz_localize("Europe/Paris") + pd.to_timedelta(pick(10**13, N), "ns"),
            "code": pd.Categorical(pick([10, 20], N), [20, 10, 30]),
            "flag": pd.array(pick([True, False], N), "boolean"),
            "zip": MODELLED["zip"],
            "date": DAYS.date,
        }
    )
    is_missing = pd.DataFrame({name: np.arange(N) % 20 == k for k, name in enumerate(whole)})
    frame = whole.mask(is_missing)
    density = dopt.estimate(frame)
    filled = density.impute(frame)
    assert not filled.isna().any(axis=None)
    pd.testing.assert_frame_equal(filled.mask(is_missing), frame)
    frame.assign(bin=frame["bin"].cat.rename_categories(str)).to_parquet("in.parquet")
    density.save("model")
    assert dopt_command("impute", "model", "in.parquet", "-o", "out.parquet").status == 0
    stored = pd.read_parquet("out.parquet")
    assert not stored.isna().any(axis=None)
    pd.testing.assert_frame_equal(stored.mask(is_missing), pd.read_parquet("in.parquet").mask(is_missing))
    assert cells(dopt_command("impute", "model", "in.parquet").out)["month"][1] == str(whole["month"][1])


def test_labels_that_are_objects_are_filled_with_such_objects():
    keys = [UUID(int=k % 3) for k in range(N)]
    spans = pd.arrays.IntervalArray.from_tuples([(k % 2 + 0.5, 9.5) for k in range(N)])
    whole = pd.DataFrame({"x": np.arange(N) % 6, "key": keys, "span": spans})
    frame = whole.mask(pd.DataFrame({"x": False, "key": whole.index == 7, "span": whole.index == 8}))
    density = dopt.estimate(frame, types={"x": "category"})
    pd.testing.assert_frame_equal(density.impute(frame), whole)
    assert density.impute(pa.table(frame)).to_pylist() == pa.table(whole).to_pylist()


@pytest.fixture
def of_x(dopt_command):
    density = dopt.estimate({"x": [4, 5, 5, 5, 6] * 20}, effort="quick")
    density.save("model")
    return density


@pytest.mark.parametrize("end", ["\n", "\r\n", "\r"])
def test_a_line_break_in_a_cell_stays_as_it_was(end, of_x, dopt_command):
    Path("t.csv").write_bytes(end.join(["x,note", '4,5" pipe', ',"a\r\n""b""\nc"', '6,"d"', "6,e", ""]).encode())
    dopt_command("impute", "model", "t.csv", "-o", "new.csv")
    assert Path("new.csv").read_bytes() == b'x,note\n4,"5"" pipe"\n5,"a\r\n""b""\nc"\n6,d\n6,e\n'


def test_a_guessed_code_page_is_warned_of(of_x):
    Path("t.csv").write_bytes("x,note\n4,Привет\n,z\n".encode("cp1251"))
    with pytest.warns(dopt.DoptWarning, match="not UTF-8.*`encoding`"):
        of_x.impute("t.csv")
    assert of_x.impute(dopt.read("t.csv", encoding="cp1251"))["note"].tolist() == ["Привет", "z"]


@pytest.mark.parametrize("code", ["+4412345", "008.45"])
def test_a_code_stays_text_in_a_column_of_numbers(code, of_x):
    Path("t.csv").write_text(f"x,note\n{code},a\n,b\n")
    assert of_x.impute("t.csv")["x"].tolist() == [code, "5"]


def test_times_of_day_keep_their_nanoseconds(of_x):
    times = pa.array([1, 2], pa.time64("ns"))
    parquet.write_table(pa.table({"x": [4, None], "time": times}), "t.parquet")
    assert pa.array(of_x.impute("t.parquet")["time"]).equals(times)


def test_columns_that_share_a_name_are_told_apart_in_parquet(of_x, dopt_command):
    Path("t.csv").write_text("x,n,n\n4,p,q\n,r,s\n")
    assert "'n.1', 'n.2'" in dopt_command("impute", "model", "t.csv", "-o", "new.parquet").err
    assert parquet.read_table("new.parquet").to_pydict() == {"x": [4, 5], "n.1": ["p", "r"], "n.2": ["q", "s"]}


def test_durations_are_seconds_in_text(dopt_command):
    frame = pd.DataFrame({"wait": pd.to_timedelta(np.arange(60) % 7 + 60.5, "s"), "x": np.sin(np.arange(60))})
    frame.to_parquet("in.parquet")
    dopt.estimate(frame, effort="quick").save("model.zarr")
    assert dopt_command("impute", "model.zarr", "in.parquet", "-o", "filled.csv").status == 0
    assert list(pd.read_csv("filled.csv")["wait"]) == list(frame["wait"].dt.total_seconds())
    assert dopt_command("synthesize", "model.zarr", "-n", 20, "--seed", 1, "-o", "drawn.csv").status == 0
    assert pd.read_csv("drawn.csv")["wait"].between(55, 72).all()
