"""`estimate` on tables whose values are missing at random."""

import argparse
import warnings
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd
from measure import print_table
from scipy import special, stats

import dopt

MISSING = 0.3  # of the cells


def split(table: pd.DataFrame) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The rows to fit, and a held-out fifth."""
    table = table.sample(frac=1, random_state=0).reset_index(drop=True)
    return table[len(table) // 5 :].reset_index(drop=True), table[: len(table) // 5]


def whole_tables(folder: Path) -> Iterator[tuple[str, np.ndarray]]:
    yield "five", dopt.examples.get("five").sample(10_000, seed=1)
    with np.load(folder / "regression" / "power.npz") as arrays:
        yield "power", np.column_stack([arrays["X"], arrays["y"]])
    housing = pd.read_csv(folder / "housing.csv").dropna()
    yield "housing", housing.pop("median_income").to_frame().join(housing.select_dtypes("number")).to_numpy()


def moments(rows: np.ndarray) -> np.ndarray:
    return np.r_[rows.mean(axis=0), np.corrcoef(rows.T)[np.triu_indices(rows.shape[1], 1)]]


def main(chosen: argparse.Namespace) -> None:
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
