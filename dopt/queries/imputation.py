"""Fill the missing values of a user's table, and give it back as the kind of table that it was."""

import os
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial
from importlib.util import find_spec
from typing import Any

import numpy as np

from dopt.densities.cube import Cube
from dopt.io.source import Source, TablePart
from dopt.io.sources.arrays import is_dask
from dopt.queries.column_statistics import ColumnStatistics
from dopt.queries.rows import in_cube, map_rows, mapping_with_constants, open_some, rows_of
from dopt.queries.rules import is_broken
from dopt.support.randomness import private_generator
from dopt.transforms.space import Space

_FILLED_ROWS = 256  # at once, as each may have many candidates


@dataclass(frozen=True)
class Imputer:
    space: Space
    cube: Cube
    constants: Mapping[str, float]  # of the columns that the space skipped
    partition: int = 0  # of a Dask frame. Each has draws of its own, from the same plausible model

    def fills(self, constants: list[float], seed: int | None, first_row: int, block: np.ndarray) -> np.ndarray:
        """What replaces each missing value, and NaN elsewhere. With a seed they are joint draws."""
        p = len(self.space.columns)
        fills = np.full(block.shape, np.nan)
        fills[:, p:] = constants
        incomplete = np.flatnonzero(np.isnan(block[:, :p]).any(axis=1))
        rng = private_generator("impute", (seed or 0) + self.partition, first_row)
        cube = self.cube
        if seed is not None and len(incomplete):
            cube = cube.plausible(private_generator("model", seed))
        for start in range(0, len(incomplete), _FILLED_ROWS):
            rows = incomplete[start : start + _FILLED_ROWS]
            values = block[rows, :p].astype(np.float64)
            fills[rows, :p] = (self._likeliest(values) if seed is None else self._drawn(cube, values, rng)).T
        return np.where(np.isnan(block), fills, np.nan)

    def _likeliest(self, block: np.ndarray) -> np.ndarray:
        """Medians need not add up. Where they break a rule, they are found in turn, each given those before."""
        x = self._centres(block)
        filled = np.where(np.isnan(block), x.T, block)
        is_wrong = np.any([is_broken(self.space, rule, filled) for rule in self.cube.rules], axis=0)
        rows = np.flatnonzero(is_wrong & (np.isnan(block).sum(axis=1) > 1))
        if len(rows):
            partly = block[rows]
            first = self._readiness(np.isnan(partly)).argmax(axis=1)
            partly[np.arange(len(rows)), first] = x[first, rows]
            rows, partly = rows[~np.isnan(x[first, rows])], partly[~np.isnan(x[first, rows])]
            x[:, rows] = np.where(np.isnan(partly.T), self._likeliest(partly), partly.T)
        return x

    def _readiness(self, is_missing: np.ndarray) -> np.ndarray:
        """For each cell: 0 if it is there, 1 if it is missing, and more if it is all that some equations lack."""
        readiness = is_missing.astype(int)
        for rule in self.cube.rules:
            lacking = is_missing & np.isin(self.space.columns, rule.columns)
            readiness += lacking & (lacking.sum(axis=1, keepdims=True) == 1) & (rule.expression.operation == "=")
        return readiness

    def _centres(self, block: np.ndarray) -> np.ndarray:
        u = in_cube(self.space, block)
        x = np.full(u.shape, np.nan)
        for j in np.flatnonzero(np.isnan(block).any(axis=0)).tolist():
            rows = np.isnan(block[:, j])
            x[j, rows] = ColumnStatistics(self.space.select([j])).centre(self.cube.predictive(u[:, rows], j))
        return self._recorded(x)

    def _drawn(self, cube: Cube, block: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        u = cube.filled(in_cube(self.space, block), rng)
        return self._recorded(self.space.from_draws(u))

    def _recorded(self, x: np.ndarray) -> np.ndarray:
        """On each column's steps, and within its limits."""
        for j, column in enumerate(self.space.recorded):
            recorded = ColumnStatistics(self.space.select([j])).recorded(x[j], always=True)
            x[j] = recorded.clip(column.grid.low, column.grid.high)
        return x

    def table(self, x: Any, seed: int | None) -> Any:
        """Files give a pandas frame, or an Arrow table if there is no pandas."""
        from dopt.io.values.labels import doubt_missing_words
        from dopt.io.write.fill_files import Refiller, as_pandas
        from dopt.io.write.fill_frames import in_memory, with_fills

        if hasattr(x, "map_partitions"):
            mapping_with_constants(self.space, open_some(self.space, x), self.constants)  # to refuse it now
            return _of_partitions(self, x, seed)
        x, back = in_memory(x)
        source = open_some(self.space, x)
        is_stored = _is_stored(x, source)
        source = source.with_empty_rows()
        mapping, columns, constants = mapping_with_constants(self.space, source, self.constants)
        doubt_missing_words(mapping.readers)
        rows = rows_of(source, mapping)
        fill = partial(self.fills, constants, seed)
        fills = map_rows(fill, "impute", rows, np.empty((0, len(mapping.positions))))
        if is_dask(fills):
            return _with_lazy_fills(x, fills + np.array(mapping.origins, float), mapping.positions)
        if not is_stored:
            return back(with_fills(x, source, mapping.positions, columns, rows, fills))
        whole = TablePart(source, range(len(source.names)))
        refiller = Refiller(source, mapping.positions, columns, False, lambda survey: [survey(whole)])
        (table,) = refiller.tables([(rows, fills)], whole)
        return as_pandas(table) if find_spec("pandas") else table


def _is_stored(x: Any, source: Source) -> bool:
    first = x[0] if isinstance(x, list | tuple) and x else x
    is_path = isinstance(first, str | os.PathLike) and not source.in_memory
    return is_path or source is x or type(x).__module__.startswith("zarr.")


def _with_lazy_fills(x: Any, fills: Any, positions: list[int]) -> Any:
    import dask.array as da

    table = (x[:, None] if x.ndim == 1 else x).rechunk({1: -1})
    table = (table.compute_chunk_sizes() if np.isnan(table.shape[0]) else table).rechunk({0: fills.chunks[0]})
    filled = da.map_blocks(partial(_fill_block, positions), table, fills, chunks=table.chunks, meta=table._meta)
    return filled[:, 0] if x.ndim == 1 else filled


def _fill_block(positions: list[int], block: np.ndarray, fills: np.ndarray) -> np.ndarray:
    block = block.copy()
    rows, columns = np.nonzero(~np.isnan(fills))
    block[rows, np.array(positions)[columns]] = fills[rows, columns]
    return block


def _of_partitions(imputer: Imputer, frame: Any, seed: int | None) -> Any:
    """The imputer is a task of its own, so that it travels once."""
    import dask
    import dask.dataframe as dd

    shared = dask.delayed(partial(_same, imputer), name=None, pure=False)()
    parts = [dask.delayed(_impute)(shared, part, seed, k) for k, part in enumerate(frame.to_delayed())]
    divisions = frame.divisions if frame.known_divisions else None
    return dd.from_delayed(parts, frame._meta, divisions, verify_meta=False)


def _same(imputer: Imputer) -> Imputer:
    return imputer


def _impute(imputer: Imputer, part: Any, seed: int | None, number: int) -> Any:
    return replace(imputer, partition=number).table(part, seed) if len(part) else part
