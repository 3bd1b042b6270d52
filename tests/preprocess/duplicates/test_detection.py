import dask.array as da
import numpy as np
import pandas as pd
import pytest
from helpers import assert_same, correlated, covered

import dopt
from dopt.sklearn import OPTClassifier, OPTDensity

COPIED = {
    "chain": lambda rng, x: np.repeat(x, rng.geometric(0.1, len(x)), axis=0),
    "shuffled chain": lambda rng, x: rng.permutation(np.repeat(x, rng.geometric(0.1, len(x)), axis=0)),
    "rounded chain": lambda rng, x: np.repeat(x.round(3), rng.geometric(0.1, len(x)), axis=0),
    "float32 chain": lambda rng, x: np.repeat(x, rng.geometric(0.3, len(x)), axis=0).astype(np.float32),
    "bootstrap": lambda rng, x: x[rng.integers(len(x), size=len(x))],
    "large bootstrap": lambda rng, x: x[rng.integers(len(x), size=20 * len(x))],
    "joined ten times": lambda _, x: np.tile(x, (10, 1)),
}


def chain(n=3000, p=2):
    rng = np.random.default_rng(0)
    return COPIED["chain"](rng, correlated(rng, n, p))


@pytest.mark.parametrize("p", [1, 2, 4])
@pytest.mark.parametrize("how", COPIED)
def test_copies_are_no_evidence_for_a_spike(how, p):
    rng = np.random.default_rng(p)
    rows, fresh = correlated(rng, 4000, p), correlated(rng, 10_000, p)
    density = dopt.fit(copied := COPIED[how](rng, rows))
    assert density.n_samples == len(copied)
    assert covered(density, fresh) == pytest.approx(0.9, abs=0.04)
    assert density.logpdf(fresh).mean() > dopt.fit(rows).logpdf(fresh).mean() - 0.05 * p


@pytest.mark.parametrize(
    "estimate",
    [
        lambda x: dopt.boost(x, models=2),
        lambda x: dopt.smooth(dopt.fit(x), penalty="cv", data=x),
        lambda x: dopt.fit(x, transform="linear"),
        lambda x: dopt.fit(x, method="exact"),
        lambda x: dopt.fit(x, weights=np.random.default_rng(0).lognormal(0, 0.3, len(x))),
        lambda x: OPTDensity().fit(x).density_,
    ],
    ids=["boost", "smooth", "linear", "exact", "weighted", "scikit-learn"],
)
def test_every_estimator_merges_copies(estimate):
    assert covered(estimate(chain()), correlated(np.random.default_rng(1), 10_000)) == pytest.approx(0.9, abs=0.04)


def test_the_posterior_mean_of_a_chain_is_a_density_with_no_spikes():
    rows, grid = chain(300, 1), np.linspace(-12, 12, 48_001)
    belief = dopt.posterior(rows)
    assert np.trapezoid(belief.mean(grid), grid) == pytest.approx(1, abs=0.002)
    assert belief.mean(rows).max() < 1


def test_a_classifier_merges_copies():
    rng = np.random.default_rng(0)
    labels = rng.integers(2, size=12_000)
    rows = correlated(rng, 12_000) + 2 * labels[:, None]
    model = OPTClassifier().fit(np.repeat(rows[:2000], 10, axis=0), np.repeat(labels[:2000], 10))
    assert model.score(rows[2000:], labels[2000:]) > 0.83  # the best possible is 0.854


def test_a_file_that_was_joined_twice_gives_the_files_own_model():
    rows = correlated(np.random.default_rng(0), 5000)
    np.testing.assert_array_equal(dopt.fit(np.r_[rows, rows]).logpdf(rows), dopt.fit(rows).logpdf(rows))


def test_chunks_buckets_and_clusters_change_nothing(client, monkeypatch):
    rows = np.r_[COPIED["bootstrap"](np.random.default_rng(0), chain(20_000)), np.zeros((30_000, 2))]
    whole = dopt.fit(rows)
    assert "merged_rows" in whole.info
    assert_same(dopt.fit(rows, chunk_rows=9001, task_rows=5000), whole)
    monkeypatch.setattr("dopt.io.source.CHUNK_VALUES", 20_000)
    assert_same(dopt.fit(da.from_array(rows, (50_001, 2)), client=client), whole)


def test_a_pile_in_a_chain_keeps_its_mass():
    rows = np.r_[chain(), np.full((10_000, 2), 0.25)]
    assert dopt.fit(rows).probability(0.249, 0.251) == pytest.approx(10_000 / len(rows), abs=0.015)


@pytest.mark.parametrize(
    "make",
    [
        lambda rng: correlated(rng, 30_000).round(1),
        lambda rng: correlated(rng, 30_000, 1).round(2),
        lambda rng: correlated(rng, 300, 1).round(1),
        lambda rng: rng.integers(5, size=(3000, 5)),
        lambda rng: rng.poisson(200, (5000, 1)) * [1, 2.5],
        lambda rng: np.log(rng.poisson(500, (3000, 1))),
        lambda rng: rng.choice(rng.normal(size=(40, 2)), 5000),
        lambda rng: rng.zipf(1.5, (20_000, 1)),
    ],
)
def test_true_repeats_are_kept(make):
    assert "merged_rows" not in dopt.fit(make(np.random.default_rng(0))).info


def test_few_distinct_rows_keep_their_masses():
    rng = np.random.default_rng(0)
    cells = np.array([[1, 1], [1, 4], [2, 2], [3, 5], [5, 1], [5, 5]])
    shares = [0.4, 0.02, 0.08, 0.2, 0.05, 0.25]
    rows = rng.choice(cells, 10_000, p=shares)
    for density in (steps := dopt.fit(rows), dopt.smooth(steps), dopt.boost(rows, models=2)):
        np.testing.assert_allclose([density.probability(x - 0.5, x + 0.5) for x in cells], shares, atol=0.015)


def test_a_column_that_a_join_copied_makes_no_stripes():
    rng = np.random.default_rng(0)
    rows = pd.DataFrame({"income": np.repeat(rng.normal(size=1000), 20), "spent": rng.normal(size=20_000)})
    assert covered(dopt.fit(rows), rng.normal(size=(10_000, 2))) == pytest.approx(0.9, abs=0.03)


def test_the_option_overrides_the_guess():
    rows = chain(1000)
    assert "merged_rows" not in dopt.fit(rows, repeats="keep").info
    assert "merged_rows" not in dopt.fit(rows, resolution=None).info
    assert dopt.fit(rows, resolution=None, repeats="merge").info["merged_rows"] == 1000


@pytest.mark.parametrize("repeats", ["auto", "merge"])
def test_copies_of_only_some_rows_are_merged(repeats):
    rows = correlated(np.random.default_rng(0), 5000)
    density = dopt.fit(np.r_[rows, np.repeat(rows[:100], 20, axis=0)], repeats=repeats)
    assert density.info["merged_rows"] == 5000
    assert covered(density, correlated(np.random.default_rng(1), 10_000)) == pytest.approx(0.9, abs=0.04)


def test_an_oversampled_class_is_still_recalled():
    rng = np.random.default_rng(0)
    minority = rng.choice(rng.normal(1.5, 1, (150, 2)), 3000)
    model = OPTClassifier().fit(np.r_[rng.normal(size=(3000, 2)), minority], np.repeat([0, 1], 3000))
    assert model.predict(rng.normal(1.5, 1, (3000, 2))).mean() > 0.7  # the best possible is 0.856


def test_columns_that_repeat_together_beside_one_that_does_not_are_named():
    rows = pd.DataFrame(chain(1000), columns=["a", "b"]).reset_index(names="iteration")
    with pytest.warns(dopt.DoptWarning, match="'a', 'b' repeat together"):
        dopt.fit(rows)
    dopt.fit(rows, repeats="keep")


def test_popular_places_are_not_merged_in_silence():
    rng = np.random.default_rng(0)
    places, shares = rng.normal(size=(500, 2)), 1 / np.arange(1, 501)
    rows = rng.choice(places, 10_000, p=shares / shares.sum())
    with pytest.warns(dopt.DoptWarning, match="repeats='keep'"):
        dopt.fit(rows)
    kept = dopt.fit(rows, repeats="keep").probability(places[4] - 0.05, places[4] + 0.05)
    assert kept == pytest.approx(shares[4] / shares.sum(), rel=0.2)


def test_the_posterior_mean_answers_though_one_merged_row_is_heavy():
    rows, grid = np.random.default_rng(0).normal(size=300), np.linspace(-12, 12, 24_001)
    belief = dopt.posterior(np.r_[rows, np.full(40, rows[0])], repeats="merge")
    assert belief.hmap().info["min_samples"] > 1
    assert np.trapezoid(belief.mean(grid), grid) == pytest.approx(1, abs=0.002)
