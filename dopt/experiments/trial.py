"""One trial: its rows, its fit, and what is measured of it."""

import resource
import sys
import time
import warnings
import zlib
from collections.abc import Callable, Collection
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
import psutil
from numba.core import event

import dopt
from dopt.errors import DataError
from dopt.experiments.baselines import BASELINES
from dopt.experiments.study import Trial
from dopt.io.sources.arrays import ArraySource
from dopt.runs.data_section import open_data
from dopt.support.options import BoostOptions, EstimateOptions, SmoothOptions
from dopt.support.randomness import shuffled
from dopt.tasks.cube_rows import dequantized_rows

FIGURES = ("density", "partition", "mesh", "marginals")
DRAWS = 10_000
_GRID = {1: 512, 2: 160}


def measure(trial: Trial, wanted: Collection[str], mark: Callable[[], None]) -> dict[str, Any]:
    """The wanted metrics, and the material for the wanted kinds of figure. `mark` is called around the fit."""
    names, rows, held_out = split(trial)
    with suppress(OSError):
        Path("/proc/self/clear_refs").write_text("5")  # resets the peak
    compiling = event.TimingListener()
    before = psutil.Process().memory_info().rss
    mark()
    with event.install_listener("numba:compiler_lock", compiling):
        started = time.perf_counter()
        density = fitted(trial, names, rows)
        seconds = time.perf_counter() - started - (compiling.duration if compiling.done else 0)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)
    mark()
    record = {"seconds": seconds, "memory": max(peak - before, 0) / 1e6, "columns": names}
    record["leaves"] = density.describe().get("leaves") if isinstance(density, dopt.Density) else None
    truth = dopt.examples.get(trial.data.example) if trial.data.example else None
    if "hellinger" in wanted:
        record["hellinger"] = dopt.hellinger(density, truth, trial.points, trial.replicate)
    if "log_likelihood" in wanted:
        record["log_likelihood"] = float(density.logpdf(held_out()).mean())
    window = np.array([[0, 1]] * len(names)) if truth else np.column_stack([rows.min(0), rows.max(0)])
    record |= {kind: material(kind, density, window) for kind in FIGURES if kind in wanted}
    return record | {"window": window.tolist()}


def material(kind: str, density: Any, window: np.ndarray) -> Any:
    if kind == "marginals":
        drawn = density.sample(DRAWS, 0)
        return [np.histogram(along, 40, ends)[0].tolist() for along, ends in zip(drawn.T, window, strict=True)]
    if kind == "density":
        cells = _GRID[len(window)]
        fractions = (np.arange(cells) + 0.5) / cells
        grid = np.stack(np.meshgrid(*(low + fractions * (high - low) for low, high in window)), axis=-1)
        return np.exp(density.logpdf(grid.reshape(-1, len(window)))).reshape(grid.shape[:-1]).tolist()
    if kind == "partition":
        part = density.partition()
        return np.clip([part.lower, part.upper], *window.T).tolist()
    mesh = density.mesh()
    return np.clip(mesh.vertices, *window.T)[mesh.simplices].tolist()


def split(trial: Trial) -> tuple[list[str], np.ndarray, Callable[[], np.ndarray]]:
    """The columns, the rows to fit and a way to those held out. They depend on the data, seed and replicate alone."""
    data = trial.data
    rng = np.random.default_rng(
        [trial.seed, data.seed, trial.replicate, zlib.crc32(f"{data.example} {data.n}".encode())]
    )
    if data.example and trial.shared.columns is None:
        truth = dopt.examples.get(data.example)
        return truth.columns, truth.sample(data.n or 0, rng), lambda: truth.sample(trial.points, rng)
    table = (
        dopt.examples.get(data.example).sample((data.n or 0) + trial.points, rng) if data.example else open_data(data)
    )
    names, rows = dequantized_rows(table, trial.shared)
    count = data.n or round(len(rows) * (1 - data.held_out))
    if not 0 < count < len(rows):
        raise DataError(f"{len(rows):,} row(s) are too few to hold out {data.held_out:g} of them.")
    rows = rows[shuffled(len(rows), "held out", trial.seed, data.seed, trial.replicate)]
    return names, rows[:count], lambda: rows[count:]


def fitted(trial: Trial, names: list[str], rows: np.ndarray) -> Any:
    if trial.is_baseline:
        return BASELINES[type(trial.extra)](rows, trial.extra)
    limit = {"max_memory": trial.limits.memory} if trial.limits.memory else {}
    dequantized = {"resolution": None} if trial.data.path else {}
    options = trial.fit.model_dump(exclude_unset=True, exclude={"columns"}) | dequantized
    table = ArraySource(rows, "the rows", names)
    if isinstance(trial.extra, BoostOptions):
        return dopt.boost(table, **options | dict(trial.extra))
    if isinstance(trial.extra, EstimateOptions):
        return dopt.estimate(table, **options | dict(trial.extra))
    density = dopt.fit(table, **limit | options)
    if isinstance(trial.extra, SmoothOptions):
        return dopt.smooth(density, data=table, **limit | trial.extra.model_dump(exclude_unset=True))
    return density


def warm_up(trial: Trial) -> None:
    """Load the code that a trial will run, so that no trial's clock or memory counts it."""
    rows = dopt.examples.get("semibeta").sample(300, seed=0)
    with warnings.catch_warnings(action="ignore"):
        density = dopt.fit(rows.round(2), method=trial.fit.method, transform=trial.fit.transform, max_depth=6)
        if isinstance(trial.extra, SmoothOptions):
            density = dopt.smooth(density, objective=trial.extra.objective, blocks=2)
        elif isinstance(trial.extra, EstimateOptions):
            density = dopt.estimate(rows)
        elif trial.extra:
            with suppress(Exception):  # the trial itself will report it
                density = fitted(trial, ["x0", "x1"], rows) if trial.is_baseline else dopt.boost(rows, models=2)
        density.logpdf(rows)
