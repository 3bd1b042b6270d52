import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from helpers import invoices, rules_of

import dopt

sys.path.append(str(Path(__file__).parents[4] / "scripts" / "benchmarks"))
from ruleless_tables import ruleless_table

N = 1500
CASES = {}


def finds(*rules):
    return lambda make: CASES.setdefault(make.__name__, (make, list(rules)))


def amounts(rng, mean=4):
    return rng.lognormal(mean, 0.7, N).round(2)


def days(rng, span=900):
    return pd.Timestamp("2021-03-01") + pd.to_timedelta(rng.integers(0, span, N), unit="D")


@finds("total = net + postage + tax", "tax = 0.2 * net")
def sums_and_rates(rng):
    return invoices(N)


@finds("profit = revenue - cost")
def a_difference_from_round_numbers(rng):
    revenue, cost = 100.0 * rng.integers(5, 90, N), amounts(rng, 7)
    return {"revenue": revenue, "cost": cost, "profit": (revenue - cost).round(2)}


@finds("due = count * price * (1 - discount)")
def a_product_with_a_discount(rng):
    count, price, discount = rng.integers(1, 30, N), amounts(rng), rng.choice([0, 0.05, 0.1, 0.25], N)
    return {"count": count, "price": price, "discount": discount, "due": (count * price * (1 - discount)).round(2)}


@finds("due = count * price + freight")
def a_sum_of_products(rng):
    count, price, freight = rng.integers(1, 9, N), amounts(rng, 3), amounts(rng, 2)
    return {"count": count, "price": price, "freight": freight, "due": (count * price + freight).round(2)}


@finds("bmi = 10000 * weight / height ** 2")
def a_ratio_with_a_power(rng):
    weight, height = rng.normal(75, 12, N).round(1), rng.normal(172, 9, N).round()
    return {"weight": weight, "height": height, "bmi": (weight / (height / 100) ** 2).round(1)}


@finds("fahrenheit = 1.8 * celsius + 32")
def other_units(rng):
    celsius = rng.normal(12, 8, N).round(1)
    return {"celsius": celsius, "fahrenheit": (1.8 * celsius + 32).round(2)}


@finds("c = a + b")
def unrounded_numbers(rng):
    a, b = rng.normal(size=(2, N))
    return {"a": a, "b": b, "c": a + b}


@finds("c = a + b")
def single_precision(rng):
    a, b = rng.gamma(3, size=(2, N)).astype(np.float32)
    return {"a": a, "b": b, "c": a + b}


@finds("boxes = ceil(items / 12)")
def rounding_up(rng):
    items = rng.integers(1, 900, N)
    return {"items": items, "boxes": -(-items // 12)}


@finds("x -> y (on a curve)")
def a_curve(rng):
    x = rng.uniform(0, 6, N).round(4)
    return {"x": x, "y": (np.sin(x) + np.tanh(x - 2)).round(3)}


@finds("score -> grade (it changes at 60, 70, 85)")
def ranges(rng):
    score = rng.normal(72, 12, N).round()
    return {"score": score, "grade": np.array(list("FCBA"))[np.digitize(score, [60, 70, 85])]}


@finds("city -> region", "region -> country")
def lookups_without_the_one_that_follows(rng):
    city = rng.integers(0, 48, N)
    names = {"city": city, "region": city % 12, "country": city % 3}
    return {name: [f"{name} {k}" for k in own] for name, own in names.items()}


@finds("size, zone -> postage")
def a_lookup_by_two_keys(rng):
    size, zone = rng.integers(0, 4, N), rng.integers(0, 6, N)
    postage = rng.choice([3.5, 4.95, 7.2, 9.0, 12.5, 15.0, 21.0], (4, 6))[size, zone]
    return {"size": np.array(list("SMLX"))[size], "zone": np.array(list("abcdef"))[zone], "postage": postage}


@finds("year = year(day)", "quarter = quarter(day)", "weekday(day) -> name")
def parts_of_a_date(rng):
    day = days(rng)
    return {"day": day, "year": day.year, "quarter": day.quarter, "name": day.day_name()}


@finds("hour = hour(at, 'Europe/Berlin')")
def an_hour_in_another_zone(rng):
    at = (days(rng) + pd.to_timedelta(rng.integers(0, 86400, N), unit="s")).tz_localize("UTC")
    return {"at": at, "hour": at.tz_convert("Europe/Berlin").hour}


@finds("nights = days(left - came)", "came <= left")
def a_duration(rng):
    came, nights = days(rng, 300), rng.geometric(0.08, N)
    return {"came": came, "left": came + pd.to_timedelta(nights, unit="D"), "nights": nights}


@finds("days(due - sent) = 30")
def a_fixed_duration(rng):
    sent = days(rng)
    return {"sent": sent, "due": sent + pd.Timedelta(days=30)}


@finds("a + b + c + d = 1")
def boolean_flags(rng):
    return pd.get_dummies(rng.choice(list("abcd"), N)).assign(x=rng.normal(size=N))


@finds("sand + silt + clay = 100")
def shares_of_a_whole(rng):
    sand, silt = (100 * rng.dirichlet([1, 2, 1], N)[:, :2]).round(1).T
    return {"sand": sand, "silt": silt, "clay": (100 - sand - silt).round(1)}


@finds("clicks <= views", "orders <= clicks")
def orders_without_the_one_that_follows(rng):
    views = rng.poisson(rng.gamma(2, 8, N))
    clicks = rng.binomial(views, rng.beta(3, 1, N))
    return {"views": views, "clicks": clicks, "orders": rng.binomial(clicks, rng.beta(2, 1, N))}


@finds("if age < 18 then licence = 'no'")
def a_region(rng):
    age = rng.integers(5, 80, N)
    return {"age": age, "licence": np.where((age >= 18) & (rng.random(N) < 0.8), "yes", "no")}


@pytest.mark.slow
@pytest.mark.parametrize("name", CASES)
def test_a_rule_is_found_and_synthetic_rows_obey_it(name):
    make, expected = CASES[name]
    density = dopt.estimate(pd.DataFrame(make(np.random.default_rng(0))), effort="quick")
    assert sorted(map(str, density.rules)) == sorted(expected)
    drawn = density.synthesize(1000, seed=1)
    for rule in density.rules:
        assert rule.share >= 0.98
        assert rule.holds(drawn).mean() >= rule.share - 0.015


@pytest.mark.slow
@pytest.mark.parametrize("name", sorted(CASES.keys() - {"a_curve", "ranges"}))
def test_dirty_and_missing_cells_do_not_hide_a_rule(name):
    make, expected = CASES[name]
    rng = np.random.default_rng(0)
    table = pd.DataFrame(make(rng))
    for column in table:
        rows = rng.choice(N, 5, replace=False)
        table.loc[rows, column] = table[column].to_numpy()[rng.choice(N, 5)]
    table = table.mask(rng.random(table.shape) < 0.03 * (table.dtypes != "bool").to_numpy())
    assert set(expected[:1]) <= set(rules_of(table))


@pytest.mark.slow
@pytest.mark.parametrize("rows", [30, 100, 500, 3000])
@pytest.mark.parametrize("seed", range(500, 503))
def test_no_rule_is_invented(rows, seed):
    assert rules_of(ruleless_table(seed, rows, 8)) == []


def test_a_close_relation_is_no_rule():
    rng = np.random.default_rng(0)
    x = rng.normal(50, 20, N).round(1)
    assert rules_of({"x": x, "y": (2 * x + rng.normal(0, 0.1, N)).round(1)}) == []


def test_a_rule_among_many_columns_is_found():
    rng = np.random.default_rng(0)
    table = pd.DataFrame(rng.gamma(3, 5, (400, 80)).round(2)).add_prefix("x")
    table["x40"] = (table.x3 + table.x70 + table.x77).round(2)
    assert rules_of(table, target="x40") == ["x40 = x3 + x70 + x77"]


def test_with_none_no_rule_is_found():
    assert rules_of(invoices(300), rules=None) == []


@pytest.mark.slow
def test_a_formula_that_holds_in_a_part_of_the_rows_holds_as_often_in_synthetic_ones():
    rng = np.random.default_rng(0)
    fare = rng.integers(10, 120, 3000) / 2
    tip = np.where(rng.random(3000) < 0.4, 0.2 * fare, fare * rng.uniform(0.05, 0.3, 3000)).round(2)
    density = dopt.estimate({"fare": fare, "tip": tip}, effort="quick")
    drawn = density.synthesize(4000, seed=1)
    assert density.rules == []
    assert np.isclose(drawn.tip, 0.2 * drawn.fare).mean() == pytest.approx(0.4, abs=0.05)


@pytest.mark.slow
def test_a_total_keeps_its_few_surcharges():
    rng = np.random.default_rng(0)
    a, b = amounts(rng), amounts(rng, 3)
    total = (a + b + rng.choice([0.3, 0.8, 3.3], N)).round(2)
    drawn = dopt.estimate({"a": a, "b": b, "total": total}, effort="quick").synthesize(2000, seed=1)
    assert (drawn.total - drawn.a - drawn.b).round(2).isin([0.3, 0.8, 3.3]).mean() > 0.99
