"""Small everyday tables, in which effects must keep their size."""

import numpy as np
import pandas as pd
import pytest

import dopt


@pytest.fixture
def rng():
    return np.random.default_rng(1)


def test_each_level_has_its_own_range(rng):
    which = rng.integers(0, 40, 2000)
    result = (rng.lognormal(2, 1.8, 40)[which] * rng.lognormal(0, 0.1, 2000)).round(3)
    table = pd.DataFrame({"test": [f"test{k}" for k in which], "result": result, "age": rng.integers(18, 90, 2000)})
    assert np.mean(dopt.estimate(table).outlier_score(table[:200].assign(result=3 * result[:200])) > 2) >= 0.9


def test_a_rare_class_is_learned(rng):
    is_faulty = np.arange(1500) < 12
    state = np.where(is_faulty, "faulty", "ok")
    density = dopt.estimate({"hum": rng.normal(7.0 * is_faulty), "heat": rng.normal(size=1500), "state": state})
    found = density.predict("state", {"hum": rng.normal(7, 1, 200), "heat": rng.normal(size=200)})
    assert found.probabilities[:, found.levels.index("faulty")].mean() >= 0.8


def test_a_missing_value_tells(rng):
    is_missing = rng.random(1500) < 0.3
    ill = np.where(rng.random(1500) < np.where(is_missing, 0.05, 0.6), "yes", "no")
    table = {"test": np.where(is_missing, np.nan, rng.normal(5, 1, 1500)), "age": rng.normal(50, 10, 1500), "ill": ill}
    found = dopt.estimate(table).predict("ill", {"test": [None], "age": [50]})
    assert found.probabilities[0, found.levels.index("yes")] <= 0.12


def test_fourteen_rows_give_a_line(rng):
    volume = 1.5 * np.arange(1, 15)
    table = pd.DataFrame({"volume": volume + rng.normal(0, 0.05, 14), "mass": rng.normal(10 * volume)})
    table.loc[1, "mass"] = np.nan
    assert dopt.estimate(table).impute(table)["mass"][1] == pytest.approx(30, abs=8)


def test_fifteen_rows_give_honest_intervals(rng):
    inside = []
    for _ in range(40):
        x = rng.normal(size=315)
        y = rng.normal(2 * x)
        low, high = dopt.estimate({"x": x[:15], "y": y[:15]}, target="y").predict("y", {"x": x[15:]}).interval(0.9)
        inside.append((low <= y[15:]) & (y[15:] <= high))
    assert 0.86 <= np.mean(inside) <= 0.96


def test_six_positive_weights_give_no_negative_ones():
    table = pd.DataFrame({"kg": [3.5, 9.0, 0.7, 4.1, 2.2, 6.0], "seen": [True, False, True, True, False, True]})
    assert np.mean(dopt.estimate(table).synthesize(4000, seed=1)["kg"] < 0) <= 0.01


@pytest.mark.filterwarnings("ignore:.*year.*:dopt.DoptWarning")
def test_a_constant_can_be_given(rng):
    density = dopt.estimate({"year": np.full(100, 2024), "x": rng.normal(size=100), "y": rng.normal(size=100)})
    assert density.synthesize(5, seed=1, given={"year": 2024})["year"].tolist() == [2024] * 5


def test_a_missing_value_can_be_given(rng):
    home = rng.choice(["rents", "owns", "borrows"], 600)
    table = pd.DataFrame({"home": home, "rate": np.where(home == "borrows", rng.normal(4, 1, 600).round(2), np.nan)})
    drawn = dopt.estimate(table).synthesize(500, seed=1, given={"rate": None})
    assert np.mean(drawn["rate"].isna() & (drawn["home"] != "borrows")) >= 0.95


def wages(rng, n):
    school = np.clip(rng.normal(13, 3, n).round(), 0, 18)
    table = pd.DataFrame({"school": school, "years": rng.integers(0, 45, n), "area": rng.choice(list("nesw"), n)})
    table = table.assign(city=rng.random(n) < 0.7, part_time=rng.random(n) < 0.1)
    logs = rng.normal(4.5 + 0.09 * school + 0.02 * table["years"] - table["part_time"], 0.55)
    return table.assign(wage=np.exp(logs).round(2))


def slope(table):
    inputs = np.c_[np.ones(len(table)), table[["school", "years", "part_time"]].astype(float)]
    return np.linalg.lstsq(inputs, np.log(table["wage"].clip(lower=1)), rcond=None)[0][1]


@pytest.mark.slow
def test_a_slope_survives_synthesis(rng):
    tables = [wages(rng, 1500) for _ in range(3)]
    ratios = [slope(dopt.estimate(table).synthesize(30_000, seed=1)) / slope(table) for table in tables]
    assert np.mean(ratios) == pytest.approx(1, abs=0.07)


@pytest.mark.slow
def test_a_slope_survives_imputation(rng):
    ratios = []
    for table in (wages(rng, 1500) for _ in range(4)):
        hidden = table.assign(school=table["school"].mask(rng.random(1500) < 0.4))
        ratios += [slope(filled) / slope(table) for filled in dopt.estimate(hidden).impute(hidden, draws=5, seed=1)]
    assert np.mean(ratios) == pytest.approx(1, abs=0.07)


@pytest.mark.slow
def test_the_effect_of_a_month_survives(rng, n=15_000):
    month, day, load = rng.integers(1, 13, n), rng.integers(1, 31, n), rng.normal(size=n)
    others = {"day": day, "line": rng.choice(list("abcdefgh"), n), "hour": rng.integers(5, 23, n)}
    others |= {f"x{k}": (rng.lognormal(load, 0.3) * 100).round() for k in range(4)}
    scale = np.where(month == 7, 30, np.where(month == 11, 12, 20))
    table = pd.DataFrame({"month": month, **others, "delay": (rng.exponential(scale) - 5).round()})
    density, means = dopt.estimate(table), table.groupby("month")["delay"].mean()
    july, november = (density.synthesize(20_000, seed=1, given={"month": k})["delay"].mean() for k in (7, 11))
    assert july - november == pytest.approx(means[7] - means[11], rel=0.12)
