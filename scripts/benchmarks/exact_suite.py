"""Exact OPT and DF-OPT with min_samples=5, each in a process of its own, beside fast-opt's exact OPT."""

import argparse
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import dask
import fast_opt
import numpy as np
from measure import CUBE, alone, print_table, race, rows

import dopt

# The last of each is whether fast-opt fits in memory there.
CASES = [
    ("semibeta", 1000, "depth-first", False),
    ("semibeta", 100_000, "exact", True),
    ("normal4", 10_000, "exact", True),
    ("normal4", 100_000, "exact", False),
]


def fit(name: str, n: int, method: str) -> list[float]:
    """The seconds on one thread and on two."""

    def on(threads: int, x: np.ndarray) -> None:
        with dask.config.set(num_workers=threads):
            dopt.fit(x, method=method, min_samples=5, **CUBE)

    x = rows(name, n)
    on(2, x[: min(n // 10, 2000)])
    is_long = name == "normal4" and n > 10_000
    return [own.median for own in race([partial(on, 1, x), partial(on, 2, x)], 1 if is_long else 5, 0)]


def lines(binary: Path | None) -> Iterator[list[object]]:
    alone(fit, "normal4", 2000, "exact")  # compiling takes memory too
    for name, n, method, compared in CASES:
        (time, on_two), memory = alone(fit, name, n, method)
        theirs = fast_opt.run(binary, rows(name, n), None, 5) if binary and compared else None
        beside = (
            [theirs.times, theirs.megabytes, theirs.times.median / time, memory / theirs.megabytes]
            if theirs
            else ["not run"] * 4
        )
        yield [name, n, method, time, time / on_two, round(memory), *beside]


def main(peers: argparse.Namespace) -> None:
    header = [
        "case",
        "rows",
        "method",
        "s",
        "gain from two threads",
        "MB",
        "fast-opt, s",
        "fast-opt, MB",
        "speed-up",
        "share of memory",
    ]
    print_table("exact", header, lines(peers.fast_opt))
