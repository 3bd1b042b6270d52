"""What a column of coin flips, or one missing cell, costs a table of numbers in held-out mean log density."""

import argparse
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
from fits import fit
from measure import NOT_RUN, decimals, one_thread, print_table, ratio, selected
from results import of_both

NAMES = ("power", "concrete", "housing")


class Robustness(NamedTuple):
    plain: float
    with_coin: float  # of the marginal of the numbers
    with_coin_joint: float  # of whole rows, plus log 2. It is exact, where a marginal need not be
    with_missing: float
    seconds: float  # of the plain fit


def read(folder: Path, name: str) -> pd.DataFrame:
    if name == "housing":
        return pd.read_csv(folder / "housing.csv").select_dtypes("number").dropna()
    with np.load(folder / "regression" / f"{name}.npz") as arrays:
        return pd.DataFrame(np.column_stack([arrays["X"], arrays["y"]])).add_prefix("x")


def robustness(chosen: argparse.Namespace, name: str) -> Robustness:
    """A fifth of the rows is held out."""
    table = read(chosen.data, name).sample(frac=1, random_state=0, ignore_index=True)[: chosen.rows]
    n = len(table) // 5
    flipped = table.assign(coin=np.random.default_rng(0).random(len(table)) < 0.5)
    incomplete = table[n:].copy()
    incomplete.iloc[0, 0] = np.nan
    plain, seconds = fit(table[n:])
    with_coin = fit(flipped[n:]).density
    return Robustness(
        plain.logpdf(table[:n]).mean(),
        with_coin.marginal(list(table.columns)).logpdf(table[:n]).mean(),
        with_coin.logpdf(flipped[:n]).mean() + np.log(2),
        fit(incomplete).density.logpdf(table[:n]).mean(),
        seconds,
    )


def cells(own: Robustness) -> list[object]:
    changed = own.with_coin, own.with_coin_joint, own.with_missing
    return [decimals(own.plain), *(f"{score - own.plain:+.3f}" for score in changed), own.seconds]


def compared(chosen: argparse.Namespace, name: str) -> list[list[object]]:
    ours, baseline = of_both(chosen, robustness, name)
    over = ratio(ours and ours.seconds, baseline and baseline.seconds)
    lines = [[name, "dopt", *(cells(ours) if ours else [NOT_RUN] * 5), over]]
    return [*lines, [name, "Baseline", *cells(baseline), ""]] if baseline else lines


def main(chosen: argparse.Namespace) -> None:
    with one_thread():
        lines = [line for name in selected(NAMES, chosen.tables) for line in compared(chosen, name)]
    changes = ["With coin flips: marginal", "With coin flips: joint + log 2", "With one missing cell"]
    print_table("robustness", ["Table", "Release", "As it is", *changes, "Fit, s", "Over the baseline"], lines)
