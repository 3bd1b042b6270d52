"""Multiple imputation: how often a regression's 95% interval, by Rubin's rules, covers the population's slope."""

import argparse
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import NamedTuple

import mixed_tables
import numpy as np
import pandas as pd
from fits import fit
from measure import one_thread, print_table, selected
from results import of_both
from scipy import special, stats
from simulated_tables import wages

ROWS = 500  # of a sample
DRAWS = 20
MISSING = 0.4


class Regression(NamedTuple):
    outcome: Callable[[pd.DataFrame], pd.Series]
    inputs: list[str]  # the first has the slope in question, and the missing values


class Slope(NamedTuple):
    value: float
    variance: float
    degrees_of_freedom: float


REGRESSIONS = {
    "adult": Regression(lambda table: table["hours-per-week"], ["education-num", "age", "sex"]),
    "wages": Regression(lambda table: np.log(table["wage"]), ["school", "years", "part_time"]),
}


def population(folder: Path, name: str) -> pd.DataFrame:
    if name == "wages":
        return wages(200_000)
    columns = ["hours-per-week", "education-num", "age", "sex", "occupation", "marital-status", "income"]
    return mixed_tables.read(folder, "adult")[columns]


def slope(table: pd.DataFrame, regression: Regression) -> Slope:
    """By least squares, with the sandwich variance (HC1), as a real table's errors have no constant variance."""
    x = pd.get_dummies(table[regression.inputs], drop_first=True).assign(intercept=1).to_numpy(float)
    y = regression.outcome(table).to_numpy(float)
    inverse = np.linalg.pinv(x)
    coefficients = inverse @ y
    n, p = x.shape
    return Slope(coefficients[0], np.sum((inverse[0] * (y - x @ coefficients)) ** 2) * n / (n - p), n - p)


def pooled(slopes: list[Slope]) -> Slope:
    """Rubin's rules, with the degrees of freedom of Barnard and Rubin (1999)."""
    values, variances, (complete, *_) = np.transpose(slopes)
    between = (1 + 1 / len(values)) * values.var(ddof=1)
    total = variances.mean() + between
    lost = between / total
    observed = (complete + 1) / (complete + 3) * complete * (1 - lost)
    return Slope(values.mean(), total, 1 / (lost**2 / (len(values) - 1) + 1 / observed))


def samples(chosen: argparse.Namespace, name: str) -> Iterator[tuple[pd.DataFrame, pd.DataFrame]]:
    """Each whole, and with values missing at random: the higher a row's outcome, the likelier."""
    everyone, regression = population(chosen.data, name), REGRESSIONS[name]
    for seed in range(chosen.samples):
        rng = np.random.default_rng(seed)
        whole = everyone.sample(ROWS, replace=True, random_state=rng, ignore_index=True)
        chance = 2 * MISSING * special.expit(3 * (regression.outcome(whole).rank(pct=True) - 0.5))
        column = regression.inputs[0]
        yield whole, whole.assign(**{column: whole[column].mask(rng.random(ROWS) < chance)})


def imputed_slopes(chosen: argparse.Namespace, name: str, count: int) -> list[Slope]:
    """The count of samples is an argument so that it is in the name of a cached result."""
    slopes = []
    for seed, (_, table) in zip(range(count), samples(chosen, name), strict=True):
        draws = fit(table).density.impute(table, draws=DRAWS, seed=seed)
        slopes.append(pooled([slope(filled, REGRESSIONS[name]) for filled in draws]))
    return slopes


def summary(slopes: list[Slope], truth: float) -> list[str]:
    values, variances, degrees_of_freedom = np.transpose(slopes)
    half_widths = stats.t.ppf(0.975, degrees_of_freedom) * np.sqrt(variances)
    covered = np.mean(np.abs(values - truth) <= half_widths)
    return [f"{covered:.0%}", f"{values.mean() / truth:.3f}", f"{2 * half_widths.mean() / truth:.3f}"]


def compared(chosen: argparse.Namespace, name: str) -> list[list[object]]:
    regression = REGRESSIONS[name]
    truth = slope(population(chosen.data, name), regression).value
    ours, baseline = of_both(chosen, imputed_slopes, name, chosen.samples)
    methods = {
        "dopt": ours,
        "Baseline": baseline,
        "Complete rows only": [slope(table.dropna(), regression) for _, table in samples(chosen, name)],
        "Nothing missing": [slope(whole, regression) for whole, _ in samples(chosen, name)],
    }
    return [[name, chosen.samples, method, *summary(own, truth)] for method, own in methods.items() if own]


def main(chosen: argparse.Namespace) -> None:
    with one_thread():
        lines = [line for name in selected(REGRESSIONS, chosen.tables) for line in compared(chosen, name)]
    header = ["Population", "Samples", "Method", "Covered", "Mean slope over the true", "Width over the true slope"]
    print_table("rubin", header, lines)
