import numpy as np
import pandas as pd
import pytest
from sklearn.base import clone
from sklearn.datasets import make_moons
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import parametrize_with_checks
from sklearn.utils.validation import has_fit_parameter

import dopt
from dopt.sklearn import OPTClassifier, OPTDensity, OPTImputer, OPTOutlierDetector, OPTRegressor

REPEATS = {"check_sample_weight_equivalence_on_dense_data": "weights are relative, not repeated rows"}
X, Y = make_moons(4000, noise=0.15, random_state=0)


@parametrize_with_checks([OPTDensity(), OPTClassifier()], expected_failed_checks=lambda _: REPEATS)
def test_scikit_learns_checks(estimator, check):
    check(estimator)


def test_the_density_is_that_of_fit():
    frame, weights = pd.DataFrame(X, columns=["a", "b"]), 1 + Y
    model = OPTDensity(bounds={"b": (-2, 3)}, smooth=True).fit(frame, sample_weight=weights)
    expected = dopt.smooth(dopt.fit(X, bounds={1: (-2, 3)}, weights=weights)).logpdf(X)
    np.testing.assert_array_equal(model.score_samples(frame), expected)
    assert model.score(frame) == expected.sum()
    np.testing.assert_array_equal(model.sample(5, random_state=1), model.sample(5, random_state=1))


def test_the_classifier_is_bayes_rule_on_one_transform():
    rows = np.column_stack([X, np.ones(len(X)), np.where(Y, 0, X[:, 0] > 0)])
    with pytest.warns(dopt.DoptWarning, match="Left out, as constant: 'x2'"):
        model = OPTClassifier().fit(rows[:3000], np.array(["in", "out"])[Y[:3000]])
    joint = np.column_stack([own.pdf(rows[3000:, [0, 1, 3]]) for own in model.densities_]) * model.class_prior_
    np.testing.assert_allclose(model.predict_proba(rows[3000:]), joint / joint.sum(axis=1, keepdims=True))
    assert np.mean((model.predict(rows[3000:]) == "out") == Y[3000:]) > 0.95
    assert model.predict_proba([[1e300, -1e300, 5, 0]]).sum() == pytest.approx(1)


@pytest.mark.parametrize("estimator", [OPTDensity(), OPTClassifier()])
def test_a_grid_search_over_a_pipeline_prefers_the_deeper_tree(estimator):
    key = f"{type(estimator).__name__.lower()}__max_depth"
    assert GridSearchCV(make_pipeline(StandardScaler(), estimator), {key: [1, 12]}).fit(X, Y).best_params_ == {key: 12}


@pytest.mark.parametrize("kind", [OPTDensity, OPTClassifier])
def test_options_reach_their_stage_or_are_refused(kind):
    def info(**options):
        model = kind(**options).fit(X[:600], Y[:600])
        return (model.density_ if kind is OPTDensity else model.densities_[0]).info

    assert len(info(smooth=True, penalty="cv")["penalties_tried"]) > 1
    assert info(smooth=True, objective="paper")["objective"] == "paper"
    assert info(boost=True, step=0.5, trees=3, models=1)["step"] == 0.5
    for options, words in [
        ({"penalty": 2}, "penalty belongs to smooth"),
        ({"models": 2}, "models belongs to boost"),
        ({"smooth": True, "boost": True}, "choose smooth or boost"),
    ]:
        with pytest.raises(dopt.OptionError, match=words):
            info(**options)


def test_a_masked_cell_is_missing():
    rows = np.ma.masked_equal(np.where(np.random.default_rng(0).random(X.shape) < 0.1, -999, X), -999)
    with pytest.warns(dopt.DoptWarning, match="Dropped"):
        density, classifier = OPTDensity().fit(rows), OPTClassifier().fit(rows, Y)
    assert density.sample(5000, random_state=1).min() > -100
    np.testing.assert_array_equal(np.isnan(density.score_samples(rows)), rows.mask.any(axis=1))
    assert classifier.score(X, Y) > 0.95
    with pytest.raises(dopt.DataError, match="masked value"):
        classifier.predict(rows)


def test_a_search_compares_models_though_rows_lie_outside_the_range():
    search = GridSearchCV(OPTDensity(space="linear"), {"max_depth": [0, 2, 12]}).fit(X)
    assert search.best_params_ == {"max_depth": 12}
    assert search.score_samples([[99, 99]]) == -np.inf


def test_integers_past_2_to_the_53_keep_their_differences():
    ticks = 1_700_000_000_000_000_000 + np.random.default_rng(0).integers(0, 100, (5000, 1))
    assert np.exp(OPTDensity().fit(ticks).score_samples(ticks)).mean() == pytest.approx(0.01, rel=0.1)
    assert OPTClassifier().fit(ticks, ticks[:, 0] % 100 < 30).score(ticks, ticks[:, 0] % 100 < 30) > 0.98


def test_weights_go_by_position_though_fit_follows_a_frames_index():
    frame = pd.DataFrame({"x": np.random.default_rng(0).normal(size=5000)})
    ordered = frame.sort_values("x")
    by_label, by_position = (pd.Series(np.where(own.x > 0, 9.0, 1.0)) for own in (frame, ordered))
    assert dopt.fit(ordered, weights=by_label).probability(0) == pytest.approx(0.9, abs=0.02)
    assert OPTDensity().fit(ordered, sample_weight=by_position).density_.probability(0) == pytest.approx(0.9, abs=0.02)


def answers(model, x):
    methods = [name for name in ("score_samples", "predict_proba", "predict", "transform") if hasattr(model, name)]
    return np.asarray(getattr(model, methods[0])(x))


ESTIMATORS = [
    OPTDensity(),
    OPTDensity(estimate=True, effort="quick"),
    OPTClassifier(),
    OPTClassifier(estimate=True, effort="quick"),
    *(kind(effort="quick") for kind in (OPTRegressor, OPTOutlierDetector, OPTImputer)),
]


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:X does not have valid feature names")
@pytest.mark.parametrize("labels", [["x1", "x0"], ["X1", "x0"], ["1", "0"], [1, 0]], ids=str)
@pytest.mark.parametrize("estimator", ESTIMATORS, ids=repr)
def test_columns_and_rows_go_by_position_whatever_their_labels(estimator, labels):
    rows, y = X[:300] * [1, 50], Y[:300]
    weights = {"sample_weight": 1.0 + 3 * (rows[:, 0] > 0)} if has_fit_parameter(estimator, "sample_weight") else {}
    asked = np.where(np.eye(300, 2) * isinstance(estimator, OPTImputer), np.nan, rows)
    expected = answers(clone(estimator).fit(rows, y, **weights), asked)
    index = np.arange(300)[::-1]
    series = {key: pd.Series(values) for key, values in weights.items()}
    model = clone(estimator).fit(pd.DataFrame(rows, index, labels), pd.Series(y), **series)
    for x in (pd.DataFrame(asked, index, labels), asked):
        np.testing.assert_allclose(answers(model, x), expected, rtol=1e-6, atol=1e-9)


@pytest.mark.filterwarnings("ignore:X does not have valid feature names")
@pytest.mark.parametrize("labels", [["x1", "x0"], [1, 0]], ids=str)
def test_columns_of_huge_integers_go_by_position_too(labels):
    ticks = 1_700_000_000_000_000_000 + np.random.default_rng(0).integers(0, [10, 100], (2000, 2))
    model = OPTDensity().fit(pd.DataFrame(ticks, columns=labels))
    for x in (ticks, pd.DataFrame(ticks, columns=labels)):
        assert np.exp(model.score_samples(x).mean()) == pytest.approx(0.001, rel=0.1)


@pytest.mark.slow
def test_classes_that_get_chains_with_their_own_marginals_are_told_apart():
    rng = np.random.default_rng(0)
    y = rng.integers(0, 2, 4000)
    x = rng.normal(size=(4000, 5))
    x[:, 0] += 3 * y
    x[:, 3] = np.sin(5 * x[:, 1]) + 0.01 * x[:, 3]
    x[:, 4] = np.sign(np.sin(4 * x[:, 2])) * x[:, 1] + 0.01 * x[:, 4]
    classifier = OPTClassifier(estimate=True, effort="quick").fit(x[:3000], y[:3000])
    assert {density.describe()["kind"] for density in classifier.densities_} == {"chain"}
    assert classifier.score(x[3000:], y[3000:]) > 0.85  # the best possible is 0.93
