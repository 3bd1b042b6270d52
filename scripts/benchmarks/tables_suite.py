"""`dopt.estimate` beside its peers on public tables: held-out log likelihood, and processor time on one thread."""

import argparse
import importlib.util
import sys
import time
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from flow import SplineFlow
from measure import in_words, one_thread, print_table

import dopt
from dopt.experiments.baselines import Kde, MixtureBaseline
from dopt.experiments.sections import KdeOptions, MixtureOptions
from dopt.support.options import FitOptions
from dopt.tasks.cube_rows import dequantized_rows

FILES = {
    "earthquakes.csv": ["longitude", "latitude", "magnitude"],
    "cytometry-4.fcs": None,
    "exoplanets.txt": ["mass", "radius", "period", "hoststar_mass", "hoststar_temperature"],
    "housing.csv": None,
    "cytometry-11.fcs": None,
    "cytometry-12.fcs": None,
}
REGRESSION = ("concrete", "energy", "kin8nm", "naval", "power", "protein", "wine", "yacht")
TUNED_ON = ("earthquakes", "housing", "cytometry-11", "concrete", "power")

ESTIMATORS: dict[str, Callable[[np.ndarray], Any]] = {
    "`estimate`": partial(dopt.estimate, resolution=None),
    "`boost`": partial(dopt.boost, resolution=None),
    "Mixture": partial(MixtureBaseline, options=MixtureOptions()),
    "Mixture on scores": partial(MixtureBaseline, options=MixtureOptions(scores="normal")),
    "KDE": partial(Kde, options=KdeOptions(bandwidth="cv")),
    "Flow": SplineFlow,
}


def tables(folder: Path) -> Iterator[tuple[str, np.ndarray, np.ndarray]]:
    """Each table's name, its rows to fit and its held-out fifth. Ties are spread, and copies of a row count once."""
    sources: list[tuple[str, Any, Any]] = [(Path(name).stem, folder / name, columns) for name, columns in FILES.items()]
    for name in REGRESSION:
        with np.load(folder / "regression" / f"{name}.npz") as arrays:
            sources.append((name, np.column_stack([arrays["X"], arrays["y"]]), None))
    for name, data, columns in sources:
        rows = np.random.default_rng(0).permutation(dequantized_rows(data, FitOptions(columns=columns))[1])
        yield name, *np.split(rows, [len(rows) * 4 // 5])


def casp(folder: Path) -> tuple[np.ndarray, np.ndarray, float]:
    """The rows to fit, the last tenth, and what a log density gains when each column is scaled to [0, 1]."""
    with np.load(folder / "regression" / "protein.npz") as arrays:
        rows = arrays["X"].astype(float)
    np.random.RandomState(42).shuffle(rows)
    fitted, held_out = np.split(rows, [len(rows) - len(rows) // 10])
    return fitted, held_out, float(np.log(np.ptp(rows, axis=0)).sum())


def cells(fitted: np.ndarray, held_out: np.ndarray, zero: float, estimators: dict[str, Any]) -> list[str]:
    """Each estimator's mean log density above `zero`, and its time to fit. The best is bold."""
    results = {}
    for name, estimator in estimators.items():
        if estimator is not SplineFlow or importlib.util.find_spec("zuko"):
            started = time.process_time()
            model = estimator(fitted)
            seconds = time.process_time() - started
            results[name] = float(model.logpdf(held_out).mean()) - zero, seconds
            print(name, *results[name], file=sys.stderr)
    best = max(score for score, _ in results.values())
    texts = dict.fromkeys(estimators, "absent")
    for name, (score, seconds) in results.items():
        bold = "**" if score == best else ""
        texts[name] = f"{bold}{score:.3f}{bold}<br>{in_words(seconds)} s".replace("-", "−")
    return list(texts.values())


def lines(folder: Path) -> Iterator[list[object]]:
    for name, fitted, held_out in tables(folder):
        print(name, file=sys.stderr)
        independent = dopt.fit(fitted, max_depth=0, resolution=None).logpdf(held_out).mean()
        size = f"{len(fitted):,} × {fitted.shape[1]}"
        yield [name + " †" * (name in TUNED_ON), size, *cells(fitted, held_out, independent, ESTIMATORS)]


def main(chosen: argparse.Namespace) -> None:
    with one_thread():
        for warm_up in (dopt.estimate, dopt.boost):
            warm_up(dopt.examples.get("semibeta").sample(3000, seed=1))
        print_table("tables", ["Table", "Fitted", *ESTIMATORS], lines(chosen.data))
        fitted, held_out, scaling = casp(chosen.data)
        as_they_come = ESTIMATORS | {"`estimate`": dopt.estimate, "`boost`": dopt.boost}
        print_table("casp", list(ESTIMATORS), [cells(fitted, held_out, -scaling, as_they_come)])
