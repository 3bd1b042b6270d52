"""The rows of a table in a fitted density's unit cube, for work that grows more trees there."""

from functools import partial
from typing import Any

import numpy as np

from dopt.density.density import Density
from dopt.engine.folders import Folder
from dopt.engine.runner import Runner
from dopt.engine.scan import scan, select
from dopt.options import FitOptions
from dopt.space.encoding import Encoder


def rows_in_cube(
    density: Density, data: Any, weights: Any, runner: Runner, most: float = np.inf
) -> tuple[np.ndarray, np.ndarray | None]:
    """Evenly spaced rows, with shape (rows, columns) and their ties spread as the fit spread them; and any weights."""
    space, info, p = density._space, density.info, len(density.columns)
    steps = [info["resolution"][name] or ("auto" if info["piles"][name] else None) for name in space.columns]
    support = space.from_unit(np.tile([0.0, 1.0], (p, 1)))
    given = {"bounds": support, "resolution": dict(enumerate(steps)), "seed": info["seed"], "weights": weights}
    options = FitOptions.check(given)
    with Folder(None) as folder:
        table = scan(select(data, options, like=space.columns), options, runner, folder, space)
        pick = partial(_pick, table.encoder, max(int(np.ceil(table.rows / most)), 1))
        codes = runner.reduce("encode", table.chunks, pick, np.hstack)
    return (codes[:p].T + 0.5) / 2**32, codes[p] * table.unit if len(codes) > p else None


def _pick(encoder: Encoder, stride: int, block: np.ndarray, chunk: int) -> np.ndarray:
    return encoder.every(stride, encoder.encode(block, chunk), chunk)
