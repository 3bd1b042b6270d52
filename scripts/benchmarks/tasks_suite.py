"""The tasks of a fit of 1e11 rows, with no work in them, on a real scheduler."""

import argparse
import time
from itertools import count

import dask.array as da
import psutil
from measure import print_table
from scale_suite import workers

from dopt.cluster.runner import Runner
from dopt.tasks.opt.shuffle import LeafFiles, regrouped

CHUNKS, SUBTREES = 95_368, 43_000  # with the default sizes
PASSES = ("scan", "marginals", "encode", "count", "count", "shuffle")


def empty_fit(runner: Runner, chunks: int, subtrees: int) -> tuple[int, int]:
    """Returns the tasks, and the reads that would gather the subtrees' rows."""
    table = da.zeros((chunks, 1), chunks=1)
    for name in PASSES:
        runner.reduce(name, table, lambda *_: 0, sum)
    tasks, reads = len(PASSES) * round(chunks * 16 / 15) + subtrees, 0
    filed = [LeafFiles(range(subtrees), [""] * chunks)]
    for turn in count():
        filed, jobs = regrouped(filed, turn)
        if not jobs:
            break
        runner.each("regroup", int, [()] * len(jobs))
        tasks += len(jobs)
        reads += sum(len(names) for names, *_ in jobs)
    runner.each("subtree", int, [()] * subtrees)
    return tasks, reads + sum(len(own.leaves) * len(own.names) for own in filed)


def main(_: argparse.Namespace) -> None:
    lines = []
    with workers(2) as client:
        for times in 256, 16:
            sizes = CHUNKS // times, SUBTREES // times
            started = time.perf_counter()
            found = empty_fit(Runner(client), *sizes)
            spent = time.perf_counter() - started
            lines.append([times, *sizes, *found, spent, round(psutil.Process().memory_info().rss / 1e6)])
    header = ["Times the default sizes", "Chunks", "Subtrees", "Tasks", "Reads that gather", "Seconds", "Driver, MB"]
    print_table("scale-tasks", header, lines)
