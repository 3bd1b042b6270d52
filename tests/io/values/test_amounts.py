import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import dopt
from dopt.io.values.amounts import AmountReader, find_format, written

VALUES = np.random.default_rng(0).normal(900, 900, 200).round(2)


def continental(value):
    return f"{value:,.2f}".translate(str.maketrans(",.", ".,"))


FORMS = {
    "dollars": lambda value: f"{'-' * (value < 0)}${abs(value):,.2f}",
    "accounts": lambda value: f"(£{-value:,.2f})" if value < 0 else f"£{value:,.2f}",
    "euros": lambda value: f"{continental(value)}\xa0€",
    "francs": lambda value: f"{'-' * (value < 0)}CHF {abs(value):,.2f}".replace(",", "'"),
    "percent": lambda value: f"{value:.2f}%",
    "doses": lambda value: f"{value:g} mg/dL",
    "heat": lambda value: f"{value:.2f}°C",
    "area": lambda value: f"{value:.2f} m2",
}


def table(form):
    return pd.DataFrame({"amount": [FORMS[form](value) for value in VALUES.tolist()], "x": np.sin(np.arange(200))})


@pytest.mark.parametrize("form", FORMS)
def test_amounts_are_read_and_written_back(form):
    text = table(form)["amount"].to_numpy(object)
    found = find_format("amount", list(text), None, False)
    np.testing.assert_array_equal(AmountReader("amount", found, 0)(text), VALUES)
    assert [written(value, found) for value in VALUES] == list(text)


def test_other_spellings_in_one_column():
    read = AmountReader("a", find_format("a", ["$1,200.50"], None, False), 0)
    found = read(np.array(["$-5", "$ (5.00)", " $ 5 ", "$ -", "7", "N/A", None, "+$.5"], object))
    np.testing.assert_array_equal(found, [-5, -5, 5, 0, 7, np.nan, np.nan, 0.5])
    for cell in ("€5", "US$5", "$5 M", "$5k", "$1,5", "five", "$5-$9"):
        with pytest.raises(dopt.DataError, match=re.escape(repr(cell))):
            read(np.array([cell], object))


@pytest.mark.parametrize(
    "cells", [["INV204", "INV205"], ["5 kg", "5 g"], ["1st", "21st"], ["<5 kg", "6 kg"], ["5", "6"]]
)
def test_what_is_no_amount(cells):
    assert find_format("a", cells, None, False) is None


def test_a_mark_that_could_be_either():
    assert find_format("a", ["$32,000", "$45,000"], None, False).decimal == "."
    assert find_format("a", ["987 €", "1.234 €"], None, False).decimal == ","
    assert find_format("a", ["1,250 kg"], ".", False).decimal == "."
    with pytest.warns(dopt.DoptWarning, match="',' is taken as the decimal mark. If it is not, set `decimal`"):
        assert find_format("a", ["1,250 kg"], None, False).decimal == ","


@pytest.mark.slow
@pytest.mark.parametrize("form", ["dollars", "euros", "percent"])
def test_a_model_has_the_numbers_and_results_keep_their_form(form, dopt_command):
    frame = table(form)
    frame.loc[::9, "amount"] = None
    frame.to_csv("in.csv", index=False)
    numbers = frame.assign(amount=np.where(frame["amount"].isna(), np.nan, VALUES))
    plain = dopt.estimate(numbers, effort="quick")
    assert dopt_command("import", "in.csv", "in.zarr").status == 0
    for data in ("in.zarr", frame, "in.csv"):
        dopt.estimate(data, effort="quick").save("model.zarr", force=True)
        density = dopt.load("model.zarr")
        for rows in (numbers, frame, "in.csv", "in.zarr"):
            np.testing.assert_allclose(density.logpdf(rows), plain.logpdf(numbers))
        assert dopt.fit(data).columns == ["x"]
    with pytest.warns(dopt.DoptWarning, match="Dropped 23"):
        fits = [dopt.fit(data, columns="amount") for data in ("in.csv", frame, numbers)]
    for fit in fits[:2]:
        np.testing.assert_allclose(fit.logpdf(VALUES), fits[2].logpdf(VALUES))

    def as_text(values):
        return [None if np.isnan(value) else FORMS[form](value) for value in values.tolist()]

    expected = as_text(plain.synthesize(30, seed=1)["amount"])
    assert density.synthesize(30, seed=1, frame="arrow")["amount"].to_pylist() == expected
    assert density.synthesize(1, given={"amount": FORMS[form](5)})["amount"][0] == FORMS[form](5)
    assert dopt_command("synthesize", "model.zarr", "-n", 30, "--seed", 1, "-o", "out.csv").status == 0
    assert [None if pd.isna(cell) else cell for cell in pd.read_csv("out.csv")["amount"]] == expected
    filled = as_text(plain.impute(numbers)["amount"])
    assert list(density.impute(frame)["amount"]) == filled
    pd.testing.assert_frame_equal(density.impute(numbers), plain.impute(numbers))
    for name, read in (("f.csv", pd.read_csv), ("f.parquet", pd.read_parquet), ("f.xlsx", pd.read_excel)):
        assert dopt_command("impute", "model.zarr", "in.csv", "-o", name).status == 0
        assert list(read(name)["amount"]) == filled


def test_mixed_units_are_named_and_never_merged(tmp_path):
    frame = pd.concat([table("dollars"), table("accounts")[:9]])
    with pytest.warns(dopt.DoptWarning, match=r"it has '\$', '£', which dopt never merges\): 'amount'") as said:
        assert dopt.estimate(frame, effort="quick").columns == ["x"]
    assert "`types`" not in str(said[0].message)
    with pytest.raises(dopt.DataError, match="'amount'"):
        dopt.estimate(frame, types={"amount": "real"})
    Path(tmp_path, "late.csv").write_text(
        "a,b\n" + "".join(f"{k % 999} kg,{k % 7}\n" for k in range(30_000)) + "5 lb,1\n"
    )
    with pytest.raises(dopt.DataError, match="'5 lb' is in another unit"):
        dopt.estimate(tmp_path / "late.csv")


def test_a_few_recurring_amounts_stay_labels_unless_stated():
    frame = {"term": ["36 months", "60 months"] * 50, "crates": [f"{k % 7} crates" for k in range(100)]}
    assert set(dopt.estimate(frame, effort="quick").types.values()) == {"category"}
    stated = dopt.estimate(frame, types={"term": "integer", "crates": "real"}, effort="quick")
    assert stated.mean("term") == pytest.approx(48, abs=2)
    assert stated.synthesize(1, seed=1)["crates"][0].endswith(" crates")
