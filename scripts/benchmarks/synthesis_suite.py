"""`synthesize` and `estimate` on tables with missing values. The suite `detection` has the peers."""

import argparse
import time
import warnings
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd
from measure import print_table
from scipy import special, stats
from sklearn.ensemble import HistGradientBoostingClassifier
from sklearn.model_selection import StratifiedKFold, cross_val_score
from threadpoolctl import threadpool_limits

import dopt

MISSING = 0.3  # of the cells


def tables(folder: Path) -> Iterator[tuple[str, pd.DataFrame]]:
    yield "adult", pd.read_csv(folder / "adult.csv", skipinitialspace=True, na_values="?")
    yield "housing", pd.read_csv(folder / "housing.csv")
    planets = pd.read_csv(folder / "exoplanets.txt").drop(
        columns=["name", "system_rightascension", "system_declination"]
    )
    yield "exoplanets", planets.assign(lastupdate=pd.to_datetime(planets["lastupdate"], format="%y/%m/%d"))


def split(table: pd.DataFrame) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The rows to fit, and a held-out fifth."""
    table = table.sample(frac=1, random_state=0).reset_index(drop=True)
    return table[len(table) // 5 :].reset_index(drop=True), table[: len(table) // 5]


def stacked(*parts: pd.DataFrame) -> pd.DataFrame:
    """As a classifier takes them. A column that is nearly empty is left out, as some fold would have none of it."""
    columns = {}
    for name, first in parts[0].items():
        column = pd.concat([part[name].astype(object) for part in parts], ignore_index=True)
        if first.dtype.kind == "M":
            column = (pd.to_datetime(column) - pd.Timestamp(0)).dt.total_seconds()
        if column.notna().sum() >= 30:
            columns[name] = (
                pd.to_numeric(column).astype(float) if first.dtype.kind in "fiuM" else column.astype("category")
            )
    return pd.DataFrame(columns)


def auc(held_out: pd.DataFrame, synthetic: pd.DataFrame) -> float:
    """The mean over four parts of the synthetic rows, each as many as the held-out ones."""
    n = len(held_out)
    folds = StratifiedKFold(5, shuffle=True, random_state=0)
    both = (stacked(held_out, synthetic[k * n : (k + 1) * n]) for k in range(4))
    judge = HistGradientBoostingClassifier(random_state=0)
    return float(np.mean([cross_val_score(judge, x, x.index < n, cv=folds, scoring="roc_auc") for x in both]))


def accuracy(trained_on: pd.DataFrame, held_out: pd.DataFrame) -> float:
    x = stacked(held_out, trained_on)
    y = x.pop("income")
    n = len(held_out)
    return HistGradientBoostingClassifier(random_state=0).fit(x[n:], y[n:]).score(x[:n], y[:n])


def by_dopt(real: pd.DataFrame) -> tuple[pd.DataFrame, float]:
    dopt.estimate(real[:500], effort="quick").synthesize(1)  # loads the kernels
    started = time.process_time()
    return dopt.estimate(real).synthesize(len(real), seed=0), time.process_time() - started


def synthesis(chosen: argparse.Namespace) -> None:
    lines = []
    accuracies = []
    for name, table in tables(chosen.data):
        real, held_out = split(table)
        synthetic, seconds = by_dopt(real)
        lines.append([name, *real.shape, f"{auc(held_out, synthetic):.3f}", seconds])
        print(lines[-1], flush=True)
        if name == "adult":
            accuracies = [f"{accuracy(rows, held_out):.3f}" for rows in (real, synthetic)]
    print_table("synthesis", ["Table", "Rows", "Columns", "AUC", "Seconds"], lines)
    print_table("synthesis-accuracy", ["Trained on", "Real rows", "dopt"], [["Accuracy", *accuracies]])


def whole_tables(folder: Path) -> Iterator[tuple[str, np.ndarray]]:
    yield "five", dopt.examples.get("five").sample(10_000, seed=1)
    with np.load(folder / "regression" / "power.npz") as arrays:
        yield "power", np.column_stack([arrays["X"], arrays["y"]])
    housing = pd.read_csv(folder / "housing.csv").dropna()
    yield "housing", housing.pop("median_income").to_frame().join(housing.select_dtypes("number")).to_numpy()


def moments(rows: np.ndarray) -> np.ndarray:
    return np.r_[rows.mean(axis=0), np.corrcoef(rows.T)[np.triu_indices(rows.shape[1], 1)]]


def missing_at_random(chosen: argparse.Namespace) -> None:
    """The higher its first column, the more of a row's other cells are hidden."""
    lines = []
    for name, table in whole_tables(chosen.data):
        rng = np.random.default_rng(0)
        full, held_out = (part.to_numpy() for part in split(pd.DataFrame(table)))
        n, p = full.shape
        chance = special.expit(3 * (2 * stats.rankdata(full[:, 0]) / n - 1))
        rows = full.copy()
        rows[:, 1:][rng.random((n, p - 1)) < chance[:, None] * 2 * MISSING * p / (p - 1)] = np.nan
        error = np.std([moments(full[rng.integers(n, size=int(n * (1 - MISSING)))]) for _ in range(200)], axis=0)
        line = [name, n, f"{np.isnan(rows).mean():.0%}"]
        for missing in ("keep", "drop"):
            with warnings.catch_warnings(action="ignore"):
                density = dopt.estimate(rows, missing=missing)
            off = np.abs(moments(density.sample(500_000, seed=0)) - moments(full)) / error
            line += [f"{off[:p].max():.1f}", f"{off[p:].max():.1f}", f"{density.logpdf(held_out).mean():.3f}"]
        lines.append(line)
    measures = [f"{missing}: {what}" for missing in ("keep", "drop") for what in ("means", "correlations", "score")]
    print_table("missing-at-random", ["Table", "Rows", "Missing", *measures], lines)


def main(chosen: argparse.Namespace) -> None:
    with threadpool_limits(1, "openmp"):  # the judge's threads would spin on a busy machine
        missing_at_random(chosen)
        synthesis(chosen)
