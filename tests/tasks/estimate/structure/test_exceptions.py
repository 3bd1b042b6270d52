import dask.array as da
import numpy as np
import pandas as pd
import pytest

import dopt


def stays(n=300):
    rng = np.random.default_rng(0)
    start = pd.Timestamp("2024-01-01") + pd.to_timedelta(rng.integers(0, 200, n), unit="D")
    return pd.DataFrame({"start": start, "end": start + pd.to_timedelta(rng.geometric(0.2, n), unit="D")})


def test_a_stated_rule_that_rows_break_warns_with_their_count_and_one_of_them():
    table = stays()
    table.loc[[7, 20], "end"] = pd.Timestamp("2023-05-06")
    with pytest.warns(dopt.DoptWarning, match=r"2 of 300 rows break the rule 'end >= start'.*'end' = 2023-05-06"):
        density = dopt.estimate(table, rules=["end >= start"], effort="quick")
    assert list(map(str, density.rules)) == ["end >= start"]


@pytest.mark.filterwarnings("ignore:.*break the rule")
@pytest.mark.parametrize("rules", [["end < start"], ["weekday(end) < 3", "weekday(end) >= 3"]])
def test_rules_that_no_row_obeys_are_refused(rules):
    with pytest.raises(dopt.DataError, match="cannot be met"):
        dopt.estimate(stays(), rules=rules)


def test_a_stated_rule_holds_in_synthetic_rows_though_too_few_rows_show_it():
    rng = np.random.default_rng(0)
    high = rng.uniform(1, 9, 25).round(2)
    table = {"high": high, "low": (high * rng.uniform(0.7, 1, 25)).round(2)}
    drawn = dopt.estimate(table, rules=["low <= high"]).synthesize(2000, seed=1)
    assert np.mean(drawn.low <= drawn.high) > 0.99


@pytest.mark.slow
def test_the_share_is_that_of_the_whole_table_on_a_cluster(client):
    x = np.random.default_rng(0).normal(size=(100_000, 2))
    with pytest.warns(dopt.DoptWarning, match=f"{np.sum(x[:, 0] >= 3):,} of 100,000"):
        density = dopt.estimate(da.from_array(x, (30_000, 2)), rules=["x0 < 3"], effort="quick", client=client)
    assert density.rules[0].share == pytest.approx(np.mean(x[:, 0] < 3), abs=1e-12)


@pytest.mark.filterwarnings("ignore:.*break the rule", "ignore:overflow")
def test_the_share_is_right_though_the_sum_of_the_weights_overflows():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(200, 2))
    weights = rng.uniform(1, 2, len(x))
    density = dopt.estimate(x, weights=weights * 1e306, rules=["x0 < 1.5"], effort="quick")
    assert density.rules[0].share == pytest.approx(np.average(x[:, 0] < 1.5, weights=weights))
