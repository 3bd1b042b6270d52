import re

import numpy as np
import psutil
import pytest
from dask.utils import parse_bytes
from helpers import CUBE, assert_same, clusters

import dopt


@pytest.mark.parametrize(
    ("shape", "options", "words"),
    [
        ((100_000, 12), {"method": "exact"}, r"100,000 rows of 12 column.* needs .*[TP]B for about .* regions"),
        ((5000, 4), {"method": "exact", "max_memory": "2MB"}, r"needs .* MB .* may use 2 MB \(max_memory\)"),
        ((5000, 4), {"method": "depth-first", "max_memory": 1000}, "the rows alone"),
        ((10_000, 6), {"method": "depth-first"}, "would solve about"),
    ],
)
def test_work_that_cannot_fit_is_refused_with_the_call_to_use(shape, options, words):
    with pytest.raises(dopt.OptionError, match=words + r'.*dopt.fit\(data, method="lookahead"\)'):
        dopt.fit(np.random.default_rng(0).random(shape), **options, **CUBE)


def test_a_projection_that_falls_short_still_keeps_to_max_memory(monkeypatch):
    monkeypatch.setattr("dopt.tasks.opt.exact.project", lambda *_: 10.0)
    x = np.random.default_rng(0).random((2000, 3))
    with pytest.raises(dopt.OptionError, match="more than .* regions"):
        dopt.fit(x, method="exact", max_memory="1MB", **CUBE)
    assert dopt.fit(x, method="exact", max_memory="100MB", **CUBE).n_samples == 2000


def test_on_a_cluster_it_is_one_task_held_to_its_workers_memory(client):
    from distributed import get_task_stream

    x = clusters(np.random.default_rng(0), 2000, 2)
    with get_task_stream(client) as stream:
        density = dopt.fit(x, method="exact", chunk_rows=300, client=client, **CUBE)
    assert_same(density, dopt.fit(x, method="exact", **CUBE))
    assert sum(str(task["key"]).startswith("exact-") for task in stream.data) == 1
    with pytest.raises(dopt.OptionError, match="may use") as refused:
        dopt.fit(np.random.default_rng(0).random((30_000, 6)), method="exact", max_memory="1TB", client=client, **CUBE)
    allowed = parse_bytes(re.search(r"may use (\S+ \wB)", str(refused.value))[1])
    held = client.run(lambda: psutil.Process().memory_info().rss).values()
    assert min(abs(allowed + own - 0.75 * 2e9) for own in held) < 1e8


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"method": "exact", "lookahead": 2}, "belong to method='lookahead'"),
        ({"time_budget": 5}, "belongs to lookahead='adaptive'"),
        ({"max_memory": "plenty"}, "max_memory must be a number of bytes"),
    ],
)
def test_options_that_do_not_go_together(options, words):
    with pytest.raises(dopt.OptionError, match=words):
        dopt.fit([0.1, 0.5], **options)
