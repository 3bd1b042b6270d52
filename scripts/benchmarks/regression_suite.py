"""`target=` beside NGBoost and scikit-learn's histogram boosting, on the UCI tables and their usual splits."""

import argparse
import time
from collections.abc import Callable, Iterator
from importlib.util import find_spec
from pathlib import Path
from typing import NamedTuple

import numpy as np
from measure import one_thread, print_table
from sklearn.ensemble import HistGradientBoostingRegressor

import dopt

PUBLISHED = {  # NGBoost's mean test NLL, from Duan and others (2020)
    "concrete": 3.04,
    "energy": 0.60,
    "kin8nm": -0.49,
    "naval": -5.34,
    "power": 2.79,
    "protein": 2.81,
    "wine": 0.91,
    "yacht": 0.20,
}
STEPS = {"naval": 0.001, "wine": 1.0}  # of the targets that lie on a coarse grid
SHARES = np.array([0.05, 0.5, 0.95])


class Split(NamedTuple):
    x: np.ndarray
    y: np.ndarray
    test_x: np.ndarray
    test_y: np.ndarray


class Result(NamedTuple):
    nll: float
    covered: float
    pinball: float
    seconds: float  # of the processor, for the fit and the answers


def spread(y: np.ndarray, step: float | None) -> np.ndarray:
    """So that no method sees a tie. With no stated step, the median distance between values serves as one."""
    step = step or float(np.median(np.diff(np.unique(y))))
    return y + step * np.random.default_rng(0).uniform(-0.5, 0.5, len(y))


def splits(folder: Path, name: str) -> Iterator[Split]:
    table = np.load(folder / "regression" / f"{name}.npz")
    x = table["X"][:, np.ptp(table["X"], axis=0) > 1e-9]
    y = spread(table["y"].ravel(), STEPS.get(name))
    for test in table["test"]:
        yield Split(np.delete(x, test, axis=0), np.delete(y, test), x[test], y[test])


def by_dopt(split: Split) -> tuple[np.ndarray, np.ndarray]:
    prediction = dopt.estimate(np.column_stack([split.x, split.y]), target=-1).predict(-1, split.test_x)
    return prediction.logpdf(split.test_y), prediction.quantile(SHARES)


def by_ngboost(split: Split) -> tuple[np.ndarray, np.ndarray]:
    from ngboost import NGBRegressor

    normals = NGBRegressor(verbose=False, random_state=0).fit(split.x, split.y).pred_dist(split.test_x)
    return normals.logpdf(split.test_y), normals.ppf(SHARES[:, None]).T


def by_histograms(split: Split) -> tuple[np.ndarray, np.ndarray]:
    models = [HistGradientBoostingRegressor(loss="quantile", quantile=share, random_state=0) for share in SHARES]
    return np.array(np.nan), np.transpose([model.fit(split.x, split.y).predict(split.test_x) for model in models])


def tried(method: Callable[[Split], tuple[np.ndarray, np.ndarray]], split: Split) -> Result:
    started = time.process_time()
    logs, quantiles = method(split)
    seconds = time.process_time() - started
    errors = split.test_y[:, None] - quantiles
    pinball = np.maximum(SHARES * errors, (SHARES - 1) * errors).mean(axis=0) / split.y.std()
    return Result(-logs.mean(), np.mean((errors[:, 0] >= 0) & (errors[:, 2] <= 0)), pinball, seconds)


def mean(results: list[Result]) -> Result:
    return Result(*(np.mean(part, axis=0) for part in zip(*results, strict=True)))


def accuracy(chosen: argparse.Namespace) -> None:
    lines = []
    pinballs = {}
    for name, published in PUBLISHED.items():
        every = list(splits(chosen.data, name))
        ours = [tried(by_dopt, split) for split in every]
        whole = mean(ours)
        error = np.std([own.nll for own in ours], ddof=1) / np.sqrt(len(ours))
        line = [name, len(every[0].y) + len(every[0].test_y), f"{whole.nll:.2f} ± {error:.2f}", f"{published:.2f}"]
        some = 1 if name == "protein" else chosen.peer_splits
        if find_spec("ngboost"):
            own, peer = mean(ours[:some]), mean([tried(by_ngboost, split) for split in every[:some]])
            line += [f"{own.nll:.2f}", f"{peer.nll:.2f}", f"{own.seconds / peer.seconds:.2f}"]
        else:
            line += ["absent"] * 3
        lines.append([*line, f"{whole.covered:.1%}"])
        pinballs[name] = whole.pinball, mean([tried(by_histograms, split) for split in every]).pinball
        print(lines[-1], flush=True)
    header = ["Table", "Rows", "dopt, all splits", "NGBoost, published", "dopt, first splits", "NGBoost, those splits"]
    print_table("regression", [*header, "Time over NGBoost's", "In the 90% interval"], lines)
    pinballs["Mean"] = tuple(np.mean(list(pinballs.values()), axis=0))
    cells = {name: [f"{a:.4f} / {b:.4f}" for a, b in zip(*own, strict=True)] for name, own in pinballs.items()}
    print_table("pinball", ["Table", *(f"{q:.0%}" for q in SHARES)], [[name, *own] for name, own in cells.items()])


def main(chosen: argparse.Namespace) -> None:
    with one_thread():
        accuracy(chosen)
