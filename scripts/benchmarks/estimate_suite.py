"""The speed of `dopt.estimate`: fitting and scoring on one thread, and a table of 1e8 rows on small workers."""

import argparse
import tempfile
import time
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np
import zarr
from measure import one_thread, print_table, race, seconds
from scale_suite import CHUNK, workers
from scipy import stats
from shapes import FRESH, TUNING, Shape, chained, independent, mixed

import dopt

EIGHT_COLUMNS = {
    "blobs": TUNING["blobs, 8 columns"],
    "waves": chained(stats.norm(), lambda x: stats.norm(np.sin(2 * x[:, -1]), 0.4), 8),
}
LARGE = mixed(
    [
        chained(stats.norm(), lambda x: stats.norm(np.sin(2 * x[:, -1]), 0.4), 4),
        independent(stats.uniform(1), stats.expon(), stats.norm(2), stats.uniform(-1, 3)),
    ],
    [3, 1],
)
"""Curved in one part and sharp-edged in the other, so that no mixture of Gaussians is right."""


def fits() -> Iterator[list[object]]:
    from sklearn.mixture import GaussianMixture

    for name, shape in EIGHT_COLUMNS.items():
        x = shape.sample(50_000, np.random.default_rng(1))
        calls = [
            partial(GaussianMixture(64, random_state=0).fit, x),
            partial(dopt.estimate, x),
            partial(dopt.estimate, x, effort="quick"),
        ]
        (small,) = race([partial(dopt.estimate, x[:1000])], 5)
        theirs, normal, quick = race(calls, 3, warm_ups=0)
        yield [name, theirs, normal.median / theirs.median, quick.median / theirs.median, small]


def scores() -> Iterator[list[object]]:
    from sklearn.neighbors import KernelDensity

    for name, shape in ({"ring": FRESH["ring"]} | EIGHT_COLUMNS).items():
        rng = np.random.default_rng(1)
        x = shape.sample(100_000, rng)
        points = shape.sample(50_000, rng)
        kde = KernelDensity(bandwidth="scott").fit(x / x.std(axis=0))
        few = points[:500] / x.std(axis=0)
        ours, theirs = race([partial(dopt.estimate(x).logpdf, points), partial(kde.score_samples, few)], 3)
        ours, theirs = ours.scaled(1e6 / len(points)), theirs.scaled(1e6 / len(few))
        yield [name, x.shape[1], ours, theirs, theirs.median / ours.median]


def write_store(path: Path, shape: Shape, n: int) -> Path:
    store = zarr.create_array(path, shape=(n, 4), chunks=(CHUNK, 4), dtype="f4")
    rng = np.random.default_rng(1)
    for start in range(0, n, CHUNK):
        store[start : start + CHUNK] = shape.sample(min(CHUNK, n - start), rng)
    return path


def large() -> Iterator[list[object]]:
    points = LARGE.sample(500_000, np.random.default_rng(2))
    with tempfile.TemporaryDirectory() as name, workers(1) as one, workers(2) as two:
        scratch = Path(name, "scratch")
        stores = {n: write_store(Path(name, str(n)), LARGE, n) for n in (10**6, 10**7, 10**8)}
        for client in (one, two):
            dopt.estimate(stores[10**6], effort="quick", scratch=scratch, client=client)
            dopt.fit(stores[10**7], scratch=scratch, client=client)
        for n, client in ((10**6, two), (10**7, one), (10**7, two), (10**8, two)):
            started = time.perf_counter()
            density = dopt.estimate(stores[n], scratch=scratch, client=client)
            spent = time.perf_counter() - started
            tree = seconds(partial(dopt.fit, stores[n], scratch=scratch, client=client))
            loss = float(np.mean(LARGE.logpdf(points) - density.logpdf(points)))
            yield [n, len(client.nthreads()), spent, spent / tree, f"{loss:.4f}"]


def main(_: argparse.Namespace) -> None:
    with one_thread():
        header = ["Shape", "`GaussianMixture(64)`, s", "`estimate` / that", "quick / that", "1,000 rows, s"]
        print_table("estimate-fits", header, fits())
        print_table("estimate-scores", ["Shape", "Columns", "dopt, µs a row", "KDE, µs a row", "Ratio"], scores())
    print_table("estimate-large", ["Rows", "Workers", "Time, s", "Time / `fit`", "Loss"], large())
