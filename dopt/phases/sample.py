"""The phase `sample`: a fair share of a table's rows comes into memory, and from there to the tasks that need it."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, Self

import numpy as np

from dopt.cluster.blas import one_blas_thread
from dopt.cluster.pulse import Pulse
from dopt.cluster.runner import Runner
from dopt.mixture.members import Sample
from dopt.mixture.warps import Points
from dopt.phases.prepare import Prepared
from dopt.randomness import shuffled
from dopt.space.encoding import Cleaner
from dopt.space.hashing import subsample

Job = Callable[[Sample, Pulse], Any]


@dataclass(frozen=True)
class Sampled:
    sample: Sample
    handle: Any  # to the same, where the tasks run
    runner: Runner

    @classmethod
    def of(cls, table: Prepared, most: int, seed: int, runner: Runner) -> Self:
        cleaner = table.encoder.cleaner
        pick = partial(_some_rows, cleaner, max(table.rows / most, 1))
        rows = runner.reduce("sample", table.chunks, pick, np.hstack)
        rows = rows[:, shuffled(rows.shape[1], "sample order", seed)]
        marginals = table.encoder.space.marginals
        weights = cleaner.weights.codes(rows[-1]).astype(float) if cleaner.weights else np.ones(rows.shape[1])
        points = Points.from_data(marginals, np.ascontiguousarray(rows[: len(marginals)])).dithered(marginals, 0)
        sample = Sample(marginals, points, weights * weights.sum() / (weights @ weights))
        return cls(sample, runner.share("sample", sample), runner)

    def each(self, name: str, jobs: Sequence[Job]) -> list[Any]:
        return run_jobs(self.runner, self.handle, name, jobs)


def run_jobs(runner: Runner, sample: Any, name: str, jobs: Sequence[Callable[[Any, Pulse], Any]]) -> list[Any]:
    """Run a phase with a task, and a checkpoint, for each job. `sample` is a handle from `Runner.share`."""
    if not jobs:
        return []
    with runner.phase(name, len(jobs)) as pulse:
        return runner.each_once(name, _run, [(job, sample, pulse) for job in jobs], lambda _: pulse(1))


def _some_rows(cleaner: Cleaner, one_in: float, block: np.ndarray, chunk: int) -> np.ndarray:
    parts = [np.empty((block.shape[1], 0))]
    first_row = int(cleaner.starts[chunk])
    for slab in cleaner.clean(block, chunk):
        parts.append(slab[:, subsample(first_row, slab.shape[1], one_in, cleaner.seed)])
        first_row += slab.shape[1]
    return np.hstack(parts)


def _run(job: Job, sample: Sample, pulse: Pulse) -> Any:
    with one_blas_thread():
        result = job(sample, pulse)
    pulse(1)
    return result
