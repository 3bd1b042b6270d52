"""Wide simulated tables: how the time of a fit grows with the columns, and `outlier_score` with missing cells."""

import argparse

import numpy as np
import pandas as pd
from fits import fit
from measure import one_thread, print_table, ratio, timed
from results import of_both
from simulated_tables import factor_numbers, factor_table

ROWS = 2000
SCORED_COLUMNS = 30
MISSING = 0.3  # of the scored cells


def fit_seconds(chosen: argparse.Namespace, columns: int) -> float:
    return fit(factor_table(chosen.rows or ROWS, columns)).seconds


def outlier_microseconds(chosen: argparse.Namespace, kind: str) -> float:
    """The model is fitted to complete rows. It scores a quarter as many, nearly each with its own pattern."""
    n = chosen.rows or ROWS
    table = pd.DataFrame({"numbers": factor_numbers, "mixed": factor_table}[kind](n + n // 4 + 5, SCORED_COLUMNS))
    table = table.rename(columns=str)
    density = fit(table[:n]).density
    rows = table[n:].mask(np.random.default_rng(0).random(table[n:].shape) < MISSING)
    density.outlier_score(rows[:5])  # loads the kernels
    return 1e6 * timed(lambda: density.outlier_score(rows[5:]))[1] / len(rows[5:])


def main(chosen: argparse.Namespace) -> None:
    with one_thread():
        fits = {columns: of_both(chosen, fit_seconds, columns) for columns in chosen.widths}
        scores = {kind: of_both(chosen, outlier_microseconds, kind) for kind in ("numbers", "mixed")}
    narrow, wide = chosen.widths
    lines = [[columns, *own, ratio(*own)] for columns, own in fits.items()]
    lines.append([f"{wide} over {narrow}", *map(ratio, fits[wide], fits[narrow]), ""])
    print_table("width", ["Columns", "Fit, s", "Baseline's fit, s", "Over the baseline"], lines)
    header = [f"{SCORED_COLUMNS} columns", "`outlier_score`, µs a row", "Baseline", "Over the baseline"]
    print_table("width-outliers", header, [[kind, *own, ratio(*own)] for kind, own in scores.items()])
