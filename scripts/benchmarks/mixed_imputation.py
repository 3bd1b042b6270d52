"""`impute` beside miceforest and a missForest, on the mixed tables with 30% of their cells hidden."""

import argparse
from collections.abc import Callable
from importlib.util import find_spec
from typing import NamedTuple

import mixed_tables
import numpy as np
import pandas as pd
from fits import fit, load_kernels
from imputation_peers import by_miceforest, by_missforest
from measure import NOT_RUN, print_table, ratio, selected, timed
from mixed_tables import is_text
from results import kept, of_both

HIDDEN = 0.3
MOST_ROWS = 5000
METHODS = ("dopt", "Baseline", "`miceforest`", "missForest")


class ImputationScore(NamedTuple):
    numbers: float  # mean absolute error, in standard deviations
    categories: float  # error rate
    overall: float  # the mean over all columns
    seconds: float  # to fit and to fill

    def __str__(self) -> str:
        return f"{self.overall:.3f} ({self.numbers:.3f} / {self.categories:.3f})"


def error(truth: pd.Series, filled: pd.Series, is_hidden: pd.Series) -> float:
    if is_text(truth):
        return float((filled.astype(str) != truth.astype(str))[is_hidden].mean())
    return float((filled - truth)[is_hidden].abs().mean(skipna=False) / truth.std())


def scored(chosen: argparse.Namespace, name: str, method: Callable[[pd.DataFrame], pd.DataFrame]) -> ImputationScore:
    whole = mixed_tables.with_categories(mixed_tables.shuffled(chosen.data, name, chosen.rows)[:MOST_ROWS])
    table = whole.mask(np.random.default_rng(0).random(whole.shape) < HIDDEN)
    table = table.apply(lambda own: own.cat.remove_unused_categories() if is_text(own) else own)
    filled, seconds = timed(lambda: method(table))
    errors = np.array([error(truth, filled[column], table[column].isna()) for column, truth in whole.items()])
    is_label = whole.apply(is_text).to_numpy()
    return ImputationScore(errors[~is_label].mean(), errors[is_label].mean(), errors.mean(), seconds)


def imputation(chosen: argparse.Namespace, name: str) -> ImputationScore:
    load_kernels()
    return scored(chosen, name, lambda table: fit(table).density.impute(table))


def compared(chosen: argparse.Namespace, name: str) -> list[ImputationScore | None]:
    mice = kept(chosen, f"miceforest-{name}", lambda: scored(chosen, name, by_miceforest), find_spec("miceforest"))
    forest = kept(chosen, f"missforest-{name}", lambda: scored(chosen, name, by_missforest))
    return [*of_both(chosen, imputation, name), mice, forest]


def print_mixed_imputation(chosen: argparse.Namespace) -> None:
    found = {name: compared(chosen, name) for name in selected(mixed_tables.NAMES, chosen.tables)}
    errors = [[name, *(own or NOT_RUN for own in scores)] for name, scores in found.items()]
    print_table("imputation-mixed", ["Error: all columns (numbers / categories)", *METHODS], errors)
    times = {name: [own and own.seconds for own in scores] for name, scores in found.items()}
    lines = [[name, *own, ratio(*own[:2])] for name, own in times.items()]
    print_table("imputation-mixed-seconds", ["Fit and fill, s", *METHODS, "dopt over the baseline"], lines)
