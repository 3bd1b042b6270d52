"""The phase `sample`: a fair share of a table's rows comes into memory, and from there to the tasks that need it."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from dopt.cluster.blas import one_blas_thread
from dopt.cluster.pulse import Pulse
from dopt.cluster.runner import Runner
from dopt.mixture.members.fit_centred import CubeSample
from dopt.mixture.transforms.warps import Points
from dopt.phases.prepare import Prepared
from dopt.space.sampling import RowSample, SamplingDesign

Job = Callable[[CubeSample, Pulse], Any]


@dataclass(frozen=True)
class Sampled:
    sample: CubeSample
    handle: Any  # to the same, where the tasks run
    runner: Runner

    @classmethod
    def of(cls, table: Prepared, rows: RowSample, runner: Runner) -> Self:
        marginals = table.encoder.space.marginals
        points = Points.from_data(marginals, table.encoder.cleaner.spread_copy(rows.x)).dithered(marginals, 0)
        sample = CubeSample(marginals, points, rows.weights)
        return cls(sample, runner.share("sample", sample), runner)

    def each(self, name: str, jobs: Sequence[Job]) -> list[Any]:
        return run_jobs(self.runner, self.handle, name, jobs)


def sample_of(table: Prepared, most: int, runner: Runner) -> RowSample:
    """Of a table that was made from the dataset."""
    cleaner = table.encoder.cleaner
    design = SamplingDesign(len(cleaner.ties), cleaner.starts, cleaner.weights, cleaner.seed, min(most / table.rows, 1))
    return RowSample.of(runner.reduce("sample", table.chunks, design.draw, np.hstack), cleaner.seed)


def run_jobs(runner: Runner, sample: Any, name: str, jobs: Sequence[Callable[[Any, Pulse], Any]]) -> list[Any]:
    """Run a phase with a task, and a checkpoint, for each job. `sample` is a handle from `Runner.share`."""
    if not jobs:
        return []
    with runner.phase(name, len(jobs)) as pulse:
        return runner.each_once(name, _run, [(job, sample, pulse) for job in jobs], lambda _: pulse(1))


def _run(job: Job, sample: CubeSample, pulse: Pulse) -> Any:
    with one_blas_thread():
        result = job(sample, pulse)
    pulse(1)
    return result
