"""`dopt.fit` on an array in memory, on one thread, beside a bare bit-plane kernel."""

import argparse
import importlib.util
import shutil
import sys
import tempfile
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from types import ModuleType

import dask
from measure import CUBE, print_table, race, rows

import dopt

CASES = [("semibeta", 2), ("normal4", 3), ("clusters-10", 2)]


def load(path: Path, folder: str) -> ModuleType:
    """Import a copy, so that numba has somewhere to write its cache."""
    spec = importlib.util.spec_from_file_location("sketch", shutil.copy(path, folder))
    module = sys.modules["sketch"] = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    return module


def lines(sketch: ModuleType | None) -> Iterator[list[object]]:
    for name, h in CASES:
        x = rows(name, 1_000_000)
        fit = partial(dopt.fit, x, lookahead=h, **CUBE)
        ours, *theirs = race([fit, partial(sketch.grow, x, h)] if sketch else [fit])
        yield [name, h, len(fit().partition()), ours, *([theirs[0], ours / theirs[0]] if sketch else ["absent"] * 2)]


def main(peers: argparse.Namespace) -> None:
    with tempfile.TemporaryDirectory() as folder, dask.config.set(num_workers=1):
        header = ["1e6 rows", "h", "leaves", "dopt, s", "sketch, s", "dopt / sketch"]
        print_table(header, lines(peers.sketch and load(peers.sketch, folder)))
