"""Tables that are larger than the sample. The sample is made small here, so that they need not be large."""

import numpy as np
import pytest
import zarr
from dask.utils import key_split
from helpers import midpoints, shape
from scipy import stats

import dopt
from dopt.tasks.estimate.effort import EFFORTS

pytestmark = pytest.mark.slow


@pytest.fixture(autouse=True)
def small_sample(monkeypatch):
    monkeypatch.setitem(EFFORTS, "normal", EFFORTS["normal"]._replace(rows=2000, fits=2, shard_values=8000))


@pytest.mark.parametrize("name", ["ring", "board-6"])
def test_rows_beyond_the_sample_make_it_better_and_it_stays_a_density(name, tmp_path):
    rng = np.random.default_rng(0)
    rows, fresh = shape(name, rng, 100_000), shape(name, rng, 20_000)
    density = dopt.estimate(rows, bounds=(-1.5, 1.5))
    radius = np.hypot(*fresh.T)
    truth = np.log(stats.rice(20, scale=0.05).pdf(radius) / (2 * np.pi * radius)) if name == "ring" else np.log(2)
    of_sample = dopt.estimate(rows[:2000], bounds=(-1.5, 1.5))
    assert np.mean(truth - density.logpdf(fresh)) < 0.6 * np.mean(truth - of_sample.logpdf(fresh))
    grid = 3 * midpoints(900, 2) - 1.5
    masses = density.pdf(grid) * 9 / len(grid)
    assert masses.sum() == pytest.approx(1, abs=0.005)
    expected = 50_000 * np.histogramdd(grid, 12, [(-1.5, 1.5)] * 2, weights=masses)[0]
    counts = np.histogramdd(density.sample(50_000, seed=1), 12, [(-1.5, 1.5)] * 2)[0]
    assert (np.abs(counts - expected) < 4.5 * np.sqrt(expected) + 0.02 * expected + 5).all()
    density.save(tmp_path / "model.zarr")
    np.testing.assert_array_equal(dopt.load(tmp_path / "model.zarr").logpdf(fresh), density.logpdf(fresh))


def test_weights_count_in_every_pass():
    rng = np.random.default_rng(0)
    rows = shape("ring", rng, 60_000)
    density = dopt.estimate(rows, weights=np.where(rows[:, 0] * rows[:, 1] > 0, 3.0, 1.0))
    assert density.probability(lower=0) == pytest.approx(3 / 8, abs=0.01)


def test_chunks_and_workers_change_nothing_that_matters(client, tmp_path):
    from distributed import get_task_stream

    rng = np.random.default_rng(0)
    rows, fresh = shape("parabola", rng, 90_000), shape("parabola", rng, 5000)
    rows[::97, 0] = np.nan
    zarr.create_array(tmp_path / "rows.zarr", data=rows, chunks=(7001, 2))
    with pytest.warns(dopt.DoptWarning, match="Dropped"), get_task_stream(client) as stream:
        spread = dopt.estimate(tmp_path / "rows.zarr", chunk_rows=7001, task_rows=5000, missing="drop", client=client)
    with pytest.warns(dopt.DoptWarning, match="Dropped"):
        whole = dopt.estimate(rows, missing="drop")
    assert np.abs(spread.logpdf(fresh) - whole.logpdf(fresh)).mean() < 1e-3
    assert {"sample", "transforms", "members", "partition", "em", "encode", "count"} <= {
        key_split(task["key"]) for task in stream.data
    }
