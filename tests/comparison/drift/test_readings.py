import datetime as dt

import numpy as np
import pandas as pd
import pytest

import dopt

pytestmark = pytest.mark.filterwarnings("ignore:Left out, as counters:dopt.DoptWarning")


def visits(start, days, seed, rows=2000, hours=(9, 17), shipping=(1, 3)):
    rng = np.random.default_rng(seed)
    at = pd.Timestamp(start) + pd.to_timedelta(rng.integers(0, days, rows) * 24 + rng.uniform(*hours, rows), "h")
    at = at.round("s")
    shipped = at.normalize() + pd.to_timedelta(rng.integers(*shipping, rows), "D")
    return pd.DataFrame({"at": at, "shipped": shipped, "amount": rng.lognormal(size=rows)})


@pytest.mark.slow
def test_months_with_other_numbers_of_mondays_are_alike():
    starts = [("2023-02-01", 28), ("2023-04-01", 30), ("2023-05-01", 31), ("2023-08-01", 31)]
    tables = [visits(*start, seed, 20_000) for seed, start in enumerate(starts)]
    for a, b in zip(tables, tables[1:] + tables[:1], strict=True):
        assert dopt.compare(a, b, permutations=0).log_bayes_factor < 3


def test_later_hours_and_lost_weekdays_are_seen():
    march = visits("2023-03-01", 31, 0).drop(columns="shipped")
    later = visits("2023-04-01", 30, 1, hours=(9, 20)).drop(columns="shipped")
    assert dopt.compare(march, later, permutations=0).regions()[0].lower == {"time of day of at": dt.time(17)}
    april = visits("2023-04-01", 30, 1).drop(columns="shipped")
    found = dopt.compare(march, april[april["at"].dt.day_of_week != 2], permutations=0)
    assert found.regions()[0].levels == {"weekday of at": ["Wednesday"]}
    assert max(found.shares, key=found.shares.get) == "at"


@pytest.mark.parametrize("options", [{}, {"chunk_rows": 700}])
def test_slower_shipping_is_seen_and_saved(options, tmp_path):
    march, april = visits("2023-03-01", 31, 0), visits("2023-04-01", 30, 1, shipping=(5, 9))
    found = dopt.compare(march, april, permutations=0, **options)
    assert found.regions()[0].columns == ["time from at to shipped"]
    assert found.size > 0.95
    assert set(found.columns) == {"at", "shipped", "amount"}
    found.save(tmp_path / "drift.zarr")
    loaded = dopt.load(tmp_path / "drift.zarr")
    assert (str(loaded), loaded.describe()) == (str(found), found.describe())
    assert loaded.log_ratio(march).max() < 0 < loaded.log_ratio(april).min()
    assert np.isfinite(loaded.log_ratio(april[["amount"]])).all()


def test_single_days_have_no_weekday_to_compare():
    found = dopt.compare(
        *(visits(day, 1, seed)[["at", "amount"]] for seed, day in enumerate(["2023-03-01", "2023-03-02"]))
    )
    assert found.columns == ("amount",)
