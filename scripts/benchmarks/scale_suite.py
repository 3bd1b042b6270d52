"""Fits of zarr stores on local workers with 1 GB each, beside a bare sum over the same store."""

import argparse
import logging
import statistics
import tempfile
import threading
from collections import Counter
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

import dask.array as da
import numpy as np
import psutil
import zarr
from dask.utils import key_split
from distributed import Client, LocalCluster, get_task_stream
from measure import print_table, seconds

import dopt
from dopt import progress

CHUNK = 1 << 20
CODECS = {"zstd": "auto", "none": None}
PHASES = ["scan", "marginals", "encode", "count", "shuffle", "subtree"]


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
    workers, driver = [psutil.Process(nanny.pid) for nanny in client.cluster.workers.values()], psutil.Process()
    peaks, before, ended = np.zeros(3), driver.memory_info().rss, threading.Event()

    def sample() -> None:
        while not ended.wait(0.05):
            try:
                stored = sum(file.stat().st_size for file in scratch.rglob("*"))
            except OSError:
                continue
            now = max(worker.memory_info().rss for worker in workers), driver.memory_info().rss - before, stored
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


def lines(folder: Path, details: list[list[object]]) -> Iterator[list[object]]:
    cases = [("clusters", 10**7, "zstd", 2, "copula"), ("clusters", 10**8, "zstd", 1, "copula")]
    cases += [
        (name, 10**8, codec, 2, transform)
        for name, codec, transform in [
            ("clusters", "zstd", "copula"),
            ("clusters", "none", "copula"),
            ("clusters", "none", "linear"),
            ("skewed", "none", "linear"),
        ]
    ]
    ports = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "worker_dashboard_address": "127.0.0.1:0"}
    small = write_store(folder / "small", "clusters", 4 * CHUNK, "zstd")
    for name, n, codec, workers, transform in cases:
        path = folder / f"{name}-{n}-{codec}"
        path = path if path.exists() else write_store(path, name, n, codec)
        with (
            LocalCluster(
                workers, threads_per_worker=1, memory_limit="1GB", silence_logs=logging.ERROR, **ports
            ) as cluster,
            Client(cluster) as client,
        ):
            fit = partial(dopt.fit, transform=transform, scratch=folder / "scratch")
            fit(small)
            watched, phases = watch(client, folder / "scratch", partial(fit, path)), []
            with progress.recording(phases):
                turns = [(seconds(da.from_zarr(path).sum().compute), seconds(partial(fit, path))) for _ in range(3)]
        bare, ours = map(statistics.median, zip(*turns, strict=True))
        case = [name, f"{n:.0e}", codec, workers, transform]
        by_phase = [sum(phase.seconds for phase in phases if phase.name == key) / 3 for key in PHASES]
        details.append([*case, *watched[3:], *by_phase])
        yield [*case, bare, ours, ours / bare, *watched[:3]]


def main(_: argparse.Namespace) -> None:
    case, details = ["data", "rows", "codec", "workers", "transform"], []
    with tempfile.TemporaryDirectory() as folder:
        print_table(
            [*case, "sum, s", "fit, s", "fit / sum", "worker, MB", "driver's growth, MB", "scratch, GB"],
            lines(Path(folder), details),
        )
    print_table([*case, "chunks", "count passes", "subtrees", "tasks", *(f"{name}, s" for name in PHASES)], details)
