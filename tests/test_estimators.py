"""What every estimator must do, on every kind of table that it takes."""

import warnings
from functools import cache, partial

import numpy as np
import pandas as pd
import pytest

import dopt

ROWS = 400


def numbers(rng, n):
    x = rng.normal(size=n)
    return pd.DataFrame({"x": x.round(1), "y": (x + rng.gamma(2, size=n)).round(1)})


def categories(rng, n):
    table = numbers(rng, n)
    return table.assign(shop=np.where(table["x"] > rng.normal(size=n), "web", rng.choice(["north", "south"], n)))


def missing(rng, n, fraction=0.2):
    table = numbers(rng, n)
    return table.assign(y=table["y"].mask(rng.random(n) < fraction))


def everything(rng, n):
    table = categories(rng, n)
    return table.mask(rng.random(table.shape) < 0.1)


def compared(table, **options):
    other = everything(np.random.default_rng(2), ROWS).filter(list(table))
    return dopt.compare(table, other.assign(x=other["x"] + 1), permutations=0, **options)


def posterior_mode(table, **options):
    return dopt.posterior(table, max_depth=8, **options).hmap()


def smoothed(table, client=None, **options):
    return dopt.smooth(dopt.fit(table, client=client, **options), client=client)


QUICK = partial(dopt.estimate, effort="quick")
CASES = {
    "fit": (dopt.fit, numbers),
    "fit, missing values": (dopt.fit, missing),
    "posterior": (posterior_mode, numbers),
    "smooth": (smoothed, numbers),
    "boost": (partial(dopt.boost, models=1), numbers),
    "estimate": (QUICK, numbers),
    "estimate, categories": (QUICK, categories),
    "estimate, missing values": (QUICK, missing),
    "estimate, few missing values": (QUICK, partial(missing, fraction=0.02)),
    "estimate, both": (QUICK, everything),
    "a target": (partial(QUICK, target="y"), everything),
    "a category as the target": (partial(QUICK, target="shop"), everything),
    "compare": (compared, numbers),
    "compare, both": (compared, everything),
}

pytestmark = [pytest.mark.slow, pytest.mark.parametrize("case", CASES)]


def table_of(case, seed=0):
    return CASES[case][1](np.random.default_rng(seed), ROWS)


def fitted(case, table, **options):
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Dropped .* rows for a missing")
        return CASES[case][0](table, **options)


def answers(case, model):
    fresh = table_of(case, seed=1).dropna()
    if isinstance(model, dopt.Comparison):
        return np.r_[model.log_bayes_factor, model.log_ratio(fresh)]
    if target := model.info.get("target"):
        return np.asarray(model.predict(target, fresh).logpdf(fresh[target]))
    return np.asarray(model.logpdf(fresh))


@cache
def plain(case):
    return fitted(case, table_of(case))


def assert_alike(case, model, expected):
    found = answers(case, model)
    assert np.ptp(found) > 0
    np.testing.assert_allclose(found, answers(case, expected), rtol=1e-6, atol=1e-6)


def test_weights_are_relative_at_any_scale(case):
    table = pd.concat([table_of(case), table_of(case)[:50]], ignore_index=True)  # no frequency table repeats a row
    weights = np.where(table["x"] > 0, 3, 1) * np.random.default_rng(3).uniform(1, 2, len(table))
    expected = fitted(case, table.assign(w=weights), weights="w")
    assert not np.allclose(answers(case, expected), answers(case, fitted(case, table)), atol=0.01)
    for scale in (1e-300, 1e305):
        assert_alike(case, fitted(case, table.assign(w=weights * scale), weights="w"), expected)


def test_equal_weights_and_rows_of_no_weight_change_nothing(case):
    table = pd.concat([table_of(case, seed=4)[:30].assign(w=0), table_of(case).assign(w=7)], ignore_index=True)
    assert_alike(case, fitted(case, table, weights="w"), plain(case))


@pytest.mark.parametrize("repeats", ["auto", "keep", "merge"])
def test_counts_equal_their_expansion(case, repeats):
    table = table_of(case)
    counts = np.random.default_rng(3).integers(0, 4, ROWS)
    written = table.loc[table.index.repeat(counts)].reset_index(drop=True)
    counted = fitted(case, table.assign(n=counts), counts="n", repeats=repeats)
    assert_alike(case, counted, fitted(case, written, repeats=repeats))


def test_chunks_change_nothing(case):
    assert_alike(case, fitted(case, table_of(case), chunk_rows=70), plain(case))


def test_workers_change_nothing(case, client):
    table = table_of(case).assign(n=np.random.default_rng(3).integers(0, 4, ROWS))
    assert_alike(case, fitted(case, table, counts="n", chunk_rows=130, client=client), fitted(case, table, counts="n"))


def test_a_model_reloads(case, tmp_path):
    plain(case).save(tmp_path / "model.zarr")
    again = dopt.load(tmp_path / "model.zarr")
    assert_alike(case, again, plain(case))
    assert again.describe() == plain(case).describe()
