"""The rows of a table as a fit sees them, for work that goes on with them in memory."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from dopt.cluster.folders import Folder
from dopt.cluster.runner import Runner
from dopt.preprocess.dataset import prepare
from dopt.preprocess.encoding.cube_table import CubeTable, to_cube
from dopt.preprocess.encoding.encoder import Dequantizer, Encoder
from dopt.preprocess.selection import select
from dopt.results.density import Density, space_of
from dopt.support.hashing import subsample
from dopt.support.options import FitOptions
from dopt.support.slabs import usable


def rows_in_cube(
    density: Density, data: Any, runner: Runner, most: float = np.inf, **per_row: Any
) -> tuple[np.ndarray, np.ndarray | None]:
    """Some rows, with shape (rows, columns) and their ties dequantized as the fit did; and any weights."""
    space = space_of(density)
    info = density.info
    found = {*info.get("uneven_steps", ()), *(name for name in space.columns if info["piles"][name])}
    repeats = info.get("repeats", "keep")  # it is there only if it changed the rows
    steps = [
        info["resolution"][name] or ("auto" if name in found or repeats == "auto" else None) for name in space.columns
    ]
    options = FitOptions.check(
        {"resolution": dict(enumerate(steps)), "seed": info["seed"], "repeats": repeats, **per_row}
    )
    selection = select(data, options, like=space)
    support = space.from_unit(np.tile([0.0, 1.0], (len(steps), 1))).tolist()
    bounded = (column._replace(bounds=tuple(ends)) for column, ends in zip(selection.chosen, support, strict=True))
    with Folder(None) as folder:
        dataset = prepare(replace(selection, chosen=tuple(bounded)), options, runner, folder)
        return in_cube(to_cube(dataset, space), runner, most)


def borders_in_cube(density: Density) -> dict[int, np.ndarray]:
    """The borders that a fit found, by axis."""
    borders = density.info.get("borders", {})
    space = space_of(density)
    return {
        axis: space.marginals[axis].to_unit(np.array(borders[name]))
        for axis, name in enumerate(space.columns)
        if name in borders
    }


def independent_rows(
    rows: np.ndarray, weights: np.ndarray | None, repeats: str
) -> tuple[np.ndarray, np.ndarray | None]:
    """Rows in memory, with their duplicates merged as a fit merges them, and any weights."""
    any_values = {"transform": "linear", "resolution": 1.0}  # a stated step admits a constant column
    options = FitOptions.check(any_values | {"weights": weights, "repeats": repeats})
    p = rows.shape[1]
    with Folder(None) as folder:
        dataset = prepare(select(rows, options), options, Runner(), folder)
        found = usable(np.asarray(dataset.table.chunks).T, p)
    return found[:p].T, found[p] if dataset.summary.weights(p) else None


def in_cube(table: CubeTable, runner: Runner, most: float) -> tuple[np.ndarray, np.ndarray | None]:
    pick = partial(_pick, table.encoder, max(table.rows / most, 1))
    codes = runner.reduce("encode", table.chunks, pick, np.hstack)
    p = len(table.encoder.space.columns)
    return (codes[:p].T + 0.5) / 2**32, codes[p] * table.unit if len(codes) > p else None


def _pick(encoder: Encoder, one_in: float, block: np.ndarray, chunk: int) -> np.ndarray:
    codes = encoder.encode(block, chunk)
    return codes.take(
        subsample(int(encoder.dequantizer.starts[chunk]), codes.shape[1], one_in, encoder.dequantizer.seed), axis=1
    )


def dequantized_rows(data: Any, options: FitOptions) -> tuple[list[str], np.ndarray]:
    """The names of a table's chosen columns, and all its usable rows in their own units, with their ties dequantized.

    Duplicates of a row count once, or they would be both fitted and held out.
    """
    selection = select(data, options)
    runner = Runner()
    with Folder(options.scratch) as folder:
        table = to_cube(prepare(selection, options.model_copy(update={"transform": "linear"}), runner, folder))
        rows = runner.reduce("read", table.chunks, partial(_clean, table.encoder.dequantizer), np.hstack)
    columns = table.encoder.space.columns
    return list(columns), np.ascontiguousarray(rows[: len(columns)].T)


def _clean(dequantizer: Dequantizer, block: np.ndarray, chunk: int) -> np.ndarray:
    return np.hstack([np.empty((block.shape[1], 0)), *dequantizer.clean(block, chunk)])
