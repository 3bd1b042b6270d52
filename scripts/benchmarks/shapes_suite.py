"""The nats that `dopt.estimate` loses against known densities, beside the best of three peers."""

import argparse
import statistics
import sys
import zlib
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from measure import one_thread, print_table
from shapes import FRESH, TUNING, Shape

import dopt
from dopt.experiments.baselines import Kde
from dopt.experiments.sections import KdeOptions

REPLICATES = {100: 10, 1000: 4, 10_000: 1, 100_000: 1}  # by the rows: the loss of a small fit is noisy
POINTS = 50_000
_KDE_PAIRS = 3 * 10**8  # of a row and a point: a KDE of many rows gets fewer points
_SIZES = (1, 2, 3, 4, 5, 6, 8, 10, 12, 16, 24, 32, 48, 64)
_NOISE = 1e-4  # the least loss that so many points can tell


class Cell(NamedTuple):
    ours: float
    best: float
    peer: str

    @property
    def ratio(self) -> float:
        return max(self.ours, _NOISE) / max(self.best, _NOISE)

    @property
    def is_behind(self) -> bool:
        return self.ours > 1.25 * self.best + 0.005

    def __str__(self) -> str:
        text = f"{self.ours:.4f} / {self.best:.4f} {self.peer}"
        return f"**{text}**" if self.is_behind else text


class BicMixture:
    """scikit-learn's mixture. Larger and larger ones are tried until three in a row fail to lower the BIC."""

    def __init__(self, rows: np.ndarray) -> None:
        from sklearn.mixture import GaussianMixture

        mixtures = []
        bics = []
        for size in _SIZES:
            mixtures.append(GaussianMixture(size, random_state=0).fit(rows))
            bics.append(mixtures[-1].bic(rows))
            if len(bics) - np.argmin(bics) > 3:
                break
        self.logpdf = mixtures[np.argmin(bics)].score_samples


PEERS: dict[str, Callable[[np.ndarray], Any]] = {
    "K": partial(Kde, options=KdeOptions()),
    "M": BicMixture,
    "B": dopt.boost,
}


def loss(name: str, shape: Shape, n: int, estimator: Callable[[np.ndarray], Any]) -> float:
    losses = []
    for replicate in range(REPLICATES[n]):
        rng = np.random.default_rng([zlib.crc32(name.encode()), n, replicate])
        model = estimator(shape.sample(n, rng))
        points = shape.sample(POINTS, rng)[: _KDE_PAIRS // n if isinstance(model, Kde) else None]
        losses.append(np.mean(shape.logpdf(points) - model.logpdf(points)))
    return float(np.mean(losses))


def lines(shapes: dict[str, Shape], cells: list[Cell]) -> Iterator[list[object]]:
    for name, shape in shapes.items():
        for n in REPLICATES:
            best = min((loss(name, shape, n, peer), letter) for letter, peer in PEERS.items())
            cells.append(Cell(loss(name, shape, n, dopt.estimate), *best))
            print(name, n, cells[-1], file=sys.stderr)
        yield [name, *cells[-len(REPLICATES) :]]


def main(_: argparse.Namespace) -> None:
    groups: dict[str, list[Cell]] = {"tuning": [], "fresh": []}
    with one_thread():
        for (group, cells), shapes in zip(groups.items(), (TUNING, FRESH), strict=True):
            print_table(f"shapes-{group}", ["Shape", *(f"{n:,} rows" for n in REPLICATES)], lines(shapes, cells))
    groups["all"] = groups["tuning"] + groups["fresh"]
    summary = [
        [group, len(cells), sum(cell.is_behind for cell in cells), statistics.geometric_mean(c.ratio for c in cells)]
        for group, cells in groups.items()
    ]
    print_table("shapes-summary", ["Shapes", "Cells", "In bold", "Geometric mean of the ratios"], summary)
