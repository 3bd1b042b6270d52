import datetime as dt
import gzip

import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from helpers import orders

import dopt

RNG = np.random.default_rng(0)
TABLE = orders(400).astype({"size": str}).round({"tip": 3})
TYPES = dict(zip(TABLE, ["category"] * 3 + ["integer", "real", "real", "time"], strict=True))


def quick(data, **options):
    return dopt.estimate(data, effort="quick", **options)


def written(path, text, encoding="utf-8"):
    path.write_bytes(text.encode(encoding))
    return path


def in_two(folder):
    TABLE[:150].to_csv(folder / "a.csv", index=False)
    TABLE[150:][TABLE.columns[::-1]].to_parquet(folder / "b.parquet", index=False)
    return [folder / "a.csv", folder / "b.parquet"]


SAVED = {
    "csv": lambda path: written(path, TABLE.to_csv(index=False)),
    "with an index": lambda path: written(path, TABLE.to_csv(na_rep="NA")),
    "german": lambda path: written(
        path, TABLE.to_csv(index=False, sep=";", decimal=",", date_format="%d.%m.%Y", lineterminator="\r\n"), "utf-16"
    ),
    "padded": lambda path: written(path, TABLE.to_csv(index=False, na_rep="?").replace(",", " , ")),
    "quoted": lambda path: written(
        path, TABLE.to_csv(index=False, quoting=1).replace('","', '", "').replace("True", "TRUE")
    ),
    "titled": lambda path: written(path, "Orders\n\n" + TABLE.to_csv(index=False, date_format="%m/%d/%Y") + ",,,,,,\n"),
    "gzip": lambda path: path.write_bytes(gzip.compress(TABLE.to_csv(index=False, sep="\t").encode())) and path,
    "parquet": lambda path: TABLE.to_parquet(path) or path,
    "two files": lambda path: in_two(path.parent),
    "polars": lambda path: pl.from_pandas(TABLE),
    "lazy": lambda path: pl.from_pandas(TABLE).lazy(),
    "stream": lambda path: pa.Table.from_pandas(TABLE).to_reader(64),
    "dask": lambda path: dd.from_pandas(TABLE, npartitions=3),
    "objects": lambda path: TABLE.astype(object),
    "categoricals": lambda path: TABLE.astype({"shop": "category", "items": "Int16", "paid": "boolean"}),
    "records": lambda path: TABLE.to_dict("records"),
}


@pytest.fixture(scope="module")
def scores():
    return quick(TABLE).logpdf(TABLE)


@pytest.mark.parametrize("way", SAVED)
def test_a_table_gives_the_same_model_however_it_is_saved(way, scores, tmp_path):
    density = quick(SAVED[way](tmp_path / "t"))
    assert density.types == TYPES
    np.testing.assert_allclose(density.logpdf(TABLE), scores, atol=1e-9)
    np.testing.assert_allclose(density.logpdf(SAVED[way](tmp_path / "t")), scores, atol=1e-9)


def test_identifiers_and_free_text_are_left_out_with_one_warning():
    table = TABLE.assign(
        row=np.arange(400),
        customerId=RNG.permutation(10**6)[:400],
        code=[f"c{k:x}z" for k in RNG.permutation(400)],
        note=[f"call number {k} went well" for k in range(400)],
        nothing=None,
        income=RNG.permutation(10**6)[:400],
    )
    with pytest.warns(dopt.DoptWarning) as warned:
        assert quick(table).columns == [*TABLE, "income"]
    (warning,) = warned
    assert "'row', 'customerId', 'code', 'note'. Left out, as empty: 'nothing'" in str(warning.message)
    assert quick(table[["code", "row"]], types={"code": "category", "row": "real"}).columns == ["code", "row"]


@pytest.mark.parametrize(
    ("cells", "levels"),
    [
        (["NA", "US", "DE", ""], ["DE", "NA", "US"]),
        (["NA", "EU", "APAC"], ["APAC", "EU", "NA"]),
        (["NA", "M", "F", "?"], ["F", "M"]),
        (["NA", "YES", "NO"], ["NO", "YES"]),
        ([" Male", "Male", "Male  ", "Male\0", "NULL", "Female"], ["Female", "Male"]),
        (["None", "Mild", "Severe"], ["Mild", "None", "Severe"]),
        (["+", "-", "."], ["+", "-"]),
        (["2", "3", "5more"], ["2", "3", "5more"]),
        (["cafe\u0301", "café", "tea"], ["café", "tea"]),
        (["true", "FALSE", "True", ""], [False, True]),
    ],
)
def test_labels_are_told_from_gaps(cells, levels, tmp_path):
    table = pd.DataFrame({"c": cells * 20, "x": RNG.normal(size=20 * len(cells))})
    for data in (table, written(tmp_path / "t.csv", table.to_csv(index=False))):
        assert quick(data).levels == {"c": levels}


def test_a_stated_gap_is_one_even_among_codes(tmp_path):
    path = written(tmp_path / "t.csv", "c,x\n" + "NA,1\nUS,2\nDE,3\n" * 20)
    assert quick(dopt.read(path, missing_values=["NA"])).levels == {"c": ["DE", "US"]}


def test_types_override(tmp_path):
    path = written(tmp_path / "t.csv", "zip,grade,n,when\n" + "01234,lo,1,20240131\n99501,hi,2,20240201\n" * 20)
    density = quick(path, types={"zip": "category", "grade": ["lo", "mid", "hi"], "n": "real", "when": "time"})
    assert density.levels == {"zip": ["01234", "99501"], "grade": ["lo", "mid", "hi"]}
    assert density.types == {"zip": "category", "grade": "category", "n": "real", "when": "time"}
    assert set(density.synthesize(20, seed=0)["when"].dt.date) == {dt.date(2024, 1, 31), dt.date(2024, 2, 1)}


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"types": {"size": ["S", "M"]}}, "'size' has 'L', but its levels are 'S', 'M'"),
        ({"types": {"size": ["S", "S"]}}, "must differ"),
        ({"types": {"tip": "integer"}}, "'tip' holds integers, but it has"),
        ({"types": {"shop": "real"}}, "is not a number"),
        ({"types": {"shop": "time"}}, "'shop' holds times"),
        ({"types": {"shoe": "real"}}, "Did you mean 'shop'"),
        ({"types": {"shop": "text"}}, "types must be"),
        ({"bounds": {"shop": (0, 1)}}, "'shop' is a category"),
        ({"bounds": {"tip": (1, None)}}, "outside the bounds: column 'tip'"),
        ({"missing": "error"}, "missing or infinite value in column 'price'"),
    ],
)
def test_a_mistake_is_named(options, message):
    with pytest.raises(dopt.DoptError, match=message):
        quick(TABLE, **options)


def test_only_estimate_keeps_gaps():
    with pytest.raises(dopt.OptionError, match="Only `estimate`"):
        dopt.fit(TABLE, missing="keep")


@pytest.mark.parametrize(
    "as_data", [lambda codes: {"c": [f"c{code}" for code in codes]}, lambda codes: da.from_array(codes, 5000)]
)
def test_too_many_levels_are_refused(as_data):
    with pytest.raises(dopt.DataError, match="more than 10,000 different labels"):
        quick(as_data(np.arange(30_003) // 3), types={0: "category"})


def test_an_array_may_have_categories_and_text():
    x = np.column_stack([RNG.choice([10, 20, 35], 300), RNG.normal(size=300)])
    density = quick(x, types={0: "category"})
    assert density.levels == {"x0": [10, 20, 35]}
    np.testing.assert_array_equal(density.logpdf(da.from_array(x, (100, 2))).compute(), density.logpdf(x))
    assert density.marginal(0).pdf([10, 20, 35]).sum() == pytest.approx(1)
    assert list(quick(TABLE.to_numpy()).types.values()) == list(TYPES.values())


def test_a_file_of_labels_with_no_header_is_warned_of(tmp_path):
    with pytest.warns(dopt.DoptWarning, match="set `header`"):
        quick(written(tmp_path / "t.csv", "red,S\nblue,M\n" * 20))


def test_a_very_wide_table_is_refused_from_its_first_columns_unless_those_are_useless():
    rng = np.random.default_rng(0)
    with pytest.raises(dopt.DataError, match="at least 320 columns .* at most 256"):
        dopt.estimate(pd.DataFrame(rng.random((30, 600))).add_prefix("c"))
    mostly_empty = pd.DataFrame(np.c_[np.full((30, 598), np.nan), rng.random((30, 2))]).add_prefix("c")
    with pytest.warns(dopt.DoptWarning, match="Left out"):
        assert dopt.estimate(mostly_empty).columns == ["c598", "c599"]
