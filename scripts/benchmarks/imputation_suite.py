"""`impute` beside scikit-learn's imputers on tables of numbers with a fifth of their cells hidden; then mixed ones."""

import argparse
import time
import warnings
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd
from measure import one_thread, print_table, selected
from mixed_imputation import print_mixed_imputation
from sklearn.experimental import enable_iterative_imputer  # noqa: F401
from sklearn.impute import IterativeImputer, KNNImputer

import dopt

HIDDEN = 0.2
MOST_ROWS = 10_000  # as the time of the neighbours grows with their square
DRAWS = 39  # of which the second lowest and the second highest should hold 90%


def tables(folder: Path) -> Iterator[tuple[str, np.ndarray]]:
    yield "housing", pd.read_csv(folder / "housing.csv").select_dtypes("number").dropna().to_numpy()
    for name in ("concrete", "power", "protein", "wine"):
        table = np.load(folder / "regression" / f"{name}.npz")
        yield name, np.column_stack([table["X"], table["y"]])


def covered(draws: np.ndarray, truth: np.ndarray, rng: np.random.Generator) -> float:
    """By the rank of the true value among the draws. Ties, as at a point mass, are broken at random."""
    ranks = np.sum(draws < truth, axis=0) + rng.integers(np.sum(draws == truth, axis=0) + 1)
    return float(np.mean((ranks >= 2) & (ranks <= DRAWS - 2)))


def compared(whole: np.ndarray) -> list[object]:
    rng = np.random.default_rng(0)
    whole = rng.permutation(whole)[:MOST_ROWS]
    is_hidden = rng.random(whole.shape) < HIDDEN
    gappy = np.where(is_hidden, np.nan, whole)
    mean, scale = np.nanmean(gappy, axis=0), np.nanstd(gappy, axis=0)
    started = time.process_time()
    density = dopt.estimate(gappy)
    filled = [density.impute(gappy)]
    seconds = time.process_time() - started
    for peer in (IterativeImputer(random_state=0), KNNImputer()):
        with warnings.catch_warnings(action="ignore"):
            filled.append(peer.fit_transform((gappy - mean) / scale) * scale + mean)
    errors = [((own - whole) / scale)[is_hidden] for own in filled]
    draws = np.array([own[is_hidden] for own in density.impute(gappy, draws=DRAWS, seed=0)])
    cells = [f"{np.sqrt(np.mean(own**2)):.3f} / {np.abs(own).mean():.3f}" for own in errors]
    return [len(whole), *cells, f"{covered(draws, whole[is_hidden], rng):.1%}", seconds]


def print_numeric_imputation(chosen: argparse.Namespace) -> None:
    wholes = dict(tables(chosen.data))
    lines = [[name, *compared(wholes[name][: chosen.rows])] for name in selected(wholes, chosen.tables)]
    header = ["Table", "Rows", "dopt", "`IterativeImputer`", "`KNNImputer`", "In the 90% interval", "dopt's seconds"]
    print_table("imputation", header, lines)


def main(chosen: argparse.Namespace) -> None:
    with one_thread():
        if not chosen.peers_only:
            print_numeric_imputation(chosen)
        print_mixed_imputation(chosen)
