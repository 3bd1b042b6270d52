import json
import pickle
import shutil

import dask
import dask.array as da
import numpy as np
import pytest
import zarr
from helpers import assert_same, clusters
from matplotlib import pyplot
from scipy import stats

import dopt


@pytest.fixture(scope="module")
def density():
    return dopt.fit(clusters(np.random.default_rng(0), 5000, 3) * [1, 100, 1e-3] + [0, -50, 7], transform="linear")


def inside(part, x):
    return ((x[:, None] >= part.lower) & (x[:, None] < part.upper)).all(axis=2)


def test_pdf_is_the_mass_over_the_volume_of_the_leaf(density):
    part, x = density.partition(), density.sample(2000, seed=1)
    np.testing.assert_allclose(
        density.pdf(x), inside(part, x) @ (part.mass / (part.upper - part.lower).prod(axis=1)), 1e-6
    )


def test_samples_follow_the_masses(density):
    part = density.partition()
    counts = inside(part, density.sample(50_000, seed=1)).sum(axis=0)
    assert stats.binom.sf(counts - 1, 50_000, part.mass).min() > 1e-6
    assert stats.binom.cdf(counts, 50_000, part.mass).min() > 1e-6
    np.testing.assert_array_equal(density.sample(9, seed=2), density.sample(9, seed=2))
    assert density.sample(0).shape == (0, 3)


def test_odd_points(density):
    good = density.sample(1, seed=0)[0]
    scores = density.logpdf([good, [np.nan, 0, 7], [np.inf, 0, 7], [1e308, -1e308, 7], good])
    np.testing.assert_array_equal(scores[1:], [np.nan, -np.inf, -np.inf, density.logpdf(good)[0]])
    assert density.logpdf(np.empty((0, 3))).shape == (0,)
    with pytest.raises(dopt.DataError, match="3 column"):
        density.logpdf(np.zeros((4, 2)))


def test_a_dask_array_stays_lazy(density):
    x = density.sample(100, seed=1)
    with dask.config.set(scheduler=lambda *_, **__: pytest.fail("computed")):
        lazy = density.pdf(da.from_array(x, chunks=(30, 2)))
    np.testing.assert_array_equal(lazy.compute(), density.pdf(x))


@pytest.mark.parametrize("seed", range(4))
def test_a_saved_model_scores_the_same(seed, tmp_path):
    rng = np.random.default_rng(seed)
    p = int(rng.integers(1, 5))
    before = dopt.fit(
        clusters(rng, 10 ** (seed + 1), p), transform="linear", masses=["posterior", "empirical"][seed % 2]
    )
    before.save(tmp_path / "model.zarr")
    x = rng.random((1000, p))
    for after in (dopt.load(tmp_path / "model.zarr"), pickle.loads(pickle.dumps(before))):
        assert_same(after, before)
        assert after.describe() == before.describe()
        np.testing.assert_array_equal(after.logpdf(x), before.logpdf(x))
    stored = [member for _, member in zarr.open_group(tmp_path / "model.zarr").members(None)]
    assert {str(array.dtype) for array in stored if hasattr(array, "dtype")} == {"int16", "int64", "float64"}


def test_any_lost_or_cut_file_is_noticed(density, tmp_path):
    density.save(tmp_path / "whole.zarr")
    files = [
        path.relative_to(tmp_path / "whole.zarr") for path in (tmp_path / "whole.zarr").rglob("*") if path.is_file()
    ]
    assert len(files) > 10
    for k, file in enumerate(files * 2):
        copy = shutil.copytree(tmp_path / "whole.zarr", tmp_path / str(k))
        (copy / file).unlink() if k < len(files) else (copy / file).write_bytes((copy / file).read_bytes()[:-9])
        with pytest.raises(dopt.DataError, match="damaged"):
            dopt.load(copy)


def test_a_newer_model_says_so(density, tmp_path):
    density.save(tmp_path / "model.zarr")
    header = json.loads((tmp_path / "model.zarr/zarr.json").read_text())
    header["attributes"]["version"] = 99
    (tmp_path / "model.zarr/zarr.json").write_text(json.dumps(header))
    with pytest.raises(dopt.DataError, match="version 99.*Upgrade"):
        dopt.load(tmp_path / "model.zarr")


def test_save_replaces_only_a_model(density, tmp_path):
    dopt.fit([1, 2.5, 3]).save(tmp_path / "model.zarr")
    density.save(tmp_path / "model.zarr")
    assert_same(dopt.load(tmp_path / "model.zarr"), density)
    (tmp_path / "model.zarr/notes.txt").write_text("mine")
    zarr.create_array(tmp_path / "data.zarr", data=np.arange(3))
    for name in ("model.zarr", "data.zarr", "model.zarr/notes.txt"):
        with pytest.raises(dopt.OptionError, match="not a dopt model"):
            density.save(tmp_path / name)
    assert (tmp_path / "model.zarr/notes.txt").read_text() == "mine"


def test_a_failed_save_leaves_the_earlier_model(density, tmp_path):
    resource = pytest.importorskip("resource")
    (earlier := dopt.fit([1, 2.5, 3])).save(tmp_path / "model.zarr")
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (300, limits[1]))
    try:
        with pytest.raises(OSError, match="Cannot write .*model.zarr"):
            density.save(tmp_path / "model.zarr")
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert_same(dopt.load(tmp_path / "model.zarr"), earlier)
    assert [path.name for path in tmp_path.iterdir()] == ["model.zarr"]


def test_plots(density):
    heights, edges, _ = density.plot("x1").patches[0].get_data()
    assert heights @ np.diff(edges) == pytest.approx(1)
    assert edges[[0, -1]] == pytest.approx([-50, 50], abs=0.5)
    _, ax = pyplot.subplots()
    assert density.plot([2, "x0"], ax=ax) is ax
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("x2", "x0")
    assert sum(panel.get_visible() for panel in density.plot().flat) == 6
