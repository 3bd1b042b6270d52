import numpy as np
import pandas as pd
import pytest

from dopt.models.calendar.parts import PARTS, from_digits, local, to_digits


@pytest.mark.parametrize("zone", [None, "Europe/Berlin", "Australia/Lord_Howe"])
def test_the_parts_of_a_time_are_those_of_pandas(zone):
    seconds = np.random.default_rng(0).integers(-(10**9), 2 * 10**9, 5000)
    times = pd.to_datetime(seconds, unit="s", utc=True).tz_convert(zone)
    expected = {
        name: getattr(times, name.replace("weekday", "day_of_week")) for name in PARTS.keys() - {"week", "midnight"}
    }
    for name, values in (expected | {"week": times.isocalendar().week}).items():
        assert PARTS[name](local(seconds.astype(float), zone)).tolist() == values.tolist(), name


def test_only_a_date_that_exists_has_a_time():
    numbers = np.array([20240229, 20230229, 20240431, 20241301, 20240100, np.nan])
    assert np.isnan(from_digits(numbers)).tolist() == [False, *[True] * 5]
    assert to_digits(from_digits(numbers[:1])) == 20240229
