import io
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import zarr
from helpers import NORMAL_ROWS, orders

import dopt
from dopt.results.density import cube_of


def read(text):
    return pd.read_csv(io.BytesIO(text.encode()), engine="pyarrow")


@pytest.fixture
def table(of_orders, dopt_command):
    """Beside it are the files `model` and `new.csv`."""
    of_orders.save("model")
    table = orders(300, 1).assign(note=[f"={k}" if k % 2 else f"-{k}" for k in range(300)])
    table.loc[::9, ["shop", "day"]] = None
    table.loc[7, "tip"] = 900
    table.to_csv("new.csv", index=False)
    return table


def test_predict_writes_quantiles_or_probabilities(of_orders, table, dopt_command):
    found = read(dopt_command("predict", "model", "new.csv", "--column", "price").out)
    assert list(found.columns) == ["price_q0.05", "price_q0.5", "price_q0.95"]
    np.testing.assert_array_equal(found, of_orders.predict("price", table).quantile([0.05, 0.5, 0.95]))
    dopt_command("predict", "model", "new.csv", "--column", "day", "--quantiles", "0.5", "-o", "days.parquet")
    np.testing.assert_array_equal(pd.read_parquet("days.parquet")["day_q0.5"], of_orders.predict("day", table).median())
    found = read(dopt_command("predict", "model", "new.csv", "--column", "shop").out)
    assert list(found.columns) == ["shop", "shop=$web$", "shop=north", "shop=south"]
    np.testing.assert_array_equal(found.iloc[:, 1:], of_orders.predict("shop", table).probabilities)


def test_a_model_with_a_target_needs_no_column_flag(table, dopt_command):
    columns = ["--columns", "shop,items,tip"]
    assert dopt_command("estimate", "new.csv", "-o", "tips", "--target", "tip", *columns).status == 0
    assert "target" in dopt_command("show", "tips").out
    table.drop(columns="tip").to_csv("without.csv", index=False)
    assert read(dopt_command("predict", "tips", "without.csv").out).shape == (300, 3)
    for command in ("impute", "outliers", "score"):
        refused = dopt_command(command, "tips", "new.csv")
        assert (refused.status, refused.out, "only predict that column" in refused.err) == (2, "", True)


def test_a_config_takes_a_target(table, dopt_command, tmp_path):
    config = "data: {path: new.csv}\nfit: {columns: [shop, price]}\nestimate: {target: price}\noutput: out\n"
    (tmp_path / "run.yaml").write_text(config)
    assert dopt_command("run", "run.yaml").status == 0
    assert len(dopt.load("out/model.zarr").predict("price", table)) == 300
    assert "price" in (tmp_path / "out/report.html").read_text()


def test_impute_keeps_every_column_and_no_cell_is_a_formula(of_orders, table, dopt_command):
    text = dopt_command("impute", "model", "new.csv").out
    assert "00:00" not in text + dopt_command("predict", "model", "new.csv", "--column", "day").out
    found = read(text)
    expected = of_orders.impute(table)
    assert found["note"][:4].tolist() == ["-0", "'=1", "-2", "'=3"]
    pd.testing.assert_frame_equal(
        found[["shop", "paid", "items", "price"]], expected[["shop", "paid", "items", "price"]]
    )
    np.testing.assert_array_equal(pd.to_datetime(found["day"]), expected["day"])
    table.to_parquet("new.parquet", row_group_size=70)
    assert dopt_command("impute", "model", "new.parquet", "-o", "filled.parquet").status == 0
    pd.testing.assert_frame_equal(pd.read_parquet("filled.parquet"), expected)
    drawn = [read(dopt_command("impute", "model", "new.csv", "--seed", seed).out)["price"] for seed in (0, 0, 1)]
    assert [drawn[0].equals(other) for other in drawn[1:]] == [True, False]


@pytest.mark.parametrize(("delimiter", "decimal"), [(";", ","), ("\t", "."), (",", ",")])
def test_impute_keeps_the_marks_of_a_file(delimiter, decimal, of_orders, table, dopt_command):
    table = table.assign(id=range(7000, 7300), weight=np.arange(300) / 4, note=['a;=1,"b"', "1,=2"] * 150)
    table.to_csv("own.csv", index=False, sep=delimiter, decimal=decimal)
    for _ in range(2):
        assert dopt_command("impute", "model", "own.csv", "-o", "filled.csv", "--force").status == 0
    text = Path("filled.csv").read_text()
    assert f"{delimiter}7001{delimiter}" in text
    assert '"1,=2"' in text
    found = pd.read_csv(io.StringIO(text), sep=delimiter, decimal=decimal)
    kept = ["shop", "price", "tip", "id", "weight", "note"]
    pd.testing.assert_frame_equal(found[kept], of_orders.impute(table)[kept])


def test_outliers_names_rows_and_their_cells(of_orders, table, dopt_command):
    everything = read(dopt_command("outliers", "model", "new.csv").out)
    np.testing.assert_array_equal(everything[["row", "score"]].T, [range(300), of_orders.outlier_score(table)])
    np.testing.assert_array_equal(everything["column_1"].notna(), everything["score"] >= 2)
    top = read(dopt_command("outliers", "model", "new.csv", "--top", 20).out)
    assert top["row"].tolist() == everything.nlargest(20, "score")["row"].tolist()
    assert (top["row"][0], top["column_1"][0]) == (7, "tip")
    np.testing.assert_allclose(top["surprise_1"], np.nanmax(of_orders.explain(table.iloc[top["row"]]), axis=1))


@pytest.mark.parametrize("command", [["predict", "--column", "x1"], ["impute"], ["outliers"], ["outliers", "--top", 5]])
def test_workers_give_the_same_rows_in_the_same_order(command, client, dopt_command):
    dopt.estimate(NORMAL_ROWS).save("model")
    x = np.where(np.random.default_rng(0).random((3000, 3)) < 0.05, np.nan, NORMAL_ROWS[:3000])
    zarr.create_array("rows.zarr", data=x, chunks=(700, 3))
    dopt_command(*command, "model", "rows.zarr", "-o", "here.npy")
    there = dopt_command(*command, "model", "rows.zarr", "--scheduler", client.scheduler.address)
    found = read(there.out).select_dtypes(float)
    assert len(found) in (5, 3000)
    np.testing.assert_allclose(found.iloc[:, 0], np.load("here.npy")[:, int(command[0] == "outliers")])


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (["predict"], "--column"),
        (["predict", "--column", "prize"], "price"),
        (["predict", "--column", "tip", "--quantiles", "5,95"], "from 0 to 1"),
        (["predict", "--column", "tip", "--quantiles", "0.5,0.50"], "twice"),
        (["predict", "--column", "shop", "--quantiles", "0.5"], "no quantiles"),
        (["outliers", "--top", "0"], "whole number from 1"),
        (["impute", "-o", "new.csv", "--force"], "also the input"),
    ],
)
def test_a_mistake_is_named(table, dopt_command, arguments, words):
    refused = dopt_command(*arguments, "model", "new.csv")
    assert (refused.status, refused.out, words in refused.err) == (2, "", True)


@pytest.mark.parametrize("seed", [0, 1])
def test_every_seed_of_impute_draws_the_model_too(of_orders, table, dopt_command, monkeypatch, seed):
    drawn = []

    def plausible(cube, rng):
        drawn.append(cube)
        return cube

    monkeypatch.setattr(type(cube_of(of_orders)), "plausible", plausible)
    assert dopt_command("impute", "model", "new.csv", "--seed", seed).status == 0
    assert drawn
