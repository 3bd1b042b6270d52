"""Data, clocks and tables for the benchmarks."""

import ast
import os
import statistics
import subprocess
import sys
import time
from collections.abc import Callable, Iterable, Sequence
from typing import Any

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


def process(command: Sequence[object]) -> tuple[float, float, str]:
    """Run a command. Returns its seconds, its peak memory in MB, and what it printed."""
    started = time.perf_counter()
    with subprocess.Popen(
        list(map(str, command)), stdout=subprocess.PIPE, stderr=subprocess.DEVNULL, text=True
    ) as child:
        printed = child.stdout.read()
        _, status, usage = os.wait4(child.pid, 0)
        child.returncode = os.waitstatus_to_exitcode(status)
    if child.returncode:
        raise RuntimeError(f"{command} ended with status {child.returncode}")
    return time.perf_counter() - started, usage.ru_maxrss / 1000, printed


def alone(function: Callable[..., Any], *arguments: object) -> tuple[Any, float]:
    """Call a function of a suite in a new process. Returns its result, and the peak memory of that process in MB."""
    call = f"from {function.__module__} import *; print({function.__name__}(*{arguments!r}))"
    _, megabytes, printed = process([sys.executable, "-Bc", f"import sys; sys.path[0] = {sys.path[0]!r}; {call}"])
    return ast.literal_eval(printed), megabytes


def print_table(header: Sequence[str], lines: Iterable[Sequence[object]]) -> None:
    print(f"\n| {' | '.join(header)} |\n|{' --- |' * len(header)}")
    for line in lines:
        cells = (
            f"{cell:.3g}" if isinstance(cell, float) else f"{cell:,}" if isinstance(cell, int) else cell
            for cell in line
        )
        print(f"| {' | '.join(map(str, cells))} |", flush=True)
