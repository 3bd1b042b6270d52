import dask.array as da
import dask.dataframe as dd
import numpy as np
import pytest
from helpers import NORMAL, NORMAL_ROWS, orders, shape
from scipy import stats
from sklearn.metrics import roc_auc_score

import dopt

FRESH = NORMAL.rvs(10_000, random_state=1)


def with_gaps(rows):
    return np.where(np.random.default_rng(0).random(rows.shape) < 0.1, np.nan, rows)


KINDS = {
    "average": dopt.estimate,
    "classes": lambda rows: dopt.estimate(np.vstack([with_gaps(rows[:-1]), rows[-1:]])),
    "steps": dopt.fit,
    "boosted": dopt.boost,
}


@pytest.fixture(scope="module", params=KINDS)
def density(request):
    return KINDS[request.param](NORMAL_ROWS)


@pytest.fixture(scope="module")
def average():
    return dopt.estimate(NORMAL_ROWS)


def test_it_is_calibrated_on_fresh_rows_of_the_true_distribution(density):
    """The rarer level rests on about 80 fitted rows, so it is known less well."""
    scores = density.outlier_score(FRESH)
    assert np.mean(scores > 1) == pytest.approx(0.1, rel=0.25)
    assert 0.01 / 2.5 < np.mean(scores > 2) < 0.01 * 2


def test_a_normal_has_its_closed_form(average):
    distances = np.sum(FRESH @ np.linalg.inv(NORMAL.cov) * FRESH, axis=1)
    errors = average.outlier_score(FRESH) + stats.chi2(3).logsf(distances) / np.log(10)
    assert np.abs(errors).mean() < 0.1


def test_fresh_rows_with_gaps_are_calibrated_too(average, of_orders):
    gappy = np.where([False, False, True], np.nan, FRESH)
    for scores in (average.outlier_score(gappy), of_orders.outlier_score(orders(10_000, 1))):
        assert 0.005 < np.mean(scores > 2) < 0.02
    assert average.outlier_score([np.nan] * 3) == 0
    assert np.isnan(dopt.fit(NORMAL_ROWS).outlier_score(gappy[:3])).all()


def test_it_keeps_ranking_far_beyond_the_rows(density):
    far = np.outer([6, 10, 100, 1e4, 1e8, 1e30], [0, 0, 1])
    for scores in (density.outlier_score(far), density.explain(far)[:, 2]):
        assert np.isfinite(scores).all()
        assert scores[0] > 3
        assert (np.diff(scores) > 0).all()


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("odd", [[0, 0, 9], [2, -2, 0]])
def test_a_row_of_the_fit_does_not_hide(kind, odd):
    rows = np.vstack([NORMAL_ROWS[:2000], odd])
    scores = KINDS[kind](rows).outlier_score(rows)
    assert scores.argmax() == 2000
    assert scores[-1] > np.log10(len(rows))


@pytest.mark.parametrize("has_category", [False, True])
def test_a_cell_in_the_wrong_unit_does_not_hide_in_the_fit_and_gets_the_blame(has_category):
    rng = np.random.default_rng(0)
    town = rng.integers(3, size=2000)
    area = rng.lognormal(4.3, 0.4, 2000)
    table = {"area": area, "price": area * rng.lognormal(8 + town / 3, 0.1), "fee": area * rng.lognormal(1, 0.2, 2000)}
    for row, (name, factor) in enumerate({"area": 100, "price": 0.001, "fee": -1}.items()):
        table[name][row] *= factor
    table |= {"town": np.array(["a", "b", "c"])[town]} if has_category else {}
    density = dopt.estimate(table)
    scores = density.outlier_score(table)
    assert scores[:3].min() > max(scores[3:].max(), 4)
    cells = density.explain({name: values[:3] for name, values in table.items()})
    assert cells.argmax(axis=1).tolist() == [0, 1, 2]
    assert (np.diag(cells) > 4).all()


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
def test_a_clump_of_odd_rows_in_the_fit_gets_its_mass_and_yet_does_not_hide(seed):
    rng = np.random.default_rng(seed)
    rows = np.vstack([rng.normal(size=(3000, 5)), rng.normal(4, 0.05, (30, 5))])
    density = dopt.estimate(rows)
    assert density.probability(lower=3) == pytest.approx(30 / 3030, rel=0.2)
    fresh = np.vstack([rng.normal(size=(3000, 5)), rng.normal(4, 0.05, (30, 5))])
    for table in (rows, fresh):
        scores = density.outlier_score(table)
        assert roc_auc_score(np.arange(3030) >= 3000, scores) > 0.98
        assert np.median(scores[3000:]) == pytest.approx(np.log10(3030 / 30), abs=0.3)  # as rare as its rows are


def test_a_hole_that_the_lookout_blurs_is_seen():
    rng = np.random.default_rng(0)
    density = dopt.estimate(np.column_stack([shape("ring", rng, 4000), rng.normal(size=4000)]))
    assert (density.outlier_score([[0.7, 0, 0], [1, 0, 0]]) > [2.5, 2]).tolist() == [True, False]


def test_a_row_outside_the_bounds_is_infinitely_odd():
    density = dopt.estimate(np.abs(NORMAL_ROWS[:500]), bounds=(0, None))
    assert np.isposinf(density.outlier_score([[-1, 1, 1], [np.inf, 1, 1]])).all()
    assert np.isposinf(density.explain([1, 1, -1])[0]).tolist() == [False, False, True]


def test_cells_of_a_normal_have_their_closed_form(average):
    precision = np.linalg.inv(NORMAL.cov)
    residuals = FRESH[:500] @ precision / np.sqrt(np.diag(precision))
    expected = -np.log10(2 * stats.norm.sf(np.abs(residuals)))
    assert np.abs(average.explain(FRESH[:500]) - expected).mean() < 0.05


def test_the_wrong_cell_is_the_most_surprising(of_orders):
    row = {"shop": "$web$", "size": "L", "paid": False, "items": 3, "price": 20.0, "tip": 0.0, "day": "2024-10-01"}
    wrong = {"shop": "moon", "items": 40, "price": 0.5, "tip": -3.0, "day": "2019-01-01"}
    cells = of_orders.explain([row | {name: value} for name, value in wrong.items()])
    assert [of_orders.columns[j] for j in cells.argmax(axis=1)] == list(wrong)
    assert (cells.max(axis=1) > 2.5).all()
    usual = of_orders.explain([row | {"tip": None}])[0]  # a missing price would speak for another shop
    assert np.isnan(usual).tolist() == [name == "tip" for name in row]
    assert np.nanmax(usual) < 1


def test_the_lookout_is_saved(average, tmp_path):
    average.save(tmp_path / "model")
    np.testing.assert_array_equal(dopt.load(tmp_path / "model").outlier_score(FRESH), average.outlier_score(FRESH))


def test_dask_inputs_stay_lazy_and_keep_their_order(average, of_orders, client):
    table = orders(100, 1)
    cases = (average, FRESH[:100], da.from_array(FRESH[:100], 30)), (of_orders, table, dd.from_pandas(table, 3))
    for density, rows, lazy in cases:
        np.testing.assert_allclose(density.outlier_score(lazy).compute(scheduler=client), density.outlier_score(rows))
        np.testing.assert_allclose(density.explain(lazy).compute(scheduler=client), density.explain(rows))


def test_a_new_value_in_a_constant_column_is_odd():
    with pytest.warns(dopt.DoptWarning, match="constant"):
        density = dopt.estimate(np.insert(NORMAL_ROWS[:1000], 1, 7, axis=1))
    usual, gap, new, infinite = density.outlier_score([[0, own, 0, 0] for own in (7, np.nan, 8, np.inf)])
    assert usual == gap < 1
    assert 3 < new < infinite == np.inf


def test_rows_from_after_the_fitted_period_bring_a_warning(of_orders, dopt_command):
    rows = orders(100, seed=5)
    assert np.median(of_orders.outlier_score(rows[rows["day"] > "2024-10-01"])) < 1
    later = rows.assign(day=rows["day"] + np.timedelta64(366, "D"))
    for ask in of_orders.outlier_score, of_orders.check:
        with pytest.warns(dopt.DoptWarning, match="after the period .* 'day' alone"):
            ask(later)
    assert of_orders.outlier_score(later[:1]) > 2
    of_orders.save("m.zarr")
    later.to_parquet("later.parquet")
    assert "after the period" in dopt_command("outliers", "m.zarr", "later.parquet").err
