"""Fits of large tables on two local workers with 1 GB each, beside a bare sum over the same source.

Run it under scripts/local-s3 for the case in an object store. `--tables` chooses cases by their files.
"""

import argparse
import os
import sys
import tempfile
import threading
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import dask.array as da
import dask.dataframe as dd
import numpy as np
import psutil
import pyarrow as pa
import zarr
from dask.utils import key_split
from distributed import Client, get_task_stream
from measure import Times, print_table, seconds, selected
from pyarrow import csv, parquet
from scipy import special, stats

import dopt
from dopt.cluster.connection import connect
from dopt.cluster.options import ClusterOptions

CHUNK = 1 << 20
REPEATS = 3
NAMES = ["x0", "x1", "x2", "x3"]


class Case(NamedTuple):
    name: str
    file: str
    rows: int
    options: dict[str, Any]


CASES = [
    Case("zarr", "small.zarr", 10**7, {}),
    Case("zarr", "table.zarr", 10**8, {}),
    Case("zarr, exact counts", "table.zarr", 10**8, {"task_rows": 1 << 22}),
    Case("zarr, scratch on the workers", "table.zarr", 10**8, {"scratch": "workers"}),
    Case("zarr and scratch on S3", "s3://bucket/table.zarr", 10**8, {"scratch": "s3://bucket/scratch"}),
    Case("Parquet", "table.parquet", 10**8, {}),
    Case("CSV", "table.csv", 2 * 10**7, {}),
    Case("zarr, linear", "table.zarr", 10**8, {"transform": "linear"}),
    Case("skewed zarr, linear", "skewed.zarr", 10**8, {"transform": "linear"}),
    Case("skewed zarr", "skewed.zarr", 10**8, {}),
]
BILLION = Case("zarr", "billion.zarr", 10**9, {})


def batches(n: int, is_skewed: bool) -> Iterator[np.ndarray]:
    """Five normal clusters. If they are skewed, 99% of the rows lie in a box of side 1e-4."""
    rng = np.random.default_rng(1)
    centres = rng.uniform(0.25, 0.75, (5, 4))
    for start in range(0, n, CHUNK):
        size = min(CHUNK, n - start)
        x = centres[rng.integers(5, size=size)] + 0.05 * rng.normal(size=(size, 4))
        yield (x * np.where(rng.random((size, 1)) < 0.99 * is_skewed, 1e-4, 1)).astype(np.float32)


def write(path: str, n: int) -> None:
    rows = batches(n, "skewed" in path)
    if path.endswith(".zarr"):
        store = zarr.create_array(path, shape=(n, 4), chunks=(CHUNK, 4), dtype="f4")
        for k, x in enumerate(rows):
            store[k * CHUNK : k * CHUNK + len(x)] = x
        return
    schema = pa.schema(dict.fromkeys(NAMES, pa.float32()))
    with (csv.CSVWriter if path.endswith(".csv") else parquet.ParquetWriter)(path, schema) as writer:
        for x in rows:
            writer.write_table(pa.table(list(x.T), schema=schema))


def bare_sum(path: str, client: Client) -> None:
    by_row_group = partial(dd.read_parquet, split_row_groups=True)  # its default partitions would not fit in a worker
    read = {"zarr": da.from_zarr, "parquet": by_row_group, "csv": dd.read_csv}[path.rpartition(".")[2]]
    read(path).sum().compute(scheduler=client)


def processor_seconds(processes: list[psutil.Process]) -> float:
    return sum(sum(process.cpu_times()[:2]) for process in processes)


def processes_of(client: Client) -> list[psutil.Process]:
    return [psutil.Process(nanny.pid) for nanny in client.cluster.workers.values()]


def with_driver_share(client: Client, call: Callable[[], Any]) -> tuple[Any, float, float]:
    """Its result, its seconds, and the processor time of the driver and the scheduler over that of the workers."""
    sides, found = ([psutil.Process()], processes_of(client)), []
    before = list(map(processor_seconds, sides))
    spent = seconds(lambda: found.append(call()))
    if processes_of(client) != sides[1]:
        raise SystemExit("A worker died, most likely for lack of memory.")
    of_driver, of_workers = np.subtract(list(map(processor_seconds, sides)), before)
    return found[0], spent, float(of_driver / of_workers)


def sizes_of(client: Client, scratch: Path, fit: Callable[[], dopt.Density]) -> tuple[Any, list[object]]:
    """What `with_driver_share` gives; and the peak memory, scratch and tasks that the fit took."""
    members, peaks, ended = processes_of(client), np.zeros(2), threading.Event()

    def sample() -> None:
        while not ended.wait(0.5):
            with suppress(OSError):
                stored = sum(file.stat().st_size for file in scratch.rglob("*"))
                np.maximum(peaks, [max(worker.memory_info().rss for worker in members), stored], out=peaks)

    sampler = threading.Thread(target=sample)
    sampler.start()
    with get_task_stream(client) as stream:
        found = with_driver_share(client, fit)
    ended.set()
    sampler.join()
    tasks = Counter(key_split(task["key"]) for task in stream.data)
    return found, [round(peaks[0] / 1e6), peaks[1] / 1e9, tasks["subtree"], tasks.total()]


def loss(density: dopt.Density) -> float:
    """On fresh rows of the clusters, in nats."""
    centres = np.random.default_rng(1).uniform(0.25, 0.75, (5, 4))
    rng = np.random.default_rng(2)
    x = centres[rng.integers(5, size=CHUNK)] + 0.05 * rng.normal(size=(CHUNK, 4))
    truth = special.logsumexp([stats.norm(centre, 0.05).logpdf(x).sum(axis=1) for centre in centres], axis=0, b=0.2)
    return float(np.mean(truth - density.logpdf(x)))


@contextmanager
def workers(count: int) -> Iterator[Client]:
    """As `dopt fit --workers` starts them."""
    with connect(ClusterOptions(workers=count, memory="1GB", dashboard="127.0.0.1:0")) as client:
        client.wait_for_workers(count)
        yield client


def main(chosen: argparse.Namespace) -> None:
    cases = [case for case in CASES if "://" not in case.file or "AWS_ENDPOINT_URL" in os.environ]
    cases = [case for case in cases if case is CASES[0] or selected([case.file], chosen.tables)]
    times, sizes, written, trees = [], [], set(), {}
    with tempfile.TemporaryDirectory() as name, workers(2) as client:
        scratch = Path(name, "scratch")
        for case in [cases[0], *cases, *[BILLION] * chosen.billion]:  # the first warms the workers up
            path = case.file if "://" in case.file else str(Path(name, case.file))
            if path not in written:
                write(path, case.rows)
                written.add(path)
            fit = partial(dopt.fit, path, client=client, **{"scratch": scratch} | case.options)
            sums, fits = Times(), []
            for turn in range(1 if case is BILLION else REPEATS):
                sums.append(seconds(partial(bare_sum, path, client)))
                if turn:
                    fits.append(with_driver_share(client, fit))
                else:
                    first_fit, found = sizes_of(client, scratch, fit)
                    fits.append(first_fit)
            densities, spent, shares = zip(*fits, strict=True)
            masses = densities[0].partition().mass
            kind = case.rows, "skewed" in path, case.options.get("transform"), case.options.get("task_rows")
            assert np.array_equal(trees.setdefault(kind, masses), masses), "the same rows gave another tree"
            label = [case.name, f"{case.rows:.0e}".replace("+0", "")]
            is_plain = "skewed" not in path and "transform" not in case.options
            nats = f"{loss(densities[0]):.5f}" if is_plain else ""
            times.append([*label, sums.median, Times(spent), Times(spent).median / sums.median, nats])
            sizes.append([*label, f"{Times(shares).median:.0%}", *found])
            print(times[-1], sizes[-1], file=sys.stderr)
    print_table("scale-times", ["Table", "Rows", "sum, s", "fit, s", "fit / sum", "Loss"], times[1:])
    header = ["Driver's CPU / workers'", "Worker, MB", "Folder, GB", "Subtrees", "Tasks"]
    print_table("scale-sizes", ["Table", "Rows", *header], sizes[1:])
