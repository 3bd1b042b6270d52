"""How often `compare` finds a difference, beside other tests, and how often it finds one that is not there."""

import argparse
import warnings
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from multiprocessing import get_context
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from measure import one_thread, print_table
from two_sample_peers import PEERS

import dopt

LEVEL = 0.05
NULL_RUNS = 400
RUNS = 100
Rng = np.random.Generator


def shifted(p: int, by: float, rng: Rng, n: int, differs: bool) -> np.ndarray:
    """Every column moves, some up and some down."""
    return rng.normal(size=(n, p)) + differs * by * (-1) ** np.arange(p)


def one_shifted(rng: Rng, n: int, differs: bool) -> np.ndarray:
    return rng.normal(size=(n, 10)) + differs * 0.24 * (np.arange(10) == 3)


def scaled(rng: Rng, n: int, differs: bool) -> np.ndarray:
    return rng.normal(size=(n, 10)) * (1 + 0.05 * differs)


def correlated(rng: Rng, n: int, differs: bool) -> np.ndarray:
    return rng.multivariate_normal(np.zeros(4), np.eye(4) + 0.12 * differs * (1 - np.eye(4)), n)


def one_cluster(rng: Rng, n: int, differs: bool) -> np.ndarray:
    cluster = rng.integers(8, size=n)
    centres = 4 * np.random.default_rng(0).normal(size=(8, 5))
    return centres[cluster] + rng.normal(size=(n, 5)) + differs * 0.45 * (cluster == 0)[:, None]


def bump(rng: Rng, n: int, differs: bool) -> np.ndarray:
    rows = rng.normal(size=(n, 3))
    is_in_bump = rng.random(n) < 0.04 * differs
    rows[is_in_bump] = 0.15 * rows[is_in_bump] + [1, 0.4, -0.5]
    return rows


def tails(rng: Rng, n: int, differs: bool) -> np.ndarray:
    """The variance stays 1."""
    return rng.standard_t(5, size=(n, 5)) * np.sqrt(3 / 5) if differs else rng.normal(size=(n, 5))


def one_category(rng: Rng, n: int, differs: bool) -> pd.DataFrame:
    chances = np.r_[0.06 + 0.08 * differs, np.ones(11)]
    chances[1:] *= (1 - chances[0]) / 11
    table = pd.DataFrame(rng.normal(size=(n, 4)), columns=list("wxyz"))
    return table.assign(kind=pd.Categorical.from_codes(rng.choice(12, n, p=chances), list("ABCDEFGHIJKL")))


def four_normals(rng: Rng, n: int, differs: bool) -> np.ndarray:
    cluster = rng.integers(4, size=n)
    spread = np.where(cluster == 3, 1 + 0.3 * differs, 1)[:, None]
    return np.column_stack([cluster % 2, cluster // 2]) * 40.0 - 20 + rng.normal(size=(n, 2)) * spread


ALTERNATIVES: dict[str, Callable[..., Any]] = {
    "A shift, 2 columns": partial(shifted, 2, 0.14),
    "A shift of all 30 columns": partial(shifted, 30, 0.055),
    "A shift of 1 column in 10": one_shifted,
    "A scale, 10 columns": scaled,
    "Correlation alone, 4 columns": correlated,
    "One cluster of 8, 5 columns": one_cluster,
    "A bump of 4%, 3 columns": bump,
    "Tails, 5 columns": tails,
    "One level of 12, beside 4 numbers": one_category,
}


def as_numbers(table: Any) -> np.ndarray:
    return pd.get_dummies(table).to_numpy(float) if isinstance(table, pd.DataFrame) else table


def rejections(draw: Callable[..., Any], n: int, peers: bool, seed: int) -> list[bool]:
    rng = np.random.default_rng([1, seed])
    a, b = draw(rng, n, False), draw(rng, n, True)
    with one_thread():
        ours = [dopt.compare(a, b, seed=seed).p_value]
        others = [test(as_numbers(a), as_numbers(b), rng) for test in PEERS.values()] if peers else []
    return [p_value <= LEVEL for p_value in ours + others]


def null_pair(name: str, data: Path, rng: Rng) -> tuple[Any, Any]:
    if name.endswith(".csv"):
        table = pd.read_csv(data / name, skipinitialspace=True, na_values="?", parse_dates=["time"] * ("quake" in name))
        table = table.drop(columns="id", errors="ignore").sample(1000, random_state=rng)
        return table[:500], table[500:]
    if name == "Ties, sorted":
        a, b = rng.poisson([0.3, 2, 20], (2, 500, 3))
        return a[np.lexsort(a.T)], b
    if name == "Duplicate rows":
        return tuple(rng.normal(size=(400, 3))[rng.integers(400, size=1000)] for _ in range(2))
    return rng.lognormal(size=(100, 2)), rng.lognormal(size=(1_000_000, 2))


def alarms(name: str, data: Path, seed: int) -> list[bool]:
    with one_thread(), warnings.catch_warnings(action="ignore", category=dopt.DoptWarning):
        found = dopt.compare(*null_pair(name, data, np.random.default_rng([2, seed])), seed=seed)
    return [found.p_value <= LEVEL, found.log_bayes_factor > 3, bool(found.regions())]


def main(chosen: argparse.Namespace) -> None:
    with ProcessPoolExecutor(mp_context=get_context("spawn")) as pool:

        def rates(function: Callable[[int], list[bool]], runs: int) -> np.ndarray:
            return np.mean(list(pool.map(function, range(runs))), axis=0)

        power = {name: rates(partial(rejections, draw, 500, True), RUNS) for name, draw in ALTERNATIVES.items()}
        power["Mean"] = np.mean(list(power.values()), axis=0)
        lines = [[name, *(f"{rate:.2f}" for rate in own)] for name, own in power.items()]
        print_table("power", ["Difference", "dopt", *PEERS], lines)
        published = {500: 0.19, 1000: 0.38, 2000: 0.78}
        lines = [[n, *rates(partial(rejections, four_normals, n, False), RUNS), own] for n, own in published.items()]
        print_table("power-four", ["Rows a side", "dopt", "MMDAgg, as published"], lines)
        names = ["adult.csv", "earthquakes.csv", "Ties, sorted", "Duplicate rows", "100 rows against a million"]
        lines = [
            [name, *(f"{rate:.1%}" for rate in rates(partial(alarms, name, chosen.data), NULL_RUNS))] for name in names
        ]
        print_table("power-null", ["Tables", "p ≤ 0.05", "Log Bayes factor above 3", "Any region"], lines)
