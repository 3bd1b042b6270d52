"""The speed of `dopt.estimate`: fitting and scoring on one thread."""

import argparse
from collections.abc import Iterator
from functools import partial

import numpy as np
from measure import one_thread, print_table, race
from scipy import stats
from shapes import FRESH, TUNING, chained

import dopt

EIGHT_COLUMNS = {
    "blobs": TUNING["blobs, 8 columns"],
    "waves": chained(stats.norm(), lambda x: stats.norm(np.sin(2 * x[:, -1]), 0.4), 8),
}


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


def main(_: argparse.Namespace) -> None:
    with one_thread():
        header = ["Shape", "`GaussianMixture(64)`, s", "`estimate` / that", "quick / that", "1,000 rows, s"]
        print_table("estimate-fits", header, fits())
        print_table("estimate-scores", ["Shape", "Columns", "dopt, µs a row", "KDE, µs a row", "Ratio"], scores())
