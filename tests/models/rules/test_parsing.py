import numpy as np
import pandas as pd
import pytest

import dopt

N = 200


@pytest.fixture(scope="module")
def table():
    rng = np.random.default_rng(0)
    start = pd.Timestamp("2024-01-01") + pd.to_timedelta(rng.integers(0, 20, N), unit="D")
    city = rng.choice(["Lyon", "Nice", "Bonn"], N)
    return pd.DataFrame(
        {
            "start": start,
            "unit price": rng.integers(1, 50, N),
            "size": rng.integers(1, 9, N),
            "city": city,
            "other": np.roll(city, 1),
            "country": np.where(city == "Bonn", "DE", "FR"),
            "paid": rng.random(N) < 0.5,
        }
    )


@pytest.mark.filterwarnings("ignore:.*break the rule")
@pytest.mark.parametrize(
    ("text", "in_pandas"),
    [
        ("`unit price` >= 2 * size", "`unit price` >= 2 * size"),
        ("2 <= size < 7", "2 <= size < 7"),
        ("size % 2 = 0 or not paid", "size % 2 == 0 or not paid"),
        ("if city = 'Lyon' then size > 3", "city != 'Lyon' or size > 3"),
        ("city in ('Lyon', \"Nice\")", "city != 'Bonn'"),
        ("size not in (1, 2)", "size > 2"),
        ("city != other", "city != other"),
        ("start >= '2024-01-05'", "start >= '2024-01-05'"),
        ("weekday(start) < 5", "start.dt.day_of_week < 5"),
        ("size - (`unit price` // 10 - 1) > -size ^ 2 / 9", "size - (`unit price` // 10 - 1) > -size ** 2 / 9"),
        ("size + paid >= 4", "size + paid >= 4"),
        ("city -> country", "size > 0"),
    ],
)
def test_a_stated_rule_means_what_it_would_in_pandas_and_so_does_its_text(table, text, in_pandas):
    expected = table.eval(in_pandas, engine="python")
    for _ in range(2):
        rule = dopt.estimate(table, rules=[text], effort="quick", target="size").rules[0]
        assert rule.holds(table).tolist() == expected.tolist()
        assert rule.share == pytest.approx(expected.mean())
        text = str(rule)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("", "Write it as"),
        ("unit price > 3", "backticks"),
        ("sise > 3", "Did you mean 'size'"),
        ("size + 1", "must compare"),
        ("1 < 2", "no column that varies"),
        ("city = 'Paris'", "no label 'Paris'"),
        ("city > size", "holds labels"),
        ("start > 3", "Write a time"),
        ("start > '2024-02-31'", "no time"),
        ("flor(size) > 1", "Did you mean 'floor'"),
        ("min(size) > 1", "takes 2"),
        ("hour(start, 'Mars') = 1", "zone"),
        ("city -> city", "other columns"),
        ("city -> size + 1", "one column"),
        ("size.real > 0", "no column, number"),
        ("size > 0 # or not", "Write it as"),
        ("size > " + "-" * 500 + "1", "nested"),
        ("`unit price` * `unit price` = `unit price`", "cannot be solved"),
    ],
)
def test_a_rule_that_cannot_be_read_is_refused_with_the_cause(table, text, cause):
    with pytest.raises(dopt.OptionError, match=cause):
        dopt.estimate(table, rules=[text])


def test_a_stated_time_is_read_in_its_zone_just_after_the_clocks_change():
    times = pd.date_range("2024-03-10 05:00", periods=N, freq="10min", tz="America/New_York")
    rule = dopt.estimate(pd.DataFrame({"at": times}), rules=["at >= '2024-03-10 05:00'"], effort="quick").rules[0]
    assert rule.share == 1


def test_a_rule_is_never_executed(table, tmp_path):
    with pytest.raises(dopt.OptionError):
        dopt.estimate(table, rules=[f"size > len(open({str(tmp_path / 'made')!r}, 'w').name)"])
    assert not list(tmp_path.iterdir())
