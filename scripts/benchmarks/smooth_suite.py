"""FEE with its defaults, on the machine's threads: accuracy, time, memory, and the cost of scoring."""

import argparse
from collections.abc import Iterator
from functools import partial

import numpy as np
from measure import CUBE, alone, print_table, race, rows, seconds

import dopt

ACCURACY = [
    ("gamma", 100, 100),
    ("gamma", 1000, 100),
    ("gamma", 10_000, 30),
    ("gamma", 1_000_000, 5),
    ("ridge", 10_000, 60),
    ("normal4", 10_000, 5),
    ("semibeta", 100_000, 5),
    ("five", 6000, 2),
]
# "rough-P" is a small normal cluster for each 100 rows in P columns, so that its leaves grow with its rows.
SIZES = [("rough-2", n) for n in (20_000, 200_000, 2_000_000)] + [("rough-3", n) for n in (3000, 30_000, 300_000)]


def steps(name: str, n: int) -> dopt.Density:
    if not name.startswith("rough-"):
        return dopt.fit(rows(name, n), **CUBE)
    rng, p = np.random.default_rng(1), int(name.removeprefix("rough-"))
    centres = rng.random((n // 100, p))
    x = centres[rng.integers(len(centres), size=n)] + 0.15 * len(centres) ** (-1 / p) * rng.normal(size=(n, p))
    return dopt.fit(x % 1, **CUBE)


def accuracy() -> Iterator[list[object]]:
    for name, n, replicates in ACCURACY:
        truth = dopt.examples.get(name)
        fits = [dopt.fit(truth.sample(n, seed), **CUBE) for seed in range(1000, 1000 + replicates)]
        found = [
            [dopt.hellinger(f, truth, 100_000 if replicates < 10 else 20_000) for f in (fit, dopt.smooth(fit))]
            for fit in fits
        ]
        yield [name, n, replicates, *np.mean(found, axis=0).tolist()]


def smooth(name: str, n: int) -> list[float]:
    dopt.smooth(steps("ridge", 1000), blocks=2)
    fit, made = steps(name, n), []
    time = seconds(lambda: made.append(dopt.smooth(fit)))
    x, facts = fit.sample(200_000, seed=1), made[0].describe()
    smoothed, stepped = race([partial(made[0].logpdf, x), partial(fit.logpdf, x)], 3)
    return [facts["simplices"], facts["blocks"], facts["sweeps"], time, smoothed.median / stepped.median]


def costs() -> Iterator[list[object]]:
    alone(smooth, "ridge", 1000)  # compiling takes memory too
    for name, n in [*SIZES, ("semibeta", 100_000), ("five", 6000)]:
        (simplices, blocks, sweeps, time, scoring), memory = alone(smooth, name, n)
        yield [name, n, simplices, blocks, sweeps, time, round(time / simplices * 1e6), round(memory), scoring]


def main(_: argparse.Namespace) -> None:
    header = ["case", "rows", "simplices", "blocks", "sweeps", "s", "µs a simplex", "MB", "scoring, FEE / steps"]
    print_table("smooth-costs", header, costs())
    print_table("smooth-accuracy", ["case", "rows", "replicates", "Hellinger, steps", "Hellinger, FEE"], accuracy())
