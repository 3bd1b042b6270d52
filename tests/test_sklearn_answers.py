import pickle

import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from helpers import correlated, orders
from sklearn.pipeline import make_pipeline
from sklearn.utils.estimator_checks import parametrize_with_checks

import dopt
from dopt.sklearn import OPTImputer, OPTOutlierDetector, OPTRegressor

pytestmark = pytest.mark.filterwarnings("ignore:Left out, as:dopt.DoptWarning")


@parametrize_with_checks([OPTRegressor(), OPTOutlierDetector(), OPTImputer()])
def test_scikit_learns_checks(estimator, check):
    check(estimator)


def test_the_regressor_takes_a_frame_with_labels_times_and_gaps():
    old, new = (orders(n, seed).assign(y=0.5) for n, seed in ((3000, 0), (500, 1)))
    noise = np.random.default_rng(0).normal(size=3000)
    truth = {"north": 0, "south": 10, "$web$": 3}
    model = OPTRegressor().fit(old, old["shop"].map(truth) + old["items"] + noise)
    expected = new["shop"].map(truth) + new["items"]
    assert np.abs(model.predict(new) - expected).mean() < 0.2
    low, high = model.predict_quantiles(new, [0.16, 0.84]).T
    assert np.mean(high - low) == pytest.approx(2, abs=0.15)
    np.testing.assert_array_equal(
        pickle.loads(pickle.dumps(model)).predict_distribution(new).mean(), model.predict(new)
    )


def test_the_regressor_is_estimate_with_a_target():
    rows = correlated(np.random.default_rng(0), 300, 3)
    expected = dopt.estimate(rows, target=2).predict(2, rows).mean()
    np.testing.assert_array_equal(OPTRegressor().fit(rows[:, :2], rows[:, 2]).predict(rows[:, :2]), expected)


def test_the_detector_flags_one_fresh_row_in_a_hundred_or_the_stated_share():
    old, new = (correlated(np.random.default_rng(seed), 5000, 3) for seed in (0, 1))
    assert 0.005 < np.mean(OPTOutlierDetector().fit(old).predict(new) < 0) < 0.02
    assert np.mean(OPTOutlierDetector(contamination=0.1).fit_predict(old) < 0) == pytest.approx(0.1, abs=0.001)
    with pytest.raises(dopt.OptionError, match="contamination must be"):
        OPTOutlierDetector(contamination=0.9).fit(old)


def test_the_imputer_keeps_a_frames_types_and_feeds_a_pipeline():
    table = orders(1000).set_axis(np.arange(1000)[::-1])
    table.loc[::7, "shop"] = None
    filled = OPTImputer().fit_transform(table)
    assert not filled.isna().any(axis=None)
    pd.testing.assert_frame_equal(filled.mask(table.isna()), table)
    assert make_pipeline(OPTImputer(), OPTOutlierDetector()).fit(table).predict(table[:3]).shape == (3,)
    cells = table[["shop", "items"]].to_numpy()
    assert set(OPTImputer().fit_transform(cells)[:, 0]) == {"north", "south", "$web$"}


@pytest.mark.parametrize("labels", [[0, 1], [1, 0], [("a", 1), ("a", 2)]], ids=str)
def test_the_imputer_keeps_a_frame_whatever_its_labels(labels):
    whole = pd.DataFrame([["S", 5.0], ["L", 8.0]] * 50, np.arange(100)[::-1], pd.Index(labels))
    holed = whole.mask(np.eye(100, 2, dtype=bool))
    pd.testing.assert_frame_equal(OPTImputer(effort="quick").fit(whole).transform(holed), whole)


@pytest.mark.filterwarnings("ignore:X has feature names")
@pytest.mark.parametrize("make", [pd.DataFrame, pl.DataFrame, pa.table, lambda own: dd.from_dict(own, 1)])
def test_an_imputer_of_an_array_keeps_a_frame_and_goes_by_position(make):
    frame = make({"x1": [1.0, None], "x0": [None, 20.0]})
    filled = OPTImputer(effort="quick").fit([[1, 10], [2, 20]] * 50).transform(frame)
    assert type(filled) is type(frame)
    assert [np.asarray(filled[name]).tolist() for name in ("x1", "x0")] == [[1, 2], [10, 20]]
    assert np.isnan(np.asarray(frame["x1"])).tolist() == [False, True]


def test_a_column_that_counts_the_rows_is_used():
    days = np.arange(600)[:, None]
    y = days[:, 0] + np.random.default_rng(0).normal(size=600)
    assert OPTRegressor().fit(days, y).score(days, y) > 0.99
