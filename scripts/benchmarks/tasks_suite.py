"""The tasks of a fit of 1e11 rows with the default options, but with no work in them, on a real scheduler."""

import argparse
import time
from itertools import count

import dask.array as da
import numpy as np
import psutil
from measure import print_table
from scale_suite import workers

from dopt.cluster.runner import Runner
from dopt.cluster.scratch import FolderScratch
from dopt.io.sources.arrays import ArraySource
from dopt.io.table import TableView
from dopt.preprocess.scan import piloted_task_rows
from dopt.tasks.opt.shuffle import LeafFiles, regrouped

ROWS = 10**11
SUBTREES_FOR_A_FULL_ONE = 1.8  # as in the fits of the suite `scale`
PASSES = ("scan", "encode")


def empty_fit(runner: Runner, chunks: int, subtrees: int) -> tuple[int, int]:
    """Returns the tasks, and the reads that would gather the subtrees' rows."""
    table = da.zeros((chunks, 1), chunks=1)
    for name in PASSES:
        runner.reduce(name, table, lambda *_: 0, sum)
    tasks, reads = len(PASSES) * round(chunks * 16 / 15) + subtrees, 0
    filed = [LeafFiles(range(subtrees), [""] * chunks)]
    for turn in count():
        filed, jobs = regrouped(filed, turn, FolderScratch.max_fan)
        if not jobs:
            break
        runner.each("regroup", int, [()] * len(jobs))
        tasks += len(jobs)
        reads += sum(len(names) for names, *_ in jobs)
    runner.each("subtree", int, [()] * subtrees)
    return tasks, reads + sum(len(own.leaves) * len(own.names) for own in filed)


def main(_: argparse.Namespace) -> None:
    table = TableView.of(ArraySource(np.broadcast_to(np.float32(0), (ROWS, 4)), "the table"))
    sizes = table.chunked().numblocks[0], round(SUBTREES_FOR_A_FULL_ONE * ROWS / piloted_task_rows(table))
    with workers(2) as client:
        started = time.perf_counter()
        found = empty_fit(Runner(client), *sizes)
        line = [*sizes, *found, time.perf_counter() - started, round(psutil.Process().memory_info().rss / 1e6)]
    print_table("scale-tasks", ["Chunks", "Subtrees", "Tasks", "Reads that gather", "Seconds", "Driver, MB"], [line])
