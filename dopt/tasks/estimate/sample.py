"""The sample of a table of numbers, in the cube, and where the tasks that need it run."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from dopt.cluster.heartbeat import Heartbeat
from dopt.cluster.runner import Runner
from dopt.cluster.tasks import run_jobs
from dopt.models.mixture.columns.warps import Points
from dopt.models.mixture.members.fit_centred import CubeSample
from dopt.preprocess.encoding.cube_table import CubeTable
from dopt.preprocess.sampling import RowSample, SamplingDesign
from dopt.transforms.space import Marginal

Job = Callable[[CubeSample, Heartbeat], Any]


@dataclass(frozen=True)
class SharedSample:
    sample: CubeSample
    handle: Any  # to the same, where the tasks run
    runner: Runner

    @classmethod
    def of(cls, table: CubeTable, rows: RowSample, runner: Runner) -> Self:
        x = table.encoder.dequantizer.dequantized(rows.x)
        return cls.of_values(table.encoder.space.marginals, x, rows.weights, runner)

    @classmethod
    def of_values(cls, marginals: Sequence[Marginal], x: np.ndarray, weights: np.ndarray, runner: Runner) -> Self:
        """They are dequantized already."""
        sample = CubeSample(marginals, Points.from_data(marginals, x).dithered(marginals, 0), weights)
        return cls(sample, runner.share("sample", sample), runner)

    def each(self, name: str, jobs: Sequence[Job]) -> list[Any]:
        return run_jobs(self.runner, self.handle, name, jobs)


def sample_of(table: CubeTable, most: int, runner: Runner) -> RowSample:
    """Of a table that was made from the dataset."""
    dequantizer = table.encoder.dequantizer
    design = SamplingDesign(
        len(dequantizer.ties), dequantizer.starts, dequantizer.weights, dequantizer.seed, min(most / table.rows, 1)
    )
    return RowSample.of(runner.reduce("sample", table.chunks, design.draw, np.hstack), dequantizer.seed)
