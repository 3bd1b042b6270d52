"""LL-OPT on arrays in memory: beside fast-opt and the memory bus; on two threads; and on small jobs."""

import argparse
import sys
import tracemalloc
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path

import dask
import fast_opt
import numpy as np
from measure import CUBE, Times, print_table, process, race, rows

import dopt
from dopt.models.opt.lookahead.subtree import grow
from dopt.support.options import FitOptions
from dopt.tasks.opt.plan import make_plan

AGAINST_CPP = [("semibeta", 10**6, 2), ("normal4", 10**5, 3), ("normal4", 10**6, 3), ("clusters-10", 10**5, 2)]
BY_COLUMNS = [("semibeta", 10**6, 2), ("normal4", 10**6, 3), ("clusters-10", 10**5, 2), ("clusters-30", 10**5, 2)]


def extra_bytes(call: Callable[[], object]) -> int:
    tracemalloc.start()
    call()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak


def against_cpp(binary: Path | None) -> Iterator[list[object]]:
    source, target = np.ones(1 << 25), np.ones(1 << 25)
    for name, n, h in AGAINST_CPP:
        fit = partial(dopt.fit, x := rows(name, n), lookahead=h, **CUBE)
        before, theirs = race([fit], 15)[0], binary and fast_opt.run(binary, x, h, 5)
        ours, copying = Times(before + race([fit], 15)[0]), race([partial(np.copyto, target, source)])[0]
        tree = (density := fit())._cube.tree
        moved = 12 * x.size + 8 * tree.p * tree.rows[~tree.is_leaf].sum()
        line = [
            name,
            n,
            h,
            ours.scaled(1e3),
            1e3 * moved * copying.median / (2 * source.nbytes),
            round(extra_bytes(fit) / 1e6),
        ]
        yield line + (
            [theirs.times, round(theirs.megabytes), round(theirs.times.median / ours.median), theirs.agrees(density)]
            if theirs
            else ["absent"] * 4
        )


def by_columns() -> Iterator[list[object]]:
    for name, n, h in BY_COLUMNS:
        x = rows(name, n)
        fit = partial(dopt.fit, x, lookahead=h, **CUBE)
        calls = [fit, partial(dopt.fit, x), partial(fit().logpdf, x)]
        ours, default, scoring = race(calls, 3 if x.shape[1] > 10 else 9)
        yield [name, n, h, ours.scaled(1e3), default.median / ours.median, scoring.median / ours.median]


def on_threads() -> Iterator[list[object]]:
    def fit(threads: int) -> None:
        with dask.config.set(num_workers=threads):
            dopt.fit(x, lookahead=3, **CUBE)

    def sort(threads: int) -> None:
        with ThreadPoolExecutor(threads) as pool:
            list(pool.map(lambda _: sum(np.sort(noise)[0] for _ in range(400)), range(2)))

    def copy(threads: int) -> None:
        with ThreadPoolExecutor(threads) as pool:
            list(pool.map(np.copyto, np.split(spare, 2), np.split(x, 2)))

    x, noise = rows("normal4", 10**7), np.random.default_rng(0).random(50_000)
    spare = np.ones_like(x)
    times = race([partial(work, threads) for work in (fit, sort, copy) for threads in (1, 2)], 9)
    yield [
        "normal4, 1e7 rows, h = 3",
        *times[:2],
        times[0].median / times[1].median,
        extra_bytes(partial(fit, 2)) / x.nbytes,
    ]
    yield ["control: sorting in the cache", *times[2:4], times[2].median / times[3].median, ""]
    yield ["control: copying the table", *times[4:], times[4].median / times[5].median, ""]


def small_jobs() -> Iterator[list[object]]:
    x, plan = rows("normal4", 1000), make_plan(FitOptions(lookahead=3), 4)
    codes, looks, prior = (x.T * 2**32).astype(np.uint32, order="C"), plan.search(1000, 3).looks(), plan.prior()
    calls = {
        "the kernel, on 1,000 rows of normal4": lambda: grow(
            codes.copy(), np.zeros(4, np.int64), looks, prior, lambda _: None
        ),
        "a linear fit of them": partial(dopt.fit, x, lookahead=3, **CUBE),
        "a default fit of them": partial(dopt.fit, x),
        "`import dopt`, with Python's start": partial(process, [sys.executable, "-c", "import dopt"]),
        "`dopt --help`": partial(process, [sys.executable, "-m", "dopt", "--help"]),
    }
    yield from ([name, race([call], 9)[0].scaled(1e3)] for name, call in calls.items())


def main(peers: argparse.Namespace) -> None:
    with dask.config.set(num_workers=1):
        ours = ["case", "rows", "h", "dopt, ms"]
        print_table(
            "against-cpp",
            [*ours, "streaming, ms", "dopt, MB", "fast-opt, s", "fast-opt, MB", "speed-up", "same leaves"],
            against_cpp(peers.fast_opt),
        )
        print_table("by-columns", [*ours, "default fit / dopt", "scoring / dopt"], by_columns())
        print_table("threads", ["work", "one thread, s", "two, s", "speed-up", "extra memory / input"], on_threads())
        print_table("small-jobs", ["job", "ms"], small_jobs())
