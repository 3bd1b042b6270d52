from itertools import product

import numpy as np
import pandas as pd
import pytest
from helpers import invoices

import dopt


@pytest.fixture(scope="module")
def of_invoices():
    return dopt.estimate(invoices(1500), effort="quick")


def adds_up(table):
    return np.isclose(table.net + table.postage + table.tax, table.total) & (abs(table.tax - table.net / 5) < 0.0051)


@pytest.mark.slow
def test_a_density_with_rules_adds_up_to_one_and_is_that_of_its_draws():
    rng = np.random.default_rng(0)
    whole = rng.integers(10, 40, 1500)
    part = rng.binomial(whole, rng.beta(2, 1, 1500))
    total = np.where(rng.random(1500) < 0.05, rng.integers(15, 75, 1500), whole + part)
    density = dopt.estimate({"whole": whole, "part": part, "total": total}, effort="quick")
    assert {"total = whole + part", "part <= whole"} == set(map(str, density.rules))
    lattice = pd.DataFrame(product(range(5, 45), range(-4, 46), range(0, 100)), columns=density.columns)
    masses = density.pdf(lattice + rng.uniform(-0.49, 0.49, lattice.shape))
    assert masses.sum() == pytest.approx(1, abs=0.02)
    drawn = density.synthesize(20_000, seed=1)
    for event in "total == whole + part", "part == whole", "total > 50":
        assert masses[lattice.eval(event)].sum() == pytest.approx(drawn.eval(event).mean(), abs=0.02)
    assert drawn.eval("total == whole + part").mean() == pytest.approx(0.95, abs=0.015)


@pytest.mark.parametrize("top", [100, 1200])
def test_a_rule_about_a_remainder_leaves_every_turn_its_mass(top):
    x = np.random.default_rng(0).integers(0, top, 1500)
    table = pd.DataFrame({"x": x[x % 10 < 7]})
    density = dopt.estimate(table, rules=["x % 10 < 7"], effort="quick")
    assert density.logpdf(table).mean() > -np.log(top) - 0.1
    drawn = density.synthesize(2000, seed=0).x
    assert drawn.mean() == pytest.approx(table.x.mean(), rel=0.1)
    if top == 100:
        assert np.mean(drawn % 10 < 7) > 0.99


@pytest.mark.slow
@pytest.mark.parametrize("given", [{"total": 64.95}, {"tax": 10.0}, {"total": slice(200, None)}, {"shop": "north"}])
def test_rows_obey_the_rules_under_a_condition(of_invoices, given):
    assert adds_up(of_invoices.synthesize(500, seed=1, given=given)).mean() >= 0.99


@pytest.mark.parametrize("missing", [["net"], ["postage"], ["tax"], ["total"], ["tax", "total"], ["postage", "tax"]])
def test_imputation_solves_a_sum(of_invoices, missing):
    table = invoices(200, seed=1)
    filled = of_invoices.impute(table.assign(**dict.fromkeys(missing, np.nan)))
    assert np.isclose(filled[missing], table[missing]).mean() >= 0.99


def test_imputed_cells_add_up_where_the_row_leaves_them_open(of_invoices):
    table = invoices(200, seed=1).assign(postage=np.nan, total=np.nan)
    assert adds_up(of_invoices.impute(table)).all()
    assert adds_up(of_invoices.impute(table, draws=1, seed=1)[0]).mean() >= 0.99


def test_a_row_that_breaks_a_rule_has_a_finite_density_and_a_high_score(of_invoices):
    table = invoices(100, seed=1)
    wrong = table.assign(total=table.total + 0.03)
    assert np.isfinite(of_invoices.logpdf(wrong)).all()
    assert of_invoices.outlier_score(wrong).min() > 3 > np.quantile(of_invoices.outlier_score(table), 0.97)
    assert of_invoices.outlier_score(wrong.assign(shop=None)).min() > 3


def test_held_out_is_the_log_density_of_new_rows(of_invoices):
    assert of_invoices.info["held_out"] == pytest.approx(of_invoices.logpdf(invoices(2000, seed=1)).mean(), abs=0.2)


def test_a_start_is_predicted_from_its_end():
    rng = np.random.default_rng(0)
    seconds = 86400 * rng.integers(19_000, 19_100, 2500) + rng.normal(50_000, 12_000, 2500).round()
    start = pd.to_datetime(seconds, unit="s")
    rides = pd.DataFrame({"start": start, "end": start + pd.to_timedelta(rng.integers(500, 700, 2500), unit="s")})
    starts = dopt.estimate(rides[:2000], effort="quick").predict("start", rides[2000:]).median()
    assert np.median(np.abs((starts - rides.start[2000:]).dt.total_seconds())) < 80


def test_a_target_model_heeds_a_rule_and_an_offset():
    table = invoices(500)
    fresh = invoices(50, seed=1)
    predicted = dopt.estimate(table, target="total", effort="quick").predict("total", fresh).median()
    assert predicted == pytest.approx(fresh.total.to_numpy())
    rng = np.random.default_rng(0)
    start = pd.to_datetime(rng.integers(1.6e9, 1.7e9, 600), unit="s")
    rides = pd.DataFrame({"start": start, "end": start + pd.to_timedelta(rng.integers(500, 700, 600), unit="s")})
    ends = dopt.estimate(rides[:500], target="end", effort="quick").predict("end", rides[500:]).median()
    assert np.abs((ends - rides.start[500:]).dt.total_seconds() - 600).max() < 40
