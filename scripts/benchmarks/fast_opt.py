"""Run the authors' C++ program, from a binary."""

import tempfile
from pathlib import Path

import numpy as np
from measure import process


def run(binary: Path, x: np.ndarray, h: int | None, min_samples: int) -> tuple[float, float]:
    """Its seconds, less those of a run that loads the rows and cuts nothing, and its peak memory in MB."""
    with tempfile.TemporaryDirectory() as folder:
        np.savetxt(data := Path(folder, "data.txt"), x, "%.17g")
        method = ["opt"] if h is None else ["llopt", "-np", 0, h]
        overhead, _, _ = process([binary, *method, len(x) + 1, data, Path(folder, "out")])
        seconds, megabytes, _ = process([binary, *method, min_samples, data, Path(folder, "out")])
    return seconds - overhead, megabytes
