import warnings

import numpy as np
import pandas as pd
import pytest

import dopt

N = 1000


def left_out(a, b):
    amounts = np.random.default_rng(1).lognormal(size=(2, N))
    with warnings.catch_warnings(action="ignore"):
        found = dopt.compare({"x": a, "amount": amounts[0]}, {"x": b, "amount": amounts[1]}, permutations=0)
    assert (found.log_bayes_factor < 3) == ("separate periods of 'x'" in str(found))
    return found.info["times_apart"] == ["x"]


def digits(rng, start):
    days = pd.Timestamp(start) + pd.to_timedelta(rng.integers(0, 30, N), "D")
    return days.strftime("%Y%m%d").astype(int).to_numpy()


CLOCKS = {
    "order numbers": lambda rng: np.arange(50_001, 50_001 + 2 * N).reshape(2, -1),
    "in any order": lambda rng: rng.permuted(np.arange(50_001, 50_001 + 2 * N).reshape(2, -1), axis=1),
    "shared by lines": lambda rng: rng.permuted((7000 + np.arange(2 * N) // 3).reshape(2, -1), axis=1),
    "a meter": lambda rng: rng.exponential(size=2 * N).cumsum().reshape(2, -1),
    "newest first": lambda rng: (np.arange(9000, 9000 - N, -1), np.arange(19_000, 19_000 - N, -1)),
    "milliseconds": lambda rng: 1_700_000_000_000 + rng.integers(0, 30 * 86_400_000, (2, N)) + [[0], [3 * 10**9]],
    "digits": lambda rng: (digits(rng, "2024-03-01"), digits(rng, "2024-04-01")),
}
JUMPS = {
    "another unit": lambda rng: rng.normal(50, 5, (2, N)) * [[1], [1000]],
    "sorted, in another unit": lambda rng: np.sort(rng.uniform(5, 9, (2, N))) * [[1], [100]],
    "sorted, and skewed": lambda rng: np.sort(rng.lognormal(size=(2, N))) + np.array([[0], [40]]),
    "uniform": lambda rng: rng.integers(0, 1000, (2, N)) + np.array([[0], [1000]]),
    "ages": lambda rng: rng.integers(18, 40, (2, N)) + np.array([[0], [22]]),
    "a clock that stopped": lambda rng: (
        pd.to_datetime(17 * 10**8 + rng.integers(0, 10**6, N), unit="s"),
        pd.to_datetime([0] * N),
    ),
    "a constant": lambda rng: np.ones((2, N)) * [[3], [4]],
}


@pytest.mark.parametrize("name", CLOCKS)
def test_a_counter_is_known_by_its_behaviour(name):
    assert left_out(*CLOCKS[name](np.random.default_rng(0)))


@pytest.mark.parametrize("name", JUMPS)
def test_a_measurement_that_jumped_is_a_difference(name):
    assert not left_out(*JUMPS[name](np.random.default_rng(0)))


def test_the_parts_of_a_date_go_with_it_in_any_zone():
    rng = np.random.default_rng(0)

    def month(start, days):
        local = pd.Timestamp(start, tz="America/New_York") + pd.to_timedelta(rng.integers(0, days * 86400, N), "s")
        return pd.DataFrame({"m": local.month, "d": local.day, "h": local.hour, "at": local.tz_convert("UTC")})

    with pytest.warns(dopt.DoptWarning, match="'m', 'd', 'at'"):
        found = dopt.compare(month("2023-02-01", 28), month("2023-07-01", 31))
    assert found.log_bayes_factor < 3
