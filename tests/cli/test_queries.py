"""The commands, on a table with labels, dates and gaps."""

import io
import json

import numpy as np
import pandas as pd
import pytest
from helpers import orders

import dopt

TABLE = orders(600).astype({"size": str}).replace({"shop": {"north": "=cmd|x", "south": "<=5,0"}}).round({"tip": 3})


@pytest.fixture
def run(dopt_command):
    TABLE.to_csv("t.csv", index=False)

    def checked(*arguments):
        outcome = dopt_command(*arguments)
        assert outcome.status == 0, outcome.err
        return outcome.out

    checked("estimate", "t.csv", "-o", "m.zarr", "--effort", "quick", "--types", "size=S|M|L")
    return checked


def test_show_gives_the_types(run):
    assert "shop: category, size: category, paid: category, items: integer" in run("show", "m.zarr")
    assert json.loads(run("show", "m.zarr", "--json"))["levels"] == {"shop": 3, "size": 3, "paid": 2}


def test_every_output_holds_the_same_rows_and_no_formula(run):
    for name in ("o.csv", "o.parquet", "o.zarr"):
        run("synthesize", "m.zarr", "-n", 200, "--seed", 1, "-o", name)
    density = dopt.load("m.zarr")
    drawn = density.synthesize(200, seed=1)
    pd.testing.assert_frame_equal(pd.read_parquet("o.parquet"), drawn, check_dtype=False)
    text = pd.read_csv("o.csv")
    assert set(text["shop"]) == {"'=cmd|x", "<=5,0", "$web$"}
    assert text["day"].str.fullmatch(r"2024-\d\d-\d\d").all()
    for name in ("o.csv", "o.parquet", "o.zarr"):
        run("score", "m.zarr", name, "-o", "s.parquet", "--force")
        np.testing.assert_allclose(pd.read_parquet("s.parquet")["log_density"], density.logpdf(drawn))


def test_flags_take_labels_and_times(run):
    density = dopt.load("m.zarr")
    drawn = pd.read_csv(
        io.StringIO(run("synthesize", "m.zarr", "--given", '"shop=<=5,0",size=S|L,day=2024-06-01,paid=true'))
    )
    assert [set(drawn[name]) for name in ("shop", "size", "day", "paid")] == [
        {"<=5,0"},
        {"S", "L"},
        {"2024-06-01"},
        {True},
    ]
    mass = density.probability({"shop": "=cmd|x", "day": "2024-03-01 06:00"}, {"items": 2})
    assert float(run("probability", "m.zarr", "--box", "shop==cmd|x,day=2024-03-01 06:00..,items=:2")) == mass
    run("conditional", "m.zarr", "--given", "size=M", "-o", "c.zarr")
    assert dopt.load("c.zarr").info["given"] == {"size": "M"}


def test_an_import_keeps_types_and_labels(run, client):
    TABLE.assign(id=np.arange(600), note=[f"note {k}" for k in range(600)]).to_csv("wide.csv", index=False)
    run("import", "wide.csv", "t.zarr", "--types", "size=S|M|L")
    with pytest.warns(dopt.DoptWarning, match="identifiers or free text: 'id'"):
        imported = dopt.estimate("t.zarr", effort="quick", client=client)
    direct = dopt.load("m.zarr")
    assert (imported.types, imported.levels) == (direct.types, direct.levels)
    np.testing.assert_allclose(imported.logpdf(TABLE), direct.logpdf("t.zarr"), atol=1e-9)
    run("score", "m.zarr", "t.zarr", "-o", "s.npy", "--scheduler", client.scheduler.address)
    np.testing.assert_allclose(np.load("s.npy"), direct.logpdf(TABLE))


@pytest.mark.filterwarnings("ignore:Dropped")
def test_fit_sees_the_same_columns_in_an_import_as_in_its_file(run):
    run("import", "t.csv", "t.zarr")
    assert dopt.fit("t.zarr").columns == dopt.fit("t.zarr", columns=[0, 1, 2]).columns == dopt.fit("t.csv").columns
    with pytest.raises(dopt.DataError, match="'shop' .* is a category"):
        dopt.fit("t.zarr", columns="shop")


def test_named_flags_and_codes_are_imported_for_fit_to_read(dopt_command):
    TABLE.astype({"items": str}).astype({"items": "category"}).to_parquet("t.parquet")
    assert dopt_command("import", "t.parquet", "t.zarr", "--columns", "paid,items,tip").status == 0
    np.testing.assert_array_equal(next(dopt.read("t.zarr").batches([0, 1])), TABLE[["paid", "items"]].astype(float))
    assert dopt.fit("t.zarr").columns == ["paid", "items", "tip"]


def test_an_import_goes_on_without_a_column_that_it_cannot_read(dopt_command):
    TABLE.astype({"day": str}).replace({"day": {str(TABLE["day"][0].date()): "soon"}}).to_csv("t.csv", index=False)
    outcome = dopt_command("import", "t.csv", "t.zarr")
    assert (outcome.status, "'soon' is not one" in outcome.err) == (0, True)
    assert set(dopt.read("t.zarr").names) == set(TABLE) - {"day"}


def test_a_config_estimates_a_whole_table(run, tmp_path):
    (tmp_path / "c.yaml").write_text(
        "data: {path: t.csv}\nfit: {periodic: {items: [0, 50]}}\noutput: out\n"
        "estimate: {effort: quick, types: {size: [S, M, L]}}\n"
    )
    run("run", "c.yaml")
    density = dopt.load("out/model.zarr")
    assert (density.levels["size"], density.n_samples) == (["S", "M", "L"], 600)
    assert "shop: category" in (tmp_path / "out" / "report.html").read_text()


def test_given_takes_lists_ranges_and_missing_values(dopt_command):
    band = pd.Categorical.from_codes(np.arange(600) % 3, ["0..5", "6..9", "a|b"], ordered=True)
    with pytest.warns(dopt.DoptWarning, match="constant"):
        dopt.estimate(orders(600).assign(band=band, year=2024), effort="quick").save("m.zarr")

    def drawn(given):
        outcome = dopt_command("synthesize", "m.zarr", "-n", 300, "--seed", 1, "--given", given)
        assert outcome.status == 0, outcome.err
        return pd.read_csv(io.StringIO(outcome.out))

    rows = drawn("items=1|3,size=M..,price=,day=2024-05-01..2024-05-02,band=0..5,year=2024")
    assert [set(rows[name]) for name in ("items", "size", "band")] == [{1, 3}, {"M", "L"}, {"0..5"}]
    assert (set(rows["day"]), rows["price"].isna().all()) == ({"2024-05-01", "2024-05-02"}, True)
    rows = drawn("items=..1,band=0..5..6..9")
    assert (set(rows["items"]), set(rows["band"])) == ({0, 1}, {"0..5", "6..9"})
    assert set(drawn("band=a|b")["band"]) == {"a|b"}
    assert dopt_command("conditional", "m.zarr", "--given", "items=1..5", "-o", "c.zarr").status == 0
    assert "items: from: 1, to: 5" in dopt_command("show", "c.zarr").out
    for given in "items=1...5", "items=5..1", "items=1|", "shop=north..south", "year=2023":
        outcome = dopt_command("synthesize", "m.zarr", "--given", given)
        assert (outcome.status, repr(given.partition("=")[0]) in outcome.err) == (2, True)
