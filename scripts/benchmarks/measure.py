"""Data, clocks and tables for the benchmarks."""

import statistics
import time
from collections.abc import Callable, Iterable, Sequence

import numpy as np

import dopt

CUBE = {"transform": "linear", "bounds": (0, 1)}


def rows(name: str, n: int) -> np.ndarray:
    """A test distribution, or for "clusters-P", five normal clusters in P columns."""
    if not name.startswith("clusters-"):
        return dopt.examples.get(name).sample(n, seed=1)
    rng, p = np.random.default_rng(1), int(name.removeprefix("clusters-"))
    centres = rng.uniform(0.25, 0.75, (5, p))
    return (centres[rng.integers(5, size=n)] + 0.05 * rng.normal(size=(n, p))).clip(0, 1)


def seconds(call: Callable[[], object]) -> float:
    started = time.perf_counter()
    call()
    return time.perf_counter() - started


def race(calls: Sequence[Callable[[], object]], repeats: int = 5) -> list[float]:
    """The median time of each call. They take turns, after one turn that absorbs compilation."""
    turns = [[seconds(call) for call in calls] for _ in range(repeats + 1)]
    return [statistics.median(times) for times in zip(*turns[1:], strict=True)]


def print_table(header: Sequence[str], lines: Iterable[Sequence[object]]) -> None:
    print(f"\n| {' | '.join(header)} |\n|{' --- |' * len(header)}")
    for line in lines:
        cells = (
            f"{cell:.3g}" if isinstance(cell, float) else f"{cell:,}" if isinstance(cell, int) else cell
            for cell in line
        )
        print(f"| {' | '.join(map(str, cells))} |", flush=True)
