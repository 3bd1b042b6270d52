"""Run the authors' C++ program, from a binary."""

import tempfile
from pathlib import Path
from typing import NamedTuple

import numpy as np
from measure import Times, process

import dopt

_REPEATS, _SLOW = 3, 15  # a run of more seconds than that is not repeated


class Result(NamedTuple):
    times: Times  # less those of a run that loads the rows and cuts nothing
    megabytes: float
    leaves: np.ndarray  # a row for each: its ends along each axis, and its count

    def agrees(self, density: dopt.Density) -> str:
        """It prints seven digits, so a leaf is known by its count and its rounded corners."""
        part = density.partition()
        ours = np.column_stack([np.stack([part.lower, part.upper], axis=2).reshape(len(part), -1), part.count])
        theirs, ours = ({tuple(f"{value:.6e}" for value in leaf) for leaf in leaves} for leaves in (self.leaves, ours))
        return "all" if ours == theirs else f"{len(ours & theirs):,} of {len(theirs):,}"


def run(binary: Path, x: np.ndarray, h: int | None, min_samples: int) -> Result:
    with tempfile.TemporaryDirectory() as folder:
        np.savetxt(data := Path(folder, "data.txt"), x, "%.17g")
        method, out, times = ["opt"] if h is None else ["llopt", "-np", 0, h], Path(folder, "out"), Times()
        while len(times) < _REPEATS and sum(times) < _SLOW:
            overhead, _, _ = process([binary, *method, len(x) + 1, data, out])
            seconds, megabytes, _ = process([binary, *method, min_samples, data, out])
            times.append(seconds - overhead)
        printed = process([binary, "print", f"{out}.den"])[2]
    return Result(times, megabytes, np.delete(np.loadtxt(printed.splitlines(), ndmin=2), -2, axis=1))
