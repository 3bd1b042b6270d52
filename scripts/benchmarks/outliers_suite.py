"""`outlier_score` beside an isolation forest and the distance to the fifth neighbour, on tables of ADBench."""

import argparse
import warnings
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd
from measure import one_thread, print_table
from sklearn.ensemble import IsolationForest
from sklearn.metrics import roc_auc_score
from sklearn.neighbors import NearestNeighbors
from sklearn.preprocessing import StandardScaler

import dopt

SPLITS = 3
METHODS = ("dopt", "Forest", "Neighbour")


def scores(fitted: np.ndarray, fresh: np.ndarray) -> list[np.ndarray]:
    with warnings.catch_warnings(action="ignore", category=dopt.DoptWarning):
        ours = dopt.estimate(fitted).outlier_score(fresh)
    scaled = StandardScaler().fit(fitted).transform
    distances, _ = NearestNeighbors(n_neighbors=5).fit(scaled(fitted)).kneighbors(scaled(fresh))
    return [ours, -IsolationForest(random_state=0).fit(fitted).score_samples(fresh), distances[:, -1]]


def tried(x: np.ndarray, is_odd: np.ndarray, seed: int) -> list[float]:
    """The AUCs for a fit to clean rows, those for a fit to all, and the share of fresh clean rows above 2."""
    fitted, fresh = np.array_split(np.random.default_rng(seed).permutation(len(x)), 2)
    of_clean = scores(x[fitted[~is_odd[fitted]]], x[fresh])
    aucs = [roc_auc_score(is_odd[fresh], own) for own in (*of_clean, *scores(x[fitted], x[fresh]))]
    return [*aucs, np.mean(of_clean[0][~is_odd[fresh]] > 2)]


def tables(folder: Path) -> Iterator[tuple[str, pd.DataFrame]]:
    yield "adult", pd.read_csv(folder / "adult.csv", skipinitialspace=True, na_values="?")
    yield "housing", pd.read_csv(folder / "housing.csv")
    planets = pd.read_csv(folder / "exoplanets.txt").drop(
        columns=["name", "system_rightascension", "system_declination"]
    )
    yield "exoplanets", planets.assign(lastupdate=pd.to_datetime(planets["lastupdate"], format="%y/%m/%d"))


def of_mixed_tables(folder: Path) -> Iterator[list[object]]:
    for name, table in tables(folder):
        fitted = table.sample(frac=0.5, random_state=0)
        scores = dopt.estimate(fitted).outlier_score(table.drop(fitted.index))
        yield [name, *(f"{np.mean(scores > level):.1%}" for level in (2, 3))]


def main(chosen: argparse.Namespace) -> None:
    found = {}
    with one_thread():
        for path in sorted((chosen.data / "outliers").glob("*.npz")):
            table = np.load(path)
            found[path.stem] = np.mean([tried(table["X"], table["y"] == 1, seed) for seed in range(SPLITS)], axis=0)
    found["Mean"] = np.mean(list(found.values()), axis=0)
    header = ["Table", *(f"{rows}: {name}" for rows in ("Clean", "All") for name in METHODS), "Above 2"]
    lines = [[name, *(f"{auc:.3f}" for auc in own[:-1]), f"{own[-1]:.1%}"] for name, own in found.items()]
    print_table("outliers", header, lines)
    print_table("outliers-mixed", ["Table", "Above 2", "Above 3"], of_mixed_tables(chosen.data))
