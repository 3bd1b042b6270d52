import numpy as np
import pandas as pd
import polars as pl
import pytest
from helpers import as_estimate_reads

import dopt

RNG = np.random.default_rng(5)
CODES = ["00501", "02134", "10001", "60614", "94110"]
HOMES = pd.DataFrame(
    {
        "zip": RNG.choice(CODES, 300),
        "account": [f"{number:08}" for number in RNG.integers(0, 10**8, 300)],
        "month": [f"{month:02}" for month in RNG.integers(1, 13, 300)],
        "rent": RNG.normal(900, 100, 300).round(),
    }
)


@pytest.fixture
def path(tmp_path):
    HOMES.to_csv(tmp_path / "homes.csv", index=False)
    return tmp_path / "homes.csv"


@pytest.mark.parametrize("way", ["file", "pandas", "polars", "imported"])
def test_codes_keep_their_zeros_and_a_padded_month_its_order(way, path, dopt_command, tmp_path):
    if way == "imported":
        dopt_command("import", path, tmp_path / "homes.zarr")
        assert dopt.fit(tmp_path / "homes.zarr").columns == list(HOMES)
    data = {"file": path, "pandas": HOMES, "polars": pl.from_pandas(HOMES), "imported": tmp_path / "homes.zarr"}[way]
    dopt.estimate(data, effort="quick").save(tmp_path / "model.zarr")
    density = dopt.load(tmp_path / "model.zarr")
    assert density.levels == {"zip": CODES}
    drawn = density.synthesize(2000, seed=0)
    assert set(drawn["zip"]) == set(CODES)
    assert drawn["account"].str.fullmatch(r"\d{8}").all()
    assert set(drawn["month"]) == (set(HOMES["month"]) if way == "pandas" else set(range(1, 13)))
    spring = HOMES["month"].between("03", "05").mean()
    assert density.probability({"month": 3}, {"month": 5}) == pytest.approx(spring, abs=0.06)
    for same in (data, pd.read_csv(path)):
        np.testing.assert_allclose(density.logpdf(same), density.logpdf(HOMES))


def test_a_text_file_of_synthetic_rows_keeps_all_padding(path, dopt_command, tmp_path):
    dopt.estimate(path, effort="quick").save(tmp_path / "model.zarr")
    dopt_command("synthesize", tmp_path / "model.zarr", "-n", 200, "-o", tmp_path / "new.csv")
    drawn = pd.read_csv(tmp_path / "new.csv", dtype=str)
    assert [set(drawn[name].str.len()) for name in ("zip", "account", "month")] == [{5}, {8}, {2}]


def test_codes_are_numbers_to_fit_and_to_a_model_that_took_them_so(path, dopt_command, tmp_path):
    numbers = pd.read_csv(path)
    np.testing.assert_allclose(dopt.fit(path).logpdf(numbers), dopt.fit(numbers).logpdf(numbers))
    density = dopt.estimate(numbers, effort="quick")
    dopt_command("import", path, tmp_path / "homes.zarr", "--types", "zip=category")
    for data in (path, HOMES, tmp_path / "homes.zarr"):
        np.testing.assert_allclose(density.logpdf(data), density.logpdf(numbers))


@pytest.mark.parametrize(
    ("cells", "is_category", "width"),
    [
        (["007", "07", "7", "0042"], True, 0),
        ([f"{day:03}" for day in range(1, 367)], False, 3),
        ([f"{bearing:03}" for bearing in range(0, 360, 10)], False, 3),
        ([*map(str, range(5, 500)), "007"], False, 0),
        (["0", "10", "200"], False, 0),
        (["00.5", "01.5", "12"], False, 0),
    ],
)
def test_padded_measurements_are_no_labels(cells, is_category, width):
    (own,), _ = as_estimate_reads({"c": cells * 3})
    assert (own.is_category, own.width) == (is_category, width)


def test_a_sample_of_codes_is_scored_by_its_positions_and_a_frame_by_its_numbers():
    density = dopt.estimate({"shop": ["001", "002", "002", "002", "007"] * 40}, effort="quick")
    assert density.pdf(np.array([0.0, 1.0, 2.0])) == pytest.approx([0.2, 0.6, 0.2], abs=0.02)
    assert density.pdf({"shop": [1, 2]}) == pytest.approx([0.2, 0.6], abs=0.02)


def test_a_padded_column_with_a_period_is_one_of_numbers():
    density = dopt.estimate({"wind": ["010", "090", "270", "350"] * 50}, periodic={"wind": (0, 360)}, effort="quick")
    assert density.types == {"wind": "integer"}
    assert density.logpdf([450]) == pytest.approx(density.logpdf([90]))


ACCOUNTS = [1234567890123456789, 987654321098765431, 555555555555555557]


@pytest.mark.parametrize("codes", [ACCOUNTS, ["008.45", "038.9", "250.00", "042"], ["+4412345", "+3312345"]])
@pytest.mark.parametrize("as_file", [False, True])
def test_recurring_codes_that_no_float_gives_back_are_labels(codes, as_file, tmp_path):
    table = pd.DataFrame({"code": pd.array(codes * 50), "x": np.tile(np.arange(len(codes)) * 10.0, 50)})
    table.loc[0, "code"] = None
    table.to_csv(tmp_path / "t.csv", index=False)
    data = tmp_path / "t.csv" if as_file else table
    density = dopt.estimate(data, effort="quick")
    assert set(map(str, density.synthesize(300, seed=0)["code"].dropna())) == set(map(str, codes))
    assert list(map(str, density.impute(data)["code"])) == list(map(str, codes * 50))


def test_long_integers_that_stay_numbers_are_warned_of_if_they_recur():
    with pytest.warns(dopt.DoptWarning, match=f"'n' has recurring integers, such as {ACCOUNTS[0]}"):
        (own,), _ = as_estimate_reads({"n": [1, 2, 3, ACCOUNTS[0]] * 5})
    assert not own.is_category
    nanoseconds = [1_700_000_000_001_000_000 + day * 86_400_001_000_000 for day in range(300)]
    (own,), _ = as_estimate_reads({"n": nanoseconds * 5})
    assert not own.is_category


@pytest.mark.parametrize("cells", [ACCOUNTS, ["008.5", "038.25", "120.0"]])
def test_what_looks_like_codes_is_a_number_if_it_has_bounds(cells):
    density = dopt.estimate({"n": cells * 40}, bounds={"n": (0, None)}, effort="quick")
    assert density.probability(upper={"n": 1.05 * min(map(float, cells))}) == pytest.approx(1 / 3, abs=0.03)


@pytest.mark.parametrize("codes", [["008.45", "038.9", "042"], ["1234567890123456789", "987654321098765431", "5557"]])
def test_fit_takes_imported_codes_as_it_takes_them_in_their_file(codes, dopt_command):
    rng = np.random.default_rng(0)
    pd.DataFrame({"code": rng.choice(codes, 300), "x": rng.normal(size=300)}).to_csv("t.csv", index=False)
    assert "codes in 'code' are stored as numbers" in dopt_command("import", "t.csv", "t.zarr").err
    np.testing.assert_array_equal(dopt.fit("t.zarr").sample(50, seed=0), dopt.fit("t.csv").sample(50, seed=0))
    assert dopt.fit("t.zarr").columns == ["code", "x"]
