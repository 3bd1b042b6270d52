"""Accuracy beside time, for dopt and other density estimators, on one thread."""

import argparse
import importlib.util
import time
from collections.abc import Callable, Iterator
from functools import partial

import measure
import numpy as np
from matplotlib.figure import Figure
from measure import Times, print_table, rows
from scipy import ndimage

import dopt
from dopt.experiments.baselines import Det
from dopt.experiments.sections import DetOptions

CASES = [("gamma", 10**4), ("ridge", 20_000), ("semibeta", 20_000), ("normal4", 20_000)]
POINTS, TUNING_POINTS, _FLOOR = 10_000, 1000, 1e-4

Estimator = Callable[..., np.ndarray]
"""From rows, points and perhaps a bandwidth, to the density at the points."""


def steps(x: np.ndarray, points: np.ndarray, **options: object) -> np.ndarray:
    return dopt.fit(x, bounds=(0, 1), **options).pdf(points)


def det(x: np.ndarray, points: np.ndarray) -> np.ndarray:
    return Det(x, DetOptions()).tree_pdf(points)


def kernel_density(x: np.ndarray, points: np.ndarray, bandwidth: float) -> np.ndarray:
    from sklearn.neighbors import KernelDensity

    scale = x.std(axis=0)
    return (
        np.exp(KernelDensity(bandwidth=bandwidth, rtol=1e-2).fit(x / scale).score_samples(points / scale))
        / scale.prod()
    )


def fft_kde(x: np.ndarray, points: np.ndarray, bandwidth: float) -> np.ndarray:
    from KDEpy import FFTKDE

    scale, cells = x.std(axis=0), {1: 4096, 2: 512}[x.shape[1]]
    grid, height = FFTKDE(bw=bandwidth).fit(x / scale).evaluate(cells)
    low, high = grid.min(axis=0), grid.max(axis=0)
    places = (points / scale - low) / (high - low) * (cells - 1)
    return ndimage.map_coordinates(height.reshape([cells] * x.shape[1]), places.T, order=1) / scale.prod()


# The module that each needs, and the most columns that it takes.
ESTIMATORS: dict[str, tuple[Estimator, str, int]] = {
    "dopt": (steps, "dopt", 30),
    "dopt, linear": (partial(steps, transform="linear"), "dopt", 30),
    "mlpack DET": (det, "mlpack", 30),
    "scikit-learn KDE": (kernel_density, "sklearn", 30),
    "KDEpy FFTKDE": (fft_kde, "KDEpy", 2),
}


def score(heights: np.ndarray) -> float:
    """With a little of the uniform density, as some estimates reach 0."""
    return float(np.log((1 - _FLOOR) * heights.clip(0) + _FLOOR).mean())


def tuned(estimator: Estimator, x: np.ndarray, points: np.ndarray) -> Estimator:
    best = -np.inf, 0.0
    for bandwidth in len(x) ** (-1 / (x.shape[1] + 4)) * 2.0 ** np.arange(0.5, -6, -0.75):
        if (found := score(estimator(x, points, bandwidth))) < best[0]:
            break
        best = found, float(bandwidth)
    return partial(estimator, bandwidth=best[1])


def lines(results: dict[str, list[tuple[str, float, float]]]) -> Iterator[list[object]]:
    for name, n in CASES:
        x, truth, line = rows(name, n), dopt.examples.get(name), [name, n]
        points, found = truth.sample(POINTS, seed=2), results.setdefault(f"{name}, {n:,} rows", [])
        for label, (estimator, module, most) in ESTIMATORS.items():
            if not importlib.util.find_spec(module) or x.shape[1] > most:
                line.append("too many columns" if x.shape[1] > most else "absent")
                continue
            estimator = tuned(estimator, x, truth.sample(TUNING_POINTS, seed=3)) if "KDE" in label else estimator
            times = Times()
            try:
                estimator(x[:500], points[:10])
                while len(times) < 5 and sum(times) < 3:
                    started = time.perf_counter()
                    heights = estimator(x, points)
                    times.append(time.perf_counter() - started)
            except RuntimeError as error:
                line.append(f"fails: {error}")
                continue
            found.append((label, times.median, loss := float(truth.logpdf(points).mean()) - score(heights)))
            line.append(f"{times.scaled(1e3)} ms<br>{loss:.4f}")
        yield line


def plot(results: dict[str, list[tuple[str, float, float]]]) -> Figure:
    figure, marks = Figure((11, 3.4), layout="constrained"), {}
    for ax, (case, found) in zip(figure.subplots(1, len(results)), results.items(), strict=True):
        for label, spent, loss in found:
            k = list(ESTIMATORS).index(label)
            (marks[label],) = ax.plot(spent, loss, "oosD^"[k], color=f"C{k}", markersize=8)
        ax.set(title=case, xscale="log", yscale="log", xlabel="seconds")
        ax.margins(0.1)
        ax.grid(alpha=0.25)
    figure.supylabel("loss, nats a row", fontsize=10)
    figure.legend(marks.values(), marks, loc="outside lower center", ncols=len(marks), frameon=False)
    return figure


def main(_: argparse.Namespace) -> None:
    results: dict[str, list[tuple[str, float, float]]] = {}
    if importlib.util.find_spec("mlpack"):
        importlib.import_module("mlpack")  # so that the limit reaches its threads
    with measure.one_thread():
        print_table("peers", ["case", "rows", *ESTIMATORS], lines(results))
    if measure.pages:
        plot(results).savefig(measure.DOCS / "pictures/peers.png", dpi=110)
