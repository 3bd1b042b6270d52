"""Input past each limit, and ten times the usual input, through the command line under a cap on memory and time."""

import argparse
import bz2
import sys
import tempfile
from collections.abc import Callable, Iterator
from contextlib import chdir
from pathlib import Path

import numpy as np
from measure import print_table, process, race

import dopt

CAPPED = 'ulimit -d 2000000 -t 60; "$@" 2>&1; echo "$?"'  # 2 GB and 60 s


def numbers(rows: int, columns: int) -> str:
    x = np.random.default_rng(0).normal(size=(rows, columns)).cumsum(axis=1)
    return "\n".join([",".join(f"c{j}" for j in range(columns)), *(",".join(map(str, row)) for row in x.round(5)), ""])


def labels(rows: int, levels: int, length: int = 1) -> str:
    rng = np.random.default_rng(0)
    lines = (f"{'x' * length}{k % levels},{k % levels % 7 + rng.normal():.5f}\n" for k in range(rows))
    return "label,value\n" + "".join(lines)


def aliases(depth: int) -> str:
    return "a0: &a0 [1]\n" + "".join(f"a{k + 1}: &a{k + 1} [{f'*a{k}, ' * 10}]\n" for k in range(depth))


def smoothing(columns: int) -> str:
    return f"data: {{example: normal{columns}, n: 100000}}\nsmooth: {{}}"


def sweep(points: int) -> str:
    sizes = list(range(1, points + 1))
    return f"data: {{example: gamma}}\nestimators: {{a: {{}}}}\nreplicates: 1000\nsweep: {{data.n: {sizes}}}"


# What it is, the command, the file, and a part of the message.
PAST: list[tuple[str, str, Callable[[], str | bytes], str]] = [
    ("2,560 columns to fit", "estimate", lambda: numbers(1000, 2560), "256"),
    ("500,000 columns in a file", "estimate", lambda: "1," * 500_000 + "\n", "50,000"),
    ("100,000 levels", "estimate --columns label,value", lambda: labels(1_000_000, 100_000), "10,000"),
    ("A line of 400 million characters", "estimate", lambda: "1" * 400_000_000, "4,000,000"),
    ("YAML 100,000 levels deep", "run", lambda: "a: " + "[" * 100_000 + "]" * 100_000, "32 levels"),
    ("YAML whose aliases make 1e20 values", "run", lambda: aliases(20), "100,000"),
    ("YAML of 100 MB", "run", lambda: "#" * 10**8, "256 kB"),
    ("An experiment of a million trials", "run", lambda: sweep(1000), "100,000"),
    ("3 GB of text in a small bzip2 file", "estimate", lambda: bz2.compress(b"1,2\n" * 250_000) * 3000, "500 times"),
    ("10,000 batches", "monitor input.csv --by c0 -o out.html", lambda: numbers(10_000, 2), "1,000 batches"),
    ("Exact OPT in 20 columns", "fit --method exact", lambda: numbers(10_000, 20), "Use LL-OPT"),
    ("DF-OPT in 20 columns", "fit --method depth-first", lambda: numbers(10_000, 20), "Use LL-OPT"),
    ("A lookahead of 12 in 30 columns", "fit --lookahead 12", lambda: numbers(10_000, 30), "lookahead"),
    ("Smoothing in 12 columns", "run", lambda: smoothing(12), "simplices"),
]
GROWING: list[tuple[str, Callable[[int], str]]] = [
    ("Rows, from 10,000 of 4 columns", lambda times: numbers(10_000 * times, 4)),
    ("Columns, from 3 with 10,000 rows", lambda times: numbers(10_000, 3 * times)),
    ("Columns, from 25 with 2,000 rows", lambda times: numbers(2000, 25 * times)),
    ("Levels, from 1,000 in 100,000 rows", lambda times: labels(100_000, 1000 * times)),
    ("Characters in a line, from 1,000", lambda times: labels(10_000, 10, 1000 * times)),
]


def refusals(folder: Path) -> Iterator[list[object]]:
    for name, command, text, message in PAST:
        file = folder / ("input.yaml" if command == "run" else "input.csv")
        content = text()
        file.write_bytes(content.encode() if isinstance(content, str) else content)
        output = [] if " -o " in command else ["-o", "out.zarr"]
        arguments = [sys.executable, "-m", "dopt", *command.split(), file, *output]
        with chdir(folder):
            spent, megabytes, printed = process(["bash", "-c", CAPPED, "bash", *arguments])
        assert printed.split()[-1] == "2", printed
        assert message in printed, printed
        yield [name, spent, round(megabytes)]


def growth(folder: Path) -> Iterator[list[object]]:
    dopt.estimate(np.random.default_rng(0).normal(size=(2000, 3)))
    for name, text in GROWING:
        found = []
        for times in 1, 10:
            file = folder / f"{times}.csv"
            file.write_text(text(times))
            columns = ["label", "value"] if file.read_text().startswith("label") else None
            found += race([lambda file=file, columns=columns: dopt.estimate(file, columns=columns)], 1, times == 1)
        yield [name, *found, found[1].median / found[0].median]


def main(_: argparse.Namespace) -> None:
    with tempfile.TemporaryDirectory() as folder:
        print_table("limits-past", ["Input", "Seconds to refuse it", "MB"], refusals(Path(folder)))
        print_table("limits-growth", ["What grows", "Usual, s", "Ten times, s", "Ratio"], growth(Path(folder)))
