import itertools
from functools import partial

import dask.array as da
import numpy as np
import pandas as pd
import pytest
from helpers import assert_same, correlated

import dopt
from dopt.cluster.folders import Folder
from dopt.cluster.runner import Runner
from dopt.preprocess.dataset import prepare
from dopt.preprocess.duplicates.merge import DuplicateRule
from dopt.preprocess.selection import select
from dopt.sklearn import OPTDensity
from dopt.support.options import EstimateOptions, FitOptions

ROWS = correlated(np.random.default_rng(0), 2000)
AMOUNTS = np.random.default_rng(1).uniform(1, 2, 2000)
CONSTANTS = {
    "zeros": np.zeros(2000),
    "a ratio": AMOUNTS * 0.7 / AMOUNTS,
    "a ratio in float32": AMOUNTS.astype("f4") * np.float32(0.7) / AMOUNTS.astype("f4"),
    "a remainder": AMOUNTS * 0.7 / AMOUNTS - 0.7,
    "with gaps": np.where(AMOUNTS < 1.5, np.nan, 3),
}


@pytest.mark.parametrize("name", CONSTANTS)
def test_a_constant_column_is_left_out_and_a_table_that_has_it_scores(name, tmp_path):
    frame, expected = pd.DataFrame({"a": ROWS[:, 0], "k": CONSTANTS[name], "b": ROWS[:, 1]}), dopt.fit(ROWS)
    for data in (frame, frame.to_numpy()):
        with pytest.warns(dopt.DoptWarning, match="Left out, as constant: '(k|x1)'"):
            dopt.fit(data).save(tmp_path / "m.zarr")
        assert_same(density := dopt.load(tmp_path / "m.zarr"), expected)
        for points in (frame, frame.to_numpy(), ROWS):
            np.testing.assert_array_equal(density.logpdf(points), expected.logpdf(ROWS))
        assert density.logpdf(frame.to_numpy()[0]) == expected.logpdf(ROWS[0])
    with pytest.raises(dopt.DataError, match="'k' is constant"):
        dopt.fit(frame.dropna(), columns=["a", "k"])


@pytest.mark.parametrize(
    "column", [2.0**22 + (AMOUNTS < 1.5), 1e-20 * AMOUNTS, 1e6 + (AMOUNTS < 1.5) / 2, 1 + 1e-12 * AMOUNTS]
)
def test_small_differences_are_not_rounding(column):
    assert len(dopt.fit(np.c_[ROWS, column]).columns) == 3


def test_every_way_in_leaves_it_out(dopt_command):
    np.save("x.npy", table := np.insert(ROWS, 1, 5.0, axis=1))
    assert "Left out, as constant" in dopt_command("fit", "x.npy", "--boost", "-o", "m.zarr").err
    assert dopt_command("score", "m.zarr", "x.npy").out.count("\n") == 2001
    with pytest.warns(dopt.DoptWarning, match="constant"):
        model = OPTDensity(smooth=True, penalty="cv").fit(table)
    assert np.isfinite(model.score(table))
    assert (model.sample(9)[:, 1] == 5).all()


def quick(data, **options):
    return dopt.estimate(data, effort="quick", **options)


def with_one_missing(rows):
    rows[7, 1] = np.nan
    return rows


PASSES = {
    "numbers": (quick, lambda rows: rows),
    "rounded numbers": (quick, lambda rows: rows.round(1)),
    "one missing value": (quick, with_one_missing),
    "rounded, with one missing value": (quick, lambda rows: with_one_missing(rows.round(1))),
    "a constant column": (quick, lambda rows: np.c_[rows.round(1), np.ones(len(rows))]),
    "weights": (partial(quick, weights=2), lambda rows: np.c_[rows.round(1), AMOUNTS]),
    "counts": (partial(quick, counts=2, repeats="keep"), lambda rows: np.c_[rows, AMOUNTS.round()]),
    "a category": (partial(quick, types={2: "category"}), lambda rows: np.c_[rows, AMOUNTS.round()]),
    "a target": (partial(quick, target=1), lambda rows: with_one_missing(rows.round(1))),
}


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:Left out, as constant")
@pytest.mark.parametrize("name", PASSES)
def test_estimate_prepares_a_table_in_three_passes(name):
    estimator, changed = PASSES[name]
    reads = []

    def read(block, block_id=None):
        reads.append(block_id[0])
        return block

    chunks = da.from_array(changed(ROWS.copy()), (500, -1))
    estimator(chunks.map_blocks(read, meta=np.empty((0, 0))))
    assert 2 <= reads.count(3) <= 3


@pytest.mark.slow
def test_a_counted_row_with_a_missing_value_makes_no_point_mass():
    table = pd.DataFrame(ROWS.round(2), columns=["x", "y"]).assign(n=1)
    table.loc[0] = [0.5, np.nan, 500]
    y = quick(table, counts="n").sample(20_000, seed=1)[:, 1].round(2)
    assert pd.Series(y).value_counts(normalize=True).max() < 0.02


@pytest.mark.slow
@pytest.mark.parametrize("role", ["counts", "weights"])
def test_a_contingency_table_gets_its_own_probabilities(role):
    cells = pd.DataFrame(itertools.product([0, 1], repeat=3), columns=list("abc"))
    counts = np.random.default_rng(3).integers(20, 900, 8)
    found = np.asarray(quick(cells, **{role: counts}).pdf(cells))
    assert found.sum() == pytest.approx(1, abs=0.002)
    np.testing.assert_allclose(found, counts / counts.sum(), atol=0.02)


@pytest.mark.slow
def test_every_row_that_has_a_rare_target_is_used():
    x = np.random.default_rng(0).normal(size=2_000_000)
    y = np.where(np.arange(len(x)) % 4000, np.nan, np.sin(2 * x))
    assert quick({"x": x, "y": y}, target="y").info["sampled_rows"] == 500


def sample_of(table, most, **options):
    chosen = FitOptions.check({"missing": "keep", **options})
    with Folder(None) as folder:
        return prepare(select(table, chosen, whole=EstimateOptions()), chosen, Runner(), folder).sample(most)


def test_the_sample_has_every_row_of_a_rare_level_and_its_weights_undo_that():
    rng = np.random.default_rng(0)
    kind = np.where(np.arange(200_000) % 5000, rng.choice(["a", "b"], 200_000, p=[0.3, 0.7]), "fraud")
    table = pd.DataFrame({"kind": kind, "x": rng.normal(size=200_000)})
    sample = sample_of(table, 8000)
    is_fraud = sample.x[0] == 2
    assert sorted(sample.x[1, is_fraud]) == sorted(table["x"][kind == "fraud"])
    assert len(is_fraud) == pytest.approx(8000, rel=0.05)
    fractions = np.bincount(sample.x[0].astype(int), sample.weights) / sample.weights.sum()
    np.testing.assert_allclose(fractions, [0.3, 0.7, 40 / 200_000], rtol=0.06)
    np.testing.assert_array_equal(sample_of(table, 8000, chunk_rows=7001).x, sample.x)
    assert len(np.intersect1d(sample_of(table, 8000, seed=1).x[1], sample.x[1])) < 800


def test_many_rare_levels_add_at_most_a_half_to_the_sample():
    rng = np.random.default_rng(0)
    towns = pd.Categorical((rng.zipf(1.3, 200_000) % 1500).astype(str))
    sample = sample_of(pd.DataFrame({"town": towns, "x": rng.normal(size=200_000)}), 20_000)
    assert 20_000 < len(sample.weights) < 30_500
    assert len(np.unique(sample.x[0])) > 0.99 * len(towns.categories)


def facts_of(table):
    options = FitOptions.check({"missing": "keep"})
    with Folder(None) as folder:
        selection = select(table, options, whole=EstimateOptions())
        return prepare(selection, options, Runner(), folder, DuplicateRule(spares_discrete=True)).facts


def test_rows_that_are_equal_only_by_their_missing_values_are_no_duplicates():
    rng = np.random.default_rng(0)
    price = np.where(rng.random(300) < 0.3, np.nan, rng.lognormal(3, 1, 300).round(2))
    table = pd.DataFrame({"shop": rng.choice(["north", "south", "web"], 300), "price": price})
    assert facts_of(table) == {}
    assert facts_of(pd.concat([table] * 2))["merged_rows"] == pytest.approx(300, abs=10)


def test_rows_of_labels_and_heaped_numbers_are_no_duplicates():
    rng = np.random.default_rng(0)
    gain = rng.choice(rng.integers(100, 20_000, 150), 5000)
    assert facts_of(pd.DataFrame({"sex": rng.choice(["f", "m"], 5000), "gain": gain})) == {}


def test_the_sample_has_every_row_of_a_level_that_seldom_has_the_target():
    number = np.arange(200_000)
    is_rare = number % 50 == 1
    table = pd.DataFrame({"kind": np.where(is_rare, "rare", "usual"), "y": number + 0.5})
    table["y"] = table["y"].mask(is_rare & (number > 5000))
    options = FitOptions.check({"missing": "keep"})
    with Folder(None) as folder:
        selection = select(table, options, whole=EstimateOptions(target="y"))
        sample = prepare(selection, options, Runner(), folder).sample(4000)
    assert np.sum(sample.x[0] == 0) == 100


def test_the_sample_has_the_few_rows_that_hold_half_of_the_weight():
    x = np.random.default_rng(0).normal(size=200_000)
    sample = sample_of({"x": x}, 2000, weights=np.where(np.arange(len(x)) < 10, 20_000.5, 1.0))
    is_heavy = np.isin(sample.x[0], x[:10])
    assert is_heavy.sum() == 10
    assert sample.weights[is_heavy].sum() / sample.weights.sum() == pytest.approx(0.5, abs=0.03)


@pytest.mark.slow
def test_the_rows_that_have_a_target_are_counted_whatever_they_weigh():
    table = {"x": ROWS[:400, 0], "y": np.where(np.arange(400) < 150, ROWS[:400, 1], np.nan)}
    assert quick(table, target="y", weights=np.where(np.arange(400) < 150, 1, 9)).n_samples == 150


def test_a_counted_row_of_negligible_weight_sets_no_range():
    rows = np.r_[ROWS, [[1e9, 0]]]
    options = {"weights": np.r_[AMOUNTS, 1e-30], "counts": np.full(len(rows), 2), "transform": "linear"}
    assert dopt.fit(rows, **options).pdf([1e8, 0]) == 0


@pytest.mark.slow
@pytest.mark.parametrize("heavy", [4, 5])
def test_one_very_heavy_cell_of_a_large_frequency_table_has_its_mass(heavy):
    """At most one of these two cells is among the rows of the scan."""
    cells = np.array(list(itertools.product(range(320), repeat=2)), float)
    weights = np.random.default_rng(0).integers(1, 6, len(cells)).astype(float)
    weights[heavy] = 1e11
    options = FitOptions.check({"weights": weights})
    with Folder(None) as folder:
        rows = prepare(select(cells, options), options, Runner(), folder).table.chunks
    assert len(rows) < 5_000_000
    assert rows[(rows[:, :2] == cells[heavy]).all(axis=1), 2].sum() == pytest.approx(1e11)


@pytest.mark.parametrize("chunk_rows", [None, 1001])
def test_the_sample_has_every_row_of_a_rare_flag_that_is_a_number(chunk_rows):
    number = np.arange(100_000)
    table = {"fraud": (number % 2500 == 7).astype(int), "block": number // 1000, "x": np.sin(number)}
    sample = sample_of(table, 4000, chunk_rows=chunk_rows)
    assert sample.x[0].sum() == 40
    assert len(sample.weights) == pytest.approx(4000, rel=0.05)
    assert np.average(sample.x[0], weights=sample.weights) == pytest.approx(40 / 100_000, rel=0.05)
