"""Exact OPT and DF-OPT with min_samples=5, each in a process of its own, beside fast-opt's exact OPT."""

import argparse
from collections.abc import Iterator
from pathlib import Path

import fast_opt
from measure import CUBE, alone, print_table, rows, seconds

import dopt

# The last of each is whether fast-opt fits in memory there.
CASES = [
    ("semibeta", 1000, "depth-first", False),
    ("semibeta", 100_000, "exact", True),
    ("normal4", 10_000, "exact", True),
    ("normal4", 100_000, "exact", False),
]


def fit(name: str, n: int, method: str) -> float:
    x = rows(name, n)
    dopt.fit(x[:50], method=method, min_samples=5, **CUBE)
    return seconds(lambda: dopt.fit(x, method=method, min_samples=5, **CUBE))


def lines(binary: Path | None) -> Iterator[list[object]]:
    alone(fit, "gamma", 50, "exact")  # compiling takes memory too
    for name, n, method, compared in CASES:
        time, memory = alone(fit, name, n, method)
        theirs = fast_opt.run(binary, rows(name, n), None, 5) if binary and compared else None
        beside = (
            [theirs.times, theirs.megabytes, theirs.times.median / time, memory / theirs.megabytes]
            if theirs
            else ["not run"] * 4
        )
        yield [name, n, method, time, round(memory), *beside]


def main(peers: argparse.Namespace) -> None:
    header = ["case", "rows", "method", "s", "MB", "fast-opt, s", "fast-opt, MB", "speed-up", "share of memory"]
    print_table("exact", header, lines(peers.fast_opt))
