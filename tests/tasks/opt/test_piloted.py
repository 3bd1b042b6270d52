import dask
import dask.array as da
import numpy as np
import pandas as pd
import pytest
import zarr
from helpers import CUBE, assert_same
from scipy import stats

import dopt
from dopt.io.source import growth_for

pytestmark = pytest.mark.usefixtures("piloted")

ROWS = 1 << 17
NORMAL = stats.multivariate_normal(np.zeros(3), [[1, 0.9, 0.6], [0.9, 1, 0.6], [0.6, 0.6, 1]])
X = NORMAL.rvs(ROWS, random_state=1)
EXACT = {"task_rows": ROWS}


def with_phases(data, **options):
    phases = []
    with dopt.support.progress.recording(phases):
        density = dopt.fit(data, **options)
    return density, [phase.name for phase in phases]


def assert_counts_are_exact(density, x):
    leaves = density.partition()
    lower, upper = (np.asarray(ends)[::7] for ends in (leaves.lower, leaves.upper))
    inside = [((low <= x) & (x < high)).all(axis=1).sum() for low, high in zip(lower, upper, strict=True)]
    np.testing.assert_array_equal(np.asarray(leaves.count)[::7], inside)
    assert np.sum(leaves.count) == len(x)


@pytest.mark.parametrize("transform", ["copula", "linear"])
@pytest.mark.parametrize("is_skewed", [False, True])
def test_a_table_is_read_twice_and_written_once(transform, is_skewed):
    x = X * np.where(np.random.default_rng(0).random((ROWS, 1)) < 0.99 * is_skewed, 1e-4, 1)
    reads = []
    counted = da.from_array(x, (ROWS // 8, 3)).map_blocks(lambda block: reads.append(1) or block, meta=x[:0])
    _, phases = with_phases(counted, transform=transform)
    assert phases == ["scan", "encode", "subtree"]
    assert len(reads) == 2 * 8


def test_the_tree_is_the_same_for_every_chunking_source_and_cluster(client, tmp_path, monkeypatch):
    whole = dopt.fit(X)
    zarr.create_array(tmp_path / "rows.zarr", data=X, chunks=(10_000, 3))
    pd.DataFrame(X, columns=["x0", "x1", "x2"]).to_parquet(tmp_path / "rows.parquet", row_group_size=9000)
    with dask.config.set(num_workers=1):
        assert_same(dopt.fit(X, chunk_rows=7777), whole)
    assert_same(dopt.fit(tmp_path / "rows.zarr", chunk_rows=20_000, client=client), whole)
    assert_same(dopt.fit(tmp_path / "rows.zarr", chunk_rows=30_000, client=client, scratch="workers"), whole)
    monkeypatch.setattr("dopt.io.source.CHUNK_VALUES", 30_000)
    monkeypatch.setattr("dopt.preprocess.read.growth_for", lambda _: 4)
    assert_same(dopt.fit(tmp_path / "rows.parquet", client=client), whole)


def test_regrouping_changes_nothing(monkeypatch):
    monkeypatch.setattr("dopt.cluster.scratch.FolderScratch.max_fan", 3)
    density, phases = with_phases(da.from_array(X, (9000, 3)))
    assert phases.count("regroup") >= 2
    assert_same(density, dopt.fit(X))


def test_every_row_is_counted_in_its_leaf():
    x = np.random.default_rng(0).beta(2, 5, (ROWS, 2))
    assert_counts_are_exact(dopt.fit(x, **CUBE), x)


@pytest.mark.parametrize("is_weighted", [False, True])
def test_it_is_about_as_accurate_as_the_tree_of_the_exact_counts(is_weighted):
    weights = np.random.default_rng(0).gamma(3, size=ROWS) if is_weighted else None
    fresh = NORMAL.rvs(100_000, random_state=2)
    piloted, exact = (
        np.mean(NORMAL.logpdf(fresh) - dopt.fit(X, weights=weights, **options).logpdf(fresh)) for options in ({}, EXACT)
    )
    assert piloted != exact
    assert piloted < 1.1 * exact


def test_independent_columns_get_exact_marginals_and_no_cut():
    x = np.random.default_rng(0).gamma(3, size=(ROWS, 3))
    density, phases = with_phases(da.from_array(x, (20_000, 3)))
    assert phases == ["scan", "marginals", "encode", "subtree"]
    assert len(density.partition()) == 1
    assert_same(density, dopt.fit(x, **EXACT))


def test_a_column_that_tells_nothing_is_not_cut_to_make_tasks():
    rng = np.random.default_rng(0)
    x = np.column_stack([rng.random(ROWS), rng.random(ROWS) / rng.integers(1, 3, ROWS)])
    leaves = dopt.fit(x, **CUBE).partition()
    assert (np.asarray(leaves.upper) - np.asarray(leaves.lower))[:, 0].min() == 1


@pytest.mark.parametrize("options", [{"max_depth": 3}, {"min_samples": 20_000}, {"lookahead": 3}])
def test_options_that_the_pilot_cannot_serve_give_the_tree_of_the_exact_counts(options):
    options = options | {"transform": "linear"}
    assert_same(dopt.fit(X, **options), dopt.fit(X, **options, **EXACT))


@pytest.mark.filterwarnings("ignore:Dropped")
def test_a_pilot_that_has_lost_most_of_its_rows_is_not_trusted():
    x = np.where(np.arange(ROWS)[:, None] % 10, np.nan, X)
    assert_same(dopt.fit(x), dopt.fit(x, **EXACT))


def test_a_row_far_beyond_the_pilot_has_a_density():
    x = np.vstack([X, [[1e6, -1e6, 50]]])
    assert np.isfinite(dopt.fit(x).logpdf(x)).all()


def test_chunks_double_with_each_fourfold_of_a_huge_table():
    assert [growth_for(4 * 10**power) for power in (0, 9, 10, 11, 12, 15)] == [1, 1, 2, 8, 16, 16]
