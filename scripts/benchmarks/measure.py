"""Data, clocks and tables for the benchmarks."""

import ast
import importlib
import os
import platform
import statistics
import subprocess
import sys
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from importlib.metadata import version
from pathlib import Path
from typing import Any

import dask
import numpy as np
import psutil
from threadpoolctl import threadpool_limits

import dopt

CUBE = {"transform": "linear", "bounds": (0, 1)}
DOCS = Path(__file__).resolve().parents[2] / "docs"
NOT_RUN = "not run"

pages: list[Path] = []  # to rewrite


def rows(name: str, n: int) -> np.ndarray:
    """A test distribution, or for "clusters-P", five normal clusters in P columns."""
    if not name.startswith("clusters-"):
        return dopt.examples.get(name).sample(n, seed=1)
    rng, p = np.random.default_rng(1), int(name.removeprefix("clusters-"))
    centres = rng.uniform(0.25, 0.75, (5, p))
    return (centres[rng.integers(5, size=n)] + 0.05 * rng.normal(size=(n, p))).clip(0, 1)


@contextmanager
def one_thread() -> Iterator[None]:
    """For dopt, and for scikit-learn, which is loaded first so that the limit reaches its threads."""
    importlib.import_module("sklearn.mixture")
    with dask.config.set(num_workers=1), threadpool_limits(1):
        yield


def seconds(call: Callable[[], object]) -> float:
    started = time.perf_counter()
    call()
    return time.perf_counter() - started


def timed(call: Callable[[], Any]) -> tuple[Any, float]:
    """Its result, and its seconds of processor time."""
    started = time.process_time()
    return call(), time.process_time() - started


class Times(list[float]):
    """Repeats. They print as their median, with the least and the most."""

    @property
    def median(self) -> float:
        return statistics.median(self)

    def scaled(self, factor: float) -> "Times":
        return Times(factor * value for value in self)

    def __str__(self) -> str:
        return in_words(self.median) + (f" ({in_words(min(self))}–{in_words(max(self))})" if len(self) > 1 else "")


def race(calls: Sequence[Callable[[], object]], repeats: int = 5, warm_ups: int = 1) -> list[Times]:
    """The times of each call. They take turns, after `warm_ups` turns that absorb compilation."""
    turns = [[seconds(call) for call in calls] for _ in range(warm_ups + repeats)]
    return [Times(times) for times in zip(*turns[warm_ups:], strict=True)]


def process(command: Sequence[object]) -> tuple[float, float, str]:
    """Run a command. Returns its seconds, its peak memory in MB, and what it printed.

    A process starts with the peak of its parent, so a small one stands between.
    """
    launcher = [sys.executable, "-S", Path(__file__).with_name("launch.py"), *map(str, command)]
    printed, _, figures = subprocess.check_output(launcher, stderr=subprocess.DEVNULL, text=True).rpartition("\n")
    spent, megabytes = map(float, figures.split())
    return spent, megabytes, printed


def alone(function: Callable[..., Any], *arguments: object) -> tuple[Any, float]:
    """Call a function of a suite in a new process. Returns its result, and the peak memory of that process in MB."""
    call = f"from {function.__module__} import *; print({function.__name__}(*{arguments!r}))"
    _, megabytes, printed = process([sys.executable, "-Bc", f"import sys; sys.path[0] = {sys.path[0]!r}; {call}"])
    return ast.literal_eval(printed), megabytes


def selected(names: Iterable[str], wanted: Sequence[str] | None) -> list[str]:
    """Those of a suite's tables that `--tables` names, or all."""
    return [name for name in names if not wanted or name in wanted]


def decimals(value: float | None) -> str:
    return NOT_RUN if value is None else f"{value:.3f}"


def ratio(value: float | None, other: float | None) -> float | None:
    return None if value is None or other is None else value / other


def in_words(cell: object) -> str:
    if cell is None:
        return NOT_RUN
    if isinstance(cell, int | float):
        return f"{cell:,.0f}" if isinstance(cell, int) or cell >= 100 else f"{cell:.3g}"
    return str(cell)


def print_table(name: str, header: Sequence[str], lines: Iterable[Sequence[object]]) -> None:
    """Without the columns for which nothing was run. Nothing, if it has no lines."""
    if body := [list(map(in_words, line)) for line in lines]:
        shown = [k for k in range(len(header)) if {line[k] for line in body} - {""} != {NOT_RUN}]
        every = header, ["---"] * len(header), *body
        publish(name, "\n".join(f"| {' | '.join(in_words(line[k]) for k in shown)} |" for line in every))


def publish(name: str, text: str) -> None:
    """Print a text, and put it at its mark in any of the `pages`."""
    print(f"\n{text}", flush=True)
    for page in pages:
        before, mark, rest = page.read_text("utf-8").partition(f"<!-- {name} -->\n")
        if mark:
            page.write_text(f"{before}{mark}{text}\n{rest[rest.index('<!-- end -->') :]}", "utf-8")


def hardware() -> str:
    from llvmlite import binding

    wide = "with" if binding.get_host_cpu_features().get("avx512f") else "without"
    libraries = ", ".join(f"{name} {version(name)}" for name in ("numba", "numpy", "dask"))
    cpus = f"{os.cpu_count()} logical CPUs ({binding.get_host_cpu_name()}, {wide} AVX-512)"
    memory = f"{psutil.virtual_memory().total / 2**30:.0f} GiB"
    return f"{cpus}, {memory}, {platform.system()}, Python {platform.python_version()}, {libraries}."
