import json
import pickle
import shutil

import numpy as np
import pytest
import zarr
from helpers import assert_same, clusters

import dopt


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
