import numpy as np
import pandas as pd
import pytest

import dopt
from dopt.models.calendar.times import calendar_of_times


def visits(zone, n=3000):
    rng = np.random.default_rng(0)
    day = pd.bdate_range("2023-01-02", periods=250)[rng.integers(0, 250, n)]
    at = (day + pd.to_timedelta(rng.integers(9 * 60, 17 * 60, n), unit="min")).tz_localize(zone)
    return pd.DataFrame({"at": at, "wait": rng.gamma(9, 1 + (at.hour == 12))})


@pytest.mark.slow
@pytest.mark.parametrize("zone", [None, "America/Chicago"])
def test_times_keep_their_hours_and_weekdays_and_tell_of_other_columns(zone, tmp_path):
    dopt.estimate(visits(zone), effort="quick").save(tmp_path / "model")
    density = dopt.load(tmp_path / "model")
    drawn = density.synthesize(4000, seed=1)
    at = drawn["at"].dt
    assert np.mean(at.hour.between(9, 16) & (at.day_of_week < 5)) > 0.998
    assert (at.second == 0).all()
    assert drawn.wait[at.hour == 12].mean() == pytest.approx(18, rel=0.1)
    night = visits(zone)[:20].assign(at=lambda own: own["at"] - pd.Timedelta(hours=9))
    assert np.isfinite(density.logpdf(night)).all()
    assert np.median(density.outlier_score(night)) > 3


def test_a_density_on_a_calendar_integrates_to_one():
    table = visits("America/Chicago")[["at"]]
    minutes = pd.date_range("2022-10-01", "2024-04-01", freq="min", tz="America/Chicago")
    assert 60 * dopt.estimate(table, effort="quick").pdf(pd.DataFrame({"at": minutes})).sum() == pytest.approx(
        1, abs=0.003
    )


def test_local_midnights_keep_their_weekdays():
    day = visits(None)["at"].dt.normalize().dt.tz_localize("Europe/Berlin")
    drawn = dopt.estimate({"day": day}, effort="quick").synthesize(2000, seed=1)["day"].dt
    assert (drawn.hour == 0).all()
    assert np.mean(drawn.day_of_week < 5) > 0.998


def test_paydays_and_seasons_are_learned():
    rng = np.random.default_rng(0)
    days = pd.date_range("2015-01-01", "2022-12-31")
    rates = np.where(days.day == 25, 10, 1) * np.where(days.month == 8, 0.1, 1)
    table = pd.DataFrame({"day": days[rng.choice(len(days), 4000, p=rates / rates.sum())]})
    real, drawn = table.day.dt, dopt.estimate(table, effort="quick").synthesize(8000, seed=1).day.dt
    assert np.mean(drawn.day == 25) == pytest.approx(np.mean(real.day == 25), abs=0.025)
    assert np.mean(drawn.month == 8) == pytest.approx(np.mean(real.month == 8), abs=0.006)


@pytest.mark.parametrize("seed", range(5))
def test_times_with_no_pattern_have_no_calendar(seed):
    seconds = np.random.default_rng(seed).uniform(0, 4e8, 2000).round()
    assert calendar_of_times(seconds, np.ones(2000), 1.0, None, False) is None


def test_a_later_time_counts_working_days():
    rng = np.random.default_rng(0)
    days, first = pd.bdate_range("2023-01-02", periods=400), rng.integers(0, 350, 2000)
    table = pd.DataFrame({"ordered": days[first], "sent": days[first + rng.choice([1, 3], 2000)]})
    drawn = dopt.estimate(table, effort="quick").synthesize(2000, seed=1)
    waits = np.busday_count(*(drawn[name].to_numpy("datetime64[D]") for name in table))
    assert np.mean(np.isin(waits, [1, 3]) & (drawn.sent.dt.day_of_week < 5)) > 0.99
