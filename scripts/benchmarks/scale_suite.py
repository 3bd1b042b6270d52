"""Fits of zarr stores on local workers with 1 GB each, beside a bare sum over the same store."""

import argparse
import logging
import sys
import tempfile
import threading
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path

import dask.array as da
import numpy as np
import psutil
import zarr
from dask.utils import key_split
from distributed import Client, LocalCluster, get_task_stream
from measure import print_table, race

import dopt

CHUNK = 1 << 20
CODECS = {"zstd": "auto", "none": None}
CASES = [
    ("clusters", 10**7, "zstd", 2, "copula"),
    ("clusters", 10**8, "zstd", 1, "copula"),
    ("clusters", 10**8, "zstd", 2, "copula"),
    ("clusters", 10**8, "none", 2, "copula"),
    ("skewed", 10**7, "none", 2, "linear"),
]


def write_store(path: Path, name: str, n: int, codec: str) -> Path:
    """Five normal clusters. In "skewed", 99% of the rows lie in a box of side 1e-4."""
    store = zarr.create_array(path, shape=(n, 4), chunks=(CHUNK, 4), dtype="f4", compressors=CODECS[codec])
    rng = np.random.default_rng(1)
    centres = rng.uniform(0.25, 0.75, (5, 4))
    for start in range(0, n, CHUNK):
        x = centres[rng.integers(5, size=(size := min(CHUNK, n - start)))] + 0.05 * rng.normal(size=(size, 4))
        store[start : start + size] = x * np.where(rng.random((size, 1)) < 0.99 * (name == "skewed"), 1e-4, 1)
    return path


def watch(client: Client, scratch: Path, fit: Callable[[], object]) -> list[object]:
    """The peak memory of a worker and the growth of the driver's, in MB; scratch in GB; and the tasks of each phase."""
    members, driver = [psutil.Process(nanny.pid) for nanny in client.cluster.workers.values()], psutil.Process()
    peaks, before, ended = np.zeros(3), driver.memory_info().rss, threading.Event()

    def sample() -> None:
        while not ended.wait(0.2):
            try:
                stored = sum(file.stat().st_size for file in scratch.rglob("*"))
            except OSError:
                continue
            now = max(worker.memory_info().rss for worker in members), driver.memory_info().rss - before, stored
            np.maximum(peaks, now, out=peaks)

    (sampler := threading.Thread(target=sample)).start()
    with get_task_stream(client) as stream:
        fit()
    ended.set()
    sampler.join()
    tasks = Counter(key_split(task["key"]) for task in stream.data)
    return [
        round(peaks[0] / 1e6),
        round(peaks[1] / 1e6),
        peaks[2] / 1e9,
        tasks["scan"],
        tasks["guess"],
        tasks["subtree"],
        tasks.total(),
    ]


@contextmanager
def workers(count: int) -> Iterator[Client]:
    ports = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "worker_dashboard_address": "127.0.0.1:0"}
    sizes = {"n_workers": count, "threads_per_worker": 1, "memory_limit": "1GB"}
    with (
        LocalCluster(**sizes, **ports, silence_logs=logging.ERROR) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        assert [*client.nthreads().values()] == [1] * count
        yield client


def sort(_: int) -> float:
    """Work that stays in the cache, to show what a second worker can gain on this machine."""
    noise = np.random.default_rng(0).random(50_000)
    room = np.empty_like(noise)  # as allocating would measure page faults
    for _ in range(4000):
        room[:] = noise
        room.sort()
    return room[0]


def main(_: argparse.Namespace) -> None:
    with tempfile.TemporaryDirectory() as name, workers(1) as one, workers(2) as two:
        folder, calls, watched = Path(name), [], []
        small = write_store(folder / "small", "clusters", 4 * CHUNK, "zstd")
        for data, n, codec, count, transform in CASES:
            client, path = {1: one, 2: two}[count], folder / f"{data}-{n}-{codec}"
            path = path if path.exists() else write_store(path, data, n, codec)
            fit = partial(dopt.fit, transform=transform, scratch=folder / "scratch", client=client)
            fit(small)
            print(f"{data}, {n:,} rows, {count} worker(s)", file=sys.stderr)
            watched.append(watch(client, folder / "scratch", partial(fit, path)))
            calls += [partial(da.from_zarr(path).sum().compute, scheduler=client), partial(fit, path)]
        calls += [
            partial(lambda client: client.gather(client.map(sort, range(2), pure=False)), client)
            for client in (one, two)
        ]
        *times, alone, together = race(calls, 3, warm_ups=0)
    cases = [[data, f"{n:.0e}".replace("+0", ""), *rest] for data, n, *rest in CASES]
    header = ["data", "rows", "codec", "workers", "transform"]
    pairs = zip(cases, times[::2], times[1::2], strict=True)
    lines = [[*case, bare, ours, ours.median / bare.median] for case, bare, ours in pairs]
    print_table("scale-times", [*header, "sum, s", "fit, s", "fit / sum"], lines)
    ratios = [a.median / b.median for a, b in ((times[5], times[1]), (times[3], times[5]), (alone, together))]
    print_table("scale-ratios", ["1e8 rows / 1e7", "one worker / two", "the same, for a control"], [ratios])
    sizes = ["worker, MB", "driver's growth, MB", "scratch, GB", "chunks", "count passes", "subtrees", "tasks"]
    print_table("scale-sizes", [*header, *sizes], [case + found for case, found in zip(cases, watched, strict=True)])
