"""`predict` from the joint model, over LightGBM fitted for that column: log loss, or absolute error of the median."""

import argparse
from importlib.util import find_spec

import mixed_tables
import numpy as np
import pandas as pd
from fits import fit_mixed_table
from lightgbm_peer import ColumnScore, by_lightgbm, log_loss
from measure import NOT_RUN, decimals, one_thread, print_table, ratio, selected, timed
from mixed_tables import is_category
from results import kept, of_both

import dopt

COLUMNS = 4  # of each table
TIMED_ROWS = 1000
DETERMINED = ["education", "education-num"]  # by each other, so every loss is near 0 and a ratio says nothing


def drawn_columns(table: pd.DataFrame) -> list[str]:
    """A category, and others of any kind."""
    names = np.random.default_rng(0).permutation(table.columns.drop(DETERMINED, errors="ignore")).tolist()
    category = next(name for name in names if is_category(table[name]))
    return [category, *(name for name in names if name != category)][:COLUMNS]


def split(chosen: argparse.Namespace, name: str) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Less any held-out row with a label that no fitted row has."""
    fitted, held_out = mixed_tables.split(chosen, name)
    labels = {column: own.unique() for column, own in fitted.items() if is_category(own)}
    return fitted, held_out[held_out[list(labels)].isin(labels).all(axis=1)]


def probabilities(prediction: dopt.Prediction, labels: pd.Series, fitted: pd.Series) -> np.ndarray:
    """Of the true labels. dopt may take a column of two values for a number, whose density is no probability."""
    if prediction.levels is not None:
        return prediction.pdf(labels)
    middle = (fitted.min() + fitted.max()) / 2
    of_lower = prediction.cdf([middle])
    return np.where(labels < middle, of_lower, 1 - of_lower)


def scored(density: dopt.Density, rows: pd.DataFrame, fitted: pd.Series) -> ColumnScore:
    """For the column of which these are the `fitted` values. The time is that of the first `TIMED_ROWS`."""
    column, is_label = fitted.name, is_category(fitted)

    def answers(part: pd.DataFrame) -> np.ndarray:
        prediction = density.predict(column, part.drop(columns=column))
        return probabilities(prediction, part[column], fitted) if is_label else prediction.median()

    answers(rows[:5])  # loads the kernels
    first, seconds = timed(lambda: answers(rows[:TIMED_ROWS]))
    every = np.r_[first, answers(rows[TIMED_ROWS:])] if len(rows) > TIMED_ROWS else first
    loss = log_loss(every) if is_label else float(np.abs(every - rows[column].to_numpy()).mean())
    return ColumnScore(loss, 1e6 * seconds / len(first))


def column_scores(chosen: argparse.Namespace, name: str) -> dict[str, ColumnScore]:
    fitted, held_out = split(chosen, name)
    density = fit_mixed_table(chosen, name).density
    return {column: scored(density, held_out, fitted[column]) for column in drawn_columns(fitted)}


def compared(chosen: argparse.Namespace, name: str) -> dict[tuple[str, ...], list[ColumnScore | None]]:
    """By table, column and loss: the scores of dopt, the baseline and LightGBM."""
    fitted, held_out = split(chosen, name)
    releases = of_both(chosen, column_scores, name)

    def scores(column: str) -> list[ColumnScore | None]:
        peer = kept(
            chosen, f"lightgbm-{name}-{column}", lambda: by_lightgbm(fitted, held_out, column), find_spec("lightgbm")
        )
        return [*(own and own[column] for own in releases), peer]

    losses = {column: "log loss" if is_category(own) else "absolute error" for column, own in fitted.items()}
    return {(name, column, losses[column]): scores(column) for column in drawn_columns(fitted)}


def print_losses(found: dict[tuple[str, ...], list[ColumnScore | None]]) -> None:
    lines = []
    ratios: tuple[list[float], ...] = [], []
    for key, (*releases, peer) in found.items():
        line = [*key, *(own.loss if own else NOT_RUN for own in (releases[0], peer))]
        for own, so_far in zip(releases, ratios, strict=True):
            so_far += [own.loss / peer.loss] if own and peer else []
            line.append(decimals(own and peer and so_far[-1]))
        lines.append(line)
    for title, summary in ("Mean", np.mean), ("Worst", max):
        lines.append([title, *[""] * 4, *(decimals(summary(own) if own else None) for own in ratios)])
    header = ["Table", "Column", "Loss", "dopt", "LightGBM", "dopt over LightGBM", "Baseline over LightGBM"]
    print_table("columns", header, lines)


def print_times(found: dict[tuple[str, ...], list[ColumnScore | None]]) -> None:
    times = {key[:2]: [own and own.microseconds for own in scores] for key, scores in found.items()}
    lines = [[*key, *own, ratio(*own[:2])] for key, own in times.items()]
    header = ["Table", "Column", "dopt, µs a row", "Baseline", "LightGBM", "dopt over the baseline"]
    print_table("columns-speed", header, lines)


def main(chosen: argparse.Namespace) -> None:
    found = {}
    with one_thread():
        for name in selected(mixed_tables.NAMES, chosen.tables):
            found |= compared(chosen, name)
    print_losses(found)
    print_times(found)
