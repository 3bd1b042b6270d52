import dask.array as da
import numpy as np
import pandas as pd
import pytest
from helpers import correlated, orders
from scipy import stats
from scipy.special import softmax
from sklearn.ensemble import HistGradientBoostingClassifier
from threadpoolctl import threadpool_limits

import dopt


def curved(n, seed, useless=0):
    """Rows with the target last, and its true distribution."""
    rng = np.random.default_rng(seed)
    x = rng.normal(size=(n, 2 + useless))
    truth = stats.norm(2 * x[:, 0] + np.sin(2 * x[:, 1]), 0.3 + 0.3 * np.abs(x[:, 1]))
    return np.column_stack([x, truth.rvs(random_state=rng)]), truth


def predicted(rows, fresh, **options):
    return dopt.estimate(rows, target=-1, **options).predict(-1, fresh)


@pytest.mark.parametrize(("useless", "loss"), [(0, 0.05), pytest.param(100, 0.08, marks=pytest.mark.slow)])
def test_it_learns_a_centre_and_a_spread_among_useless_columns(useless, loss):
    fresh, truth = curved(4000, 1, useless)
    y = fresh[:, -1]
    model = dopt.estimate(curved(4000, 0, useless)[0], target=-1)
    prediction = model.predict(-1, fresh[:, :-1])
    low, high = prediction.interval(0.9)
    assert np.mean(truth.logpdf(y) - prediction.logpdf(y)) < loss
    assert 0.87 < np.mean((low < y) & (y < high)) < 0.93
    assert model.info["held_out"] == pytest.approx(prediction.logpdf(y).mean(), abs=0.06)


def test_two_modes_show():
    rng = np.random.default_rng(0)
    x = rng.random(5000)
    y = rng.choice([-1, 1], 5000) * (1 + x) + rng.normal(0, 0.1, 5000)
    prediction = predicted(np.column_stack([x, y]), [0.5])
    low, middle, high = prediction.pdf([-1.5, 0, 1.5])
    assert min(low, high) > 1.2
    assert middle < 0.02


def test_a_pile_at_zero_has_its_own_probability_and_exact_quantiles():
    rng = np.random.default_rng(0)
    x = rng.random(6000)
    y = np.where(rng.random(6000) < x, 0, rng.lognormal(x, 0.3))
    prediction = predicted(np.column_stack([x, y]), [0.2, 0.8])
    np.testing.assert_allclose(prediction.cdf(0), [0.2, 0.8], atol=0.06)
    assert (prediction.quantile(0.1) == 0).all()
    np.testing.assert_allclose(prediction.mean(), [0.8, 0.2] * np.exp([0.245, 0.845]), atol=0.15)


def test_skew_and_bounds_show():
    rng = np.random.default_rng(0)
    x = rng.random(5000)
    prediction = predicted(np.column_stack([x, rng.beta(1, 1 + 8 * x)]), [0.75], bounds={1: (0, 1)})
    np.testing.assert_allclose(prediction.quantile([0.1, 0.5, 0.9])[0], stats.beta(1, 7).ppf([0.1, 0.5, 0.9]), rtol=0.2)
    np.testing.assert_array_equal(prediction.quantile([0, 1]), [[0, 1]])
    assert np.isneginf(prediction.logpdf([-0.01, 1.01])).all()


@pytest.mark.parametrize("level", [1, 30])
def test_counts_have_probabilities_that_add_up(level):
    rng = np.random.default_rng(0)
    x = rng.random(5000)
    prediction = predicted(np.column_stack([x, rng.poisson(level * (1 + x))]), [0.5])
    values = np.arange(-50, 200)
    assert prediction.pdf(values).sum() == pytest.approx(1, abs=1e-3)
    assert np.abs(prediction.pdf(values) - stats.poisson(1.5 * level).pmf(values)).sum() < 0.15
    assert not (prediction.sample(100, seed=0) % 1).any()


def test_a_line_goes_on_beyond_the_rows():
    rng = np.random.default_rng(0)
    x = rng.random(1000)
    prediction = predicted(np.column_stack([x, 3 * x + rng.normal(0, 0.1, 1000)]), [1.5, 1e30])
    assert prediction.median()[0] == pytest.approx(4.5, abs=0.1)
    assert np.isfinite(prediction.logpdf(1.0)).all()


def test_a_category_as_target_is_a_classifier():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(8000, 3))
    truth = softmax(np.column_stack([2 * x[:, 0], x[:, 1] ** 2, np.zeros(8000)]), axis=1)
    labels = np.array(["a", "b", "c"])[np.sum(rng.random((8000, 1)) > np.cumsum(truth, axis=1), axis=1)]
    table = pd.DataFrame(x, columns=["u", "v", "w"]).assign(kind=labels)
    prediction = dopt.estimate(table[:6000], target="kind").predict("kind", table[6000:])
    assert prediction.levels == ["a", "b", "c"]
    with threadpool_limits(1):
        peer = HistGradientBoostingClassifier(early_stopping=True, random_state=0).fit(x[:6000], labels[:6000])
        error = np.abs(peer.predict_proba(x[6000:]) - truth[6000:]).mean()
    assert np.abs(prediction.probabilities - truth[6000:]).mean() < error


def test_a_target_may_have_many_levels():
    rng = np.random.default_rng(0)
    x = rng.uniform(0, 100, 5000)
    names = np.array([f"n{k}" for k in rng.permutation(100)])
    table = pd.DataFrame({"x": x, "name": names[x.astype(int)]})
    prediction = dopt.estimate(table, target="name").predict("name", np.arange(100) + 0.5)
    assert np.mean(prediction.mode() == names) > 0.95


def test_many_given_levels_are_learnt_and_not_overfitted():
    rng = np.random.default_rng(0)
    level = rng.integers(300, size=9000)
    y = rng.normal(size=300)[level] + rng.normal(0, 0.5, 9000)
    table = pd.DataFrame({"town": [f"t{k}" for k in level], "noise": [f"n{k}" for k in rng.permutation(level)], "y": y})
    model = dopt.estimate(table[:6000], target="y")
    assert model.predict("y", table[6000:]).logpdf(y[6000:]).mean() > -stats.norm(0, 0.5).entropy() - 0.08
    assert model.predict("y", {"town": ["new"], "noise": ["n1"]}).std()[0] == pytest.approx(1.12, abs=0.2)


@pytest.mark.parametrize("share", [0, 0.003, 0.3])
def test_a_gap_is_integrated_out_whether_or_not_the_fit_had_any(share):
    rng = np.random.default_rng(0)
    rows = correlated(rng, 5000)
    rows = np.column_stack([rows, 2 * rows[:, 0] + rng.normal(0, 0.2, 5000)])
    rows[rng.random(rows.shape) < share] = np.nan
    prediction = predicted(rows, [[np.nan, 1], [1, 1], [np.nan, np.nan]])
    np.testing.assert_allclose(prediction.mean(), [1.6, 2, 0], atol=0.2)
    np.testing.assert_allclose(prediction.std(), np.hypot([1.2, 0, 2], 0.2), rtol=0.2)


def test_weights_count():
    rng = np.random.default_rng(0)
    rows = rng.normal(size=(6000, 2))
    assert predicted(rows, [0.0], weights=np.exp(rows[:, 1] / 2)).mean()[0] == pytest.approx(0.5, abs=0.1)


def test_wild_targets_leave_the_centre_alone():
    rng = np.random.default_rng(0)
    x = rng.uniform(-2, 2, 4000)
    prediction = predicted(np.column_stack([x, x**2 + 0.2 * rng.standard_cauchy(4000)]), [-1.5, 0, 1])
    np.testing.assert_allclose(prediction.median(), [2.25, 0, 1], atol=0.12)


@pytest.mark.parametrize("target", orders(1).columns)
def test_every_type_can_be_the_target_and_is_saved(target, tmp_path):
    fresh = orders(200, 1)
    model = dopt.estimate(orders(1000), target=target, effort="quick")
    model.save(tmp_path / "model")
    logs = model.predict(target, fresh).logpdf(fresh[target])
    np.testing.assert_array_equal(np.isfinite(logs), fresh[target].notna())
    np.testing.assert_array_equal(dopt.load(tmp_path / "model").predict(target, fresh).logpdf(fresh[target]), logs)


@pytest.mark.parametrize("n", [2, 5, 12, 40])
def test_a_few_rows_give_a_proper_prediction(n):
    rows = correlated(np.random.default_rng(n), n)
    assert (np.diff(predicted(rows, [0.0, np.nan]).quantile([0.1, 0.5, 0.9])) > 0).all()


def test_a_cluster_and_chunks_give_the_same_model(client):
    rows, _ = curved(1500, 0)
    there = predicted(da.from_array(rows, chunks=(400, 3)), rows[:50], client=client)
    np.testing.assert_allclose(there.mean(), predicted(rows, rows[:50]).mean(), atol=1e-9)


def test_the_target_is_used_even_if_columns_leaves_it_out():
    assert dopt.estimate(orders(200), columns=["shop"], target="TIP").columns == ["shop", "tip"]


@pytest.mark.parametrize(
    "ask",
    [
        lambda model, x: model.logpdf(x),
        lambda model, x: model.sample(1),
        lambda model, x: model.synthesize(1),
        lambda model, x: model.probability(upper={0: 0}),
        lambda model, x: model.marginal(0),
        lambda model, x: model.conditional({0: 0}),
        lambda model, x: model.impute(x),
        lambda model, x: model.outlier_score(x),
        lambda model, x: model.explain(x),
        lambda model, x: model.entropy(),
        lambda model, x: model.plot(),
        lambda model, x: model.predict(0, x),
    ],
)
def test_other_questions_are_refused(ask):
    rows = correlated(np.random.default_rng(0), 30)
    with pytest.raises(dopt.OptionError, match="only predict that column|predicts 'x1' alone"):
        ask(dopt.estimate(rows, target=1), rows)


@pytest.mark.filterwarnings("ignore:Left out, as constant")
@pytest.mark.parametrize(
    ("table", "target", "words"),
    [
        ({"a": [1.5, 2.5, 4], "b": [3.5, 1, 2]}, "c", "no column 'c'"),
        ({"a": [1.5, 2.5, 4], "b": [3, 3, 3]}, "b", "always 3"),
        ({"a": [1.5, 2.5, 4]}, "a", "no column from which"),
        ({"a": [1.5, 2.5, 4], "b": [np.nan] * 3}, "b", "empty|no value"),
    ],
)
def test_a_useless_target_is_refused(table, target, words):
    with pytest.raises(dopt.DataError, match=words):
        dopt.estimate(table, target=target)


@pytest.mark.parametrize("count", [5, 20])
def test_rows_with_counts_are_not_learnt_by_heart(count):
    rows = np.random.default_rng(0).normal(size=(1000, 2))
    prediction = predicted(rows, np.linspace(-2, 2, 200), counts=np.full(1000, count))
    assert prediction.median().std() < 0.1
    assert prediction.std().mean() == pytest.approx(1, abs=0.1)


def test_a_frequency_table_keeps_its_counts():
    table = {"a": ["u", "u", "v", "v"], "b": ["yes", "no", "yes", "no"], "n": [900, 100, 200, 800]}
    prediction = dopt.estimate(table, target="b", counts="n").predict("b", {"a": ["u", "v"]})
    np.testing.assert_allclose(prediction.pdf("yes"), [0.9, 0.2], atol=0.03)


@pytest.mark.parametrize("freedom", [1, 1.5])
@pytest.mark.parametrize("seed", range(3))
def test_a_heavy_tail_does_not_carry_the_mean_away(freedom, seed):
    rng = np.random.default_rng(seed)
    x = rng.uniform(0, 10, 1000)
    y = x + rng.standard_t(freedom, 1000)
    assert np.abs(predicted(np.column_stack([x, y]), [1, 5, 9]).mean() - [1, 5, 9]).max() < np.ptp(y) / 50


@pytest.mark.parametrize("bend", [lambda y: y, lambda y: np.exp(y / 5)])
def test_a_trend_far_from_the_rows_levels_off_and_never_turns_back(bend):
    rng = np.random.default_rng(0)
    x = rng.uniform(0, 10, 1000)
    y = bend(2 * x + rng.normal(size=1000))
    far = np.array([9, 12, 50, 200, 1e6])
    medians = predicted(np.column_stack([x, y]), far).median()
    assert (np.diff(medians) >= -0.01 * medians[1:]).all()
    assert medians[-1] > y.max()
    assert (medians[:3] < 1.3 * bend(2 * far[:3])).all()


def test_no_answer_lies_past_a_pile_or_below_a_count_of_zero():
    rng = np.random.default_rng(0)
    x = rng.random(1000)
    for y in (np.where(rng.random(1000) < x, 0, rng.lognormal(3, 0.5, 1000)), rng.poisson(1 - x)):
        prediction = predicted(np.column_stack([x, y]), [0.5, 0.9])
        assert not prediction.mode().any()
        assert not prediction.quantile([0, 1e-6]).any()


def test_the_cut_of_a_circle_is_no_mode():
    rng = np.random.default_rng(2)
    x = rng.uniform(0, 10, 1000)
    rows = np.column_stack([x, (2 * x + 14 + rng.normal(size=1000)) % 24])
    prediction = predicted(rows, [0.4, 1, 9], periodic={1: (0, 24)})
    truth = stats.norm([14.8, 16, 8])
    assert (truth.pdf(prediction.mode()) > truth.pdf(truth.mean()) / 2).all()
    assert (prediction.pdf(prediction.mode()) < 2 * truth.pdf(truth.mean())).all()
