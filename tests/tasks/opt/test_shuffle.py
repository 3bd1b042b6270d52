import dask.array as da
import numpy as np
import pytest
from helpers import assert_same, store_rows

import dopt
from dopt.tasks.opt.shuffle import LeafFiles, regrouped

MAX_FAN = 128


def reads(chunks, leaves):
    filed = [LeafFiles(range(leaves), [f"shuffled-{k}" for k in range(chunks)])]
    total = 0
    for turn in range(9):
        filed, jobs = regrouped(filed, turn, MAX_FAN)
        total += sum(len(names) for names, *_ in jobs)
    assert [leaf for own in filed for leaf in own.leaves] == list(range(leaves))
    return total + sum(len(own.leaves) * len(own.names) for own in filed)


@pytest.mark.parametrize(("chunks", "leaves"), [(96, 43), (960, 430), (9600, 4300), (95_000, 43_000), (50, 9000)])
def test_reads_grow_with_the_chunks_plus_the_leaves(chunks, leaves):
    assert reads(chunks, leaves) <= min(MAX_FAN * (chunks + leaves), chunks * leaves)


def test_regrouping_changes_no_tree(tmp_path, monkeypatch):
    x = store_rows(tmp_path / "rows.zarr", 60_000, 2)
    monkeypatch.setattr("dopt.cluster.scratch.FolderScratch.max_fan", 3)
    phases = []
    with dopt.support.progress.recording(phases):
        density = dopt.fit(tmp_path / "rows.zarr", chunk_rows=2000, task_rows=3000)
    assert [phase.name for phase in phases].count("regroup") >= 2
    assert_same(density, dopt.fit(x))


@pytest.mark.parametrize("weighted", [False, True])
def test_rows_that_crowd_into_a_tiny_region_give_the_same_tree(weighted):
    rng = np.random.default_rng(0)
    x = rng.beta(2, 3, (60_000, 3))
    x[rng.random(len(x)) < 0.97] *= 1e-4
    options = {"transform": "linear", "weights": rng.gamma(3, size=len(x)) if weighted else None}
    assert_same(dopt.fit(da.from_array(x + 0.3, (9000, 3)), task_rows=5000, **options), dopt.fit(x + 0.3, **options))
