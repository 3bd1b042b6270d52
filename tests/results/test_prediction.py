import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from helpers import NORMAL, NORMAL_ROWS, as_one_block, orders, random_steps, shape
from scipy import stats
from sklearn.datasets import make_friedman1

import dopt
from dopt.results import prediction as module

FRESH = NORMAL.rvs(300, random_state=1)
GAPPY = np.where(np.random.default_rng(0).random(NORMAL_ROWS.shape) < 0.1, np.nan, NORMAL_ROWS)
KINDS = {
    "average": lambda: dopt.estimate(NORMAL_ROWS),
    "classes": lambda: dopt.estimate(GAPPY),
    "steps": lambda: dopt.fit(NORMAL_ROWS),
    "boosted": lambda: dopt.boost(NORMAL_ROWS),
    "smooth": lambda: dopt.smooth(dopt.fit(NORMAL_ROWS[:2000])),
}


@pytest.fixture(scope="module", params=KINDS)
def density(request):
    return KINDS[request.param]()


@pytest.fixture(scope="module")
def average():
    return KINDS["average"]()


def test_a_prediction_is_the_densitys_own_slice(density):
    y = np.linspace(-8, 8, 8001)
    for row in FRESH[:4]:
        heights = density.pdf(np.column_stack([np.full(len(y), row[0]), y, np.full(len(y), row[2])]))
        prediction = density.predict(1, row)
        np.testing.assert_allclose(prediction.cdf(y), np.cumsum(heights) / heights.sum(), atol=0.02)
        assert prediction.mean()[0] == pytest.approx(np.average(y, weights=heights), abs=0.02)
        assert prediction.pdf(y).sum() * (y[1] - y[0]) == pytest.approx(1, abs=0.005)


def test_a_gap_is_integrated_out(density):
    prediction = density.predict("x1", {"x0": [np.nan, np.nan], "x2": [1, np.nan]})
    np.testing.assert_allclose(prediction.mean(), [0.3, 0], atol=0.15)
    np.testing.assert_allclose(prediction.std(), [0.95, 1], atol=0.12)


def test_views_predict_too(density):
    assert density.marginal([1, 0]).predict("x1", {"x0": [1.0]}).median()[0] == pytest.approx(0.95, abs=0.2)
    assert density.conditional({"x0": 1}).predict("x1", {"x2": [0.3]}).median()[0] == pytest.approx(0.95, abs=0.2)


def test_the_answers_agree_with_each_other(density):
    prediction = density.predict(1, FRESH)
    shares = np.linspace(0.01, 0.99, 40)
    quantiles = prediction.quantile(shares)
    assert (np.diff(quantiles) >= 0).all()
    np.testing.assert_allclose(prediction.cdf(quantiles[:, 7]), shares[7], atol=1e-6)
    np.testing.assert_array_equal(prediction.interval(0.5), prediction.quantile([0.25, 0.75]).T)
    draws = prediction.sample(400, seed=0)
    assert stats.kstest(prediction.cdf(draws[:, 0]), "uniform").pvalue > 1e-3
    assert np.median(draws.std(axis=1) / prediction.std()) == pytest.approx(1, abs=0.1)
    assert np.mean(prediction.pdf(prediction.mode()) >= 0.9 * prediction.pdf(prediction.median())) > 0.95


def test_a_normal_has_its_closed_form(average):
    slopes = np.linalg.solve(NORMAL.cov[np.ix_([0, 2], [0, 2])], NORMAL.cov[1, [0, 2]])
    truth = stats.norm(FRESH[:, [0, 2]] @ slopes, np.sqrt(1 - slopes @ NORMAL.cov[1, [0, 2]]))
    prediction = average.predict(1, FRESH[:, [0, 2]])
    np.testing.assert_allclose(prediction.quantile(0.95), truth.ppf(0.95), atol=0.04)
    np.testing.assert_allclose(prediction.mode(), truth.mean(), atol=0.06)


@pytest.mark.parametrize("seed", range(3))
def test_steps_are_exact(seed):
    rng = np.random.default_rng(seed)
    steps = random_steps(rng, 3, 60)
    for a, y in rng.random((5, 2)):
        expected = steps.conditional({0: a}).probability(upper={"x2": y})
        assert steps.predict(2, [a, np.nan]).cdf(y)[0] == pytest.approx(expected, abs=1e-9)


@pytest.mark.parametrize("gaps", [0, 1])
def test_sharp_edges_that_only_trees_know_show(gaps):
    rng = np.random.default_rng(0)
    board = np.column_stack([shape("board-4", rng, 8000), rng.normal(size=(8000, gaps))])
    below = dopt.estimate(board).predict(1, [[0.1, *[np.nan] * gaps]]).cdf([0.25, 0.5, 0.75])
    np.testing.assert_allclose(below, [0.5, 0.5, 1], atol=0.06)


@pytest.mark.parametrize("column", ["shop", "size", "paid"])
def test_labels_have_about_the_probabilities_that_the_scores_imply(of_orders, column):
    """Two conditionals answer these. A missing price would tell a prediction something, and a score nothing."""
    rows = orders(600, 1).dropna()
    rows = rows.mask((np.random.default_rng(0).random(rows.shape) < 0.3) & (rows.columns != "price"))
    prediction = of_orders.predict(column, rows.drop(columns=column))
    heights = np.transpose([of_orders.pdf(rows.assign(**{column: label})) for label in prediction.levels])
    assert stats.entropy(heights, prediction.probabilities, axis=1).mean() < 0.04
    assert list(prediction.mode()) == [prediction.levels[k] for k in prediction.probabilities.argmax(axis=1)]
    assert set(prediction.sample(50, seed=0).flat) == set(prediction.levels)
    np.testing.assert_allclose(prediction.pdf(prediction.mode()), prediction.probabilities.max(axis=1))


def test_a_child_is_predicted_when_its_parent_is_a_gap():
    rng = np.random.default_rng(0)
    town = rng.integers(40, size=4000)
    table = {"town": [f"t{k}" for k in town], "land": [f"l{k // 8}" for k in town], "x": rng.normal(town // 8)}
    density = dopt.estimate(table)
    x = rng.normal(rng.integers(5, size=300))
    truth = stats.norm.pdf(x[:, None] - np.arange(5))
    for column, other in (("town", "land"), ("land", "town")):
        prediction = density.predict(column, {other: [None] * len(x), "x": x})
        lands = [int(own[1:]) // (8 if column == "town" else 1) for own in prediction.levels]
        by_land = prediction.probabilities @ np.eye(5)[lands]
        assert stats.entropy(truth, by_land, axis=1).mean() < 0.04  # without x it would be 0.55


def test_piles_counts_times_and_ordered_labels_come_as_recorded(of_orders):
    rows = orders(500, 1)
    tip = of_orders.predict("tip", rows)
    assert (tip.quantile(0.2) == 0).mean() > 0.98
    assert tip.cdf(0).mean() == pytest.approx(0.6, abs=0.03)
    items = of_orders.predict("items", rows)
    np.testing.assert_allclose(sum(items.pdf(k) for k in range(-2, 30)), 1, atol=1e-3)
    np.testing.assert_allclose(items.cdf(1), items.pdf(0) + items.pdf(1), atol=1e-3)
    day = of_orders.predict("day", rows)
    low, high = day.interval(0.8)
    assert np.mean((low <= rows["day"]) & (rows["day"] <= high)) == pytest.approx(0.8, abs=0.06)
    np.testing.assert_array_equal(day.cdf("2024-07-01"), day.cdf([pd.Timestamp("2024-07-01")] * 500))
    size = of_orders.predict("size", rows)
    np.testing.assert_allclose(size.cdf("M"), size.probabilities[:, :2].sum(axis=1))
    assert list(size.median()) == [size.levels[k] for k in np.sum(np.cumsum(size.probabilities, 1) < 0.5, axis=1)]


def test_an_angle_counts_from_its_low_end_and_has_a_circular_mean():
    rng = np.random.default_rng(0)
    x = rng.normal(size=3000)
    density = dopt.estimate({"x": x, "hour": (x + rng.normal(size=3000)) % 24}, periodic={"hour": (0, 24)})
    prediction = density.predict("hour", [0.5])
    np.testing.assert_allclose(prediction.cdf([0, 12, 24]), [0, 0.69, 1], atol=0.03)
    assert (np.diff(prediction.quantile(np.linspace(0, 1, 21))) >= 0).all()
    np.testing.assert_allclose([prediction.mean()[0], prediction.std()[0]], [0.5, 1], atol=0.1)


def test_one_column_has_a_cdf_and_quantiles(density):
    alone = density.marginal("x2")
    x = np.array([-2.0, 0.1, 1.0])
    np.testing.assert_allclose(alone.cdf(x), [alone.probability(upper=own) for own in x], atol=0.006)
    np.testing.assert_allclose(alone.quantile(alone.cdf(x)), x, atol=1e-6)
    assert np.ndim(alone.quantile(0.5)) == 0
    np.testing.assert_array_equal(alone.cdf([-np.inf, np.inf, np.nan]), [0, 1, np.nan])
    with pytest.raises(dopt.OptionError, match="one column"):
        density.cdf(0.0)


def test_the_column_is_never_read_and_the_others_match_by_name_or_width(average):
    expected = average.predict(1, FRESH).mean()
    named = pd.DataFrame(FRESH, columns=["x0", "x1", "x2"])
    for x in (FRESH[:, [0, 2]], named[["x2", "x0"]], named.assign(x1="?!"), named.set_axis(list("abc"), axis=1)):
        np.testing.assert_array_equal(average.predict(1, x).mean(), expected)
    assert len(average.predict(1, FRESH[:0]).quantile([0.5])) == 0
    with pytest.raises(dopt.DataError, match="no column 'x2'"):
        average.predict(1, named[["x0", "x1"]])


def test_a_constant_column_is_told_from_the_predicted_one():
    with pytest.warns(dopt.DoptWarning, match="constant"):
        density = dopt.fit(np.insert(NORMAL_ROWS, 0, 7, axis=1))
    whole = np.insert(FRESH, 0, 7, axis=1)
    for x in (whole, whole[:, :3], FRESH[:, :2]):
        np.testing.assert_array_equal(density.predict("x3", x).median(), density.predict("x3", FRESH).median())


def test_rows_beyond_those_that_are_kept_get_the_same_answers(average, monkeypatch):
    expected = average.predict(1, NORMAL_ROWS).median()
    monkeypatch.setattr(module, "_KEPT_BYTES", 1)
    prediction = average.predict(1, NORMAL_ROWS)
    np.testing.assert_array_equal([prediction.median(), prediction.median()], [expected] * 2)


def test_dask_inputs_stay_lazy_and_keep_their_order(average, of_orders, client):
    rows = da.from_array(FRESH, chunks=(70, 2))
    lazy, eager = average.predict(1, rows), average.predict(1, FRESH)
    for ask in (lambda own: own.quantile([0.1, 0.9]), lambda own: own.sample(3, seed=1), lambda own: own.std()):
        np.testing.assert_allclose(ask(lazy).compute(scheduler=client), ask(eager))
    for y in (rows[:, 1], FRESH[:, 1]):
        np.testing.assert_allclose(lazy.logpdf(y).compute(), eager.logpdf(FRESH[:, 1]))
    table = orders(300, 1)
    frame = dd.from_pandas(table, npartitions=4)
    lazy, eager = of_orders.predict("shop", frame), of_orders.predict("shop", table)
    np.testing.assert_array_equal(lazy.mode().compute(scheduler=client), eager.mode())
    np.testing.assert_allclose(lazy.logpdf(frame["shop"]).compute(), eager.logpdf(table["shop"]))


@pytest.mark.parametrize("column", orders(1).columns)
def test_a_plot_has_each_rows_distribution(of_orders, column):
    ax = of_orders.predict(column, orders(9, 1)).plot(rows=[0, 4])
    ax.figure.canvas.draw()
    assert [text.get_text() for text in ax.get_legend().get_texts()] == ["row 0", "row 4"]
    for bars in ax.containers:
        assert sum(bar.get_height() for bar in bars) == pytest.approx(1, abs=0.01)


@pytest.mark.parametrize(
    ("column", "ask", "words"),
    [
        ("shop", lambda own: own.median(), "no quantiles"),
        ("size", lambda own: own.mean(), "no mean"),
        ("tip", lambda own: own.probabilities, "no category"),
        ("tip", lambda own: own.quantile(50), "from 0 to 1"),
        ("tip", lambda own: own.logpdf([1, 2]), "2 values, but there are 5 rows"),
        ("tip", lambda own: own.plot(rows=5), "positions among the 5 rows"),
    ],
)
def test_a_wrong_question_is_refused(of_orders, column, ask, words):
    with pytest.raises(dopt.DoptError, match=words):
        ask(of_orders.predict(column, orders(5)))


def test_the_few_ratios_of_a_wide_table_lose_little():
    rows = np.column_stack(make_friedman1(6100, 5, noise=1, random_state=0))
    density = as_one_block(rows[:6000])
    for column, y in ((0, np.linspace(-0.2, 1.2, 400)), (5, np.linspace(-5, 35, 400))):
        losses = []
        for row in rows[6000:6040]:
            heights = density.pdf(np.where(np.arange(6) == column, y[:, None], row))
            losses.append(stats.entropy(heights, density.predict(column, row).pdf(y)))
        assert np.mean(losses) < 0.04
