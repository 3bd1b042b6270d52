"""The test log-likelihood of `estimate`, on four of the usual tables of binary density estimation."""

import argparse

import numpy as np
from fits import fit
from measure import decimals, one_thread, print_table, ratio, selected
from results import of_both

NAMES = ("nltcs", "dna", "plants", "accidents")


def read(chosen: argparse.Namespace, name: str) -> tuple[np.ndarray, np.ndarray]:
    """The rows to fit, and those to test."""
    with np.load(chosen.data / "binary" / f"{name}.npz") as parts:
        return np.vstack([parts["train"], parts["valid"]])[: chosen.rows], parts["test"][: chosen.rows]


def log_likelihood(chosen: argparse.Namespace, name: str) -> tuple[float, float]:
    """With the seconds of the fit."""
    fitted, test = read(chosen, name)
    density, seconds = fit(fitted)
    return float(density.logpdf(test).mean()), seconds


def compared(chosen: argparse.Namespace, name: str) -> list[object]:
    scores, seconds = zip(*(own or (None, None) for own in of_both(chosen, log_likelihood, name)), strict=True)
    return [name, *read(chosen, name)[0].shape, *map(decimals, scores), *seconds, ratio(*seconds)]


def main(chosen: argparse.Namespace) -> None:
    with one_thread():
        lines = [compared(chosen, name) for name in selected(NAMES, chosen.tables)]
    header = ["Table", "Rows", "Columns", "dopt", "Baseline", "Fit, s", "Baseline's fit, s", "Over the baseline"]
    print_table("binary", header, lines)
