"""The distribution of one column for each of many rows."""

from collections.abc import Callable, Sequence
from functools import partial
from operator import attrgetter
from typing import Any

import numpy as np

from dopt.densities.cube import Cube
from dopt.errors import DataError, OptionError
from dopt.io.sources.arrays import is_dask
from dopt.io.values.column_readers import readers_of
from dopt.models.conditional.predictive import Predictive
from dopt.queries.column_statistics import ColumnStatistics
from dopt.queries.points import open_rows
from dopt.queries.rows import BLOCK_ROWS, ColumnMapping, in_cube, map_rows, read_rows, rows_of
from dopt.support.options import as_probabilities, whole_number
from dopt.support.randomness import generator
from dopt.transforms.space import Space

_KEPT_BYTES = 1 << 29  # of distributions. Those of later rows are worked out anew for each question


class PredictiveCache:
    """Gives the predictive distributions of a block of rows, and keeps them if they are in this process."""

    def __init__(self, space: Space, cube: Cube, column: int, fineness: int, keeps: bool) -> None:
        self.find = partial(find_predictive, space, cube, column, fineness)
        self._kept: dict[int, Predictive] = {}
        self._room = _KEPT_BYTES * keeps

    def __call__(self, first_row: int, block: np.ndarray) -> Predictive:
        predictive = self._kept.get(first_row) or self.find(block)
        if first_row not in self._kept and self._room > 0:
            self._kept[first_row] = predictive
            self._room -= 2 * predictive.masses.nbytes
        return predictive


def find_predictive(space: Space, cube: Cube, column: int, fineness: int, block: np.ndarray) -> Predictive:
    return cube.predictive(in_cube(space, block), column, fineness)


def _answer(cache: PredictiveCache, question: Callable[..., Any], first: int, block: np.ndarray, *more: Any) -> Any:
    return question(cache(first, block), *more)


class Prediction:
    """One distribution of a column for each row. Get it from `Density.predict`.

    Answers are in the column's own units, labels or times, with a row for each row that was given. They are lazy Dask
    arrays if the rows were a Dask array or frame.

    Attributes
    ----------
    column : str
    levels : list or None
        The labels of a category.

    Examples
    --------
    >>> import dopt
    >>> density = dopt.estimate(dopt.examples.get("ridge").sample(1000, seed=1))
    >>> prediction = density.predict("x1", {"x0": [0.3, 0.5, 0.7]})
    >>> len(prediction), prediction.quantile([0.1, 0.9]).shape
    (3, (3, 2))
    """

    def __init__(self, space: Space, cube: Cube, column: int, rows: Any, fineness: int = 1) -> None:
        self._measures = ColumnStatistics(space.select([column]))
        self._rows = rows
        self._cache = PredictiveCache(space, cube, column, fineness, keeps=not is_dask(rows))
        self._type = space.types[column]
        self.column = space.columns[column]
        self.levels = self._type.labels if self._type.is_category else None

    def __len__(self) -> int:
        return int(self._rows.shape[0])

    def __repr__(self) -> str:
        return f"<dopt.Prediction of {self.column!r} for {len(self):,} row(s)>"

    def _ask(self, question: Callable[..., np.ndarray], width: int, *beside: Any) -> Any:
        answer = partial(_answer, self._cache, question)
        return map_rows(answer, "predict", self._rows, np.empty((0, width)), *beside)

    def _shown(self, x: Any) -> Any:
        shown = self._measures.shown
        return x.map_blocks(shown, meta=shown(np.empty((0,) * x.ndim))) if is_dask(x) else shown(x)

    def _check_order(self, name: str, needs_numbers: bool = False) -> None:
        if self._type.is_category and (needs_numbers or not self._type.is_ordered):
            raise OptionError(f"{self.column!r} is a category, so it has no {name}. Use `probabilities` or `mode`.")

    def _at(self, question: Callable[[Predictive, np.ndarray], np.ndarray], y: Any) -> Any:
        values = read_values(self._measures.space, y)
        if len(self) == 1 and not is_dask(self._rows):
            predictive = self._cache(0, self._rows)
            return map_rows(partial(_of_one, question, predictive), "predict", values, np.empty(0))
        if len(values) not in (1, len(self)):
            raise DataError(f"y has {len(values):,} values, but there are {len(self):,} rows.")
        values = values if is_dask(self._rows) else np.asarray(values)
        return self._ask(question, 1, np.broadcast_to(values, (len(self), 1)))[:, 0]

    def logpdf(self, y: Any) -> Any:
        """The log density at each row's own value, or at one value for all. For a label, its log probability."""
        return self._at(self._measures.logpdf, y)

    def pdf(self, y: Any) -> Any:
        """See `logpdf`."""
        return np.exp(self.logpdf(y))

    def cdf(self, y: Any) -> Any:
        """The probability of each row's own value or less."""
        self._check_order("cdf")
        return self._at(self._measures.cdf, y)

    def quantile(self, q: Any) -> Any:
        """A value for each row, or for a list of fractions an array of the shape (rows, len(q)). They never cross."""
        self._check_order("quantiles")
        wanted = as_probabilities("q", q)
        if wanted.ndim > 1:
            raise OptionError(f"q must be a number or a list of them, not an array of the shape {wanted.shape}.")
        quantiles = self._ask(partial(self._measures.quantile, q=wanted.reshape(1, -1)), wanted.size)
        return self._shown(quantiles if wanted.ndim else quantiles[:, 0])

    def interval(self, mass: float = 0.9) -> tuple[Any, Any]:
        """The low and the high ends of the central intervals that hold this mass."""
        inside = as_probabilities("mass", mass)
        if inside.ndim:
            raise OptionError(f"mass must be one number from 0 to 1, not {mass!r}.")
        ends = self.quantile([(1 - inside) / 2, (1 + inside) / 2])
        return ends[:, 0], ends[:, 1]

    def median(self) -> Any:
        return self.quantile(0.5)

    def mean(self) -> Any:
        self._check_order("mean", needs_numbers=True)
        return self._shown(self._ask(self._measures.moments, 2)[:, 0])

    def std(self) -> Any:
        """The standard deviation. That of a time is in seconds."""
        self._check_order("standard deviation", needs_numbers=True)
        return self._ask(self._measures.moments, 2)[:, 1]

    def mode(self) -> Any:
        """The likeliest label, or the middle of the shortest interval that holds a twentieth of the mass."""
        return self._shown(self._ask(self._measures.mode, 1)[:, 0])

    @property
    def probabilities(self) -> Any:
        """Of a category's levels, with the shape (rows, levels)."""
        if self.levels is None:
            raise OptionError(f"{self.column!r} is no category, so it has no levels. Use `pdf`, or set `types`.")
        return self._ask(attrgetter("masses"), len(self.levels))

    def sample(self, n: int, seed: int | np.random.Generator | None = None) -> Any:
        """n draws for each row, with the shape (rows, n)."""
        n = whole_number("n", n)
        draw = partial(_drawn, self._cache, self._measures, n, int(generator(seed).integers(1 << 62)))
        return self._shown(map_rows(draw, "predict", self._rows, np.empty((0, n))))

    def plot(self, rows: int | Sequence[int] | None = None, ax: Any = None) -> Any:
        """Draw the distributions of some rows, given by position: by default the first five. Returns the axes."""
        from dopt.plotting.predictions import plot_predictive

        try:
            chosen = np.arange(min(len(self), 5)) if rows is None else np.atleast_1d(np.arange(len(self))[rows])
        except IndexError:
            chosen = np.arange(0)
        if not 0 < len(chosen) <= BLOCK_ROWS:
            raise OptionError(f"rows must be 1 to {BLOCK_ROWS:,} positions among the {len(self):,} rows, not {rows!r}.")
        predictive = self._cache.find(np.asarray(self._rows[chosen]))
        return plot_predictive(self._measures, predictive, [f"row {row}" for row in chosen], ax)


def read_values(space: Space, y: Any) -> Any:
    """Of a space's one column, with the shape (values, 1). A single column may have any name."""
    if hasattr(y, "map_partitions"):
        return read_rows(space, y.rename(space.columns[0]) if y.ndim == 1 else y)
    source = open_rows(y, space.types, 1)
    if len(source.names) != 1:
        return read_rows(space, y)
    readers = readers_of(source, space.columns, space.types, space.origins)
    return rows_of(source, ColumnMapping([0], space.origins, readers))


def _of_one(
    question: Callable[[Predictive, np.ndarray], np.ndarray], predictive: Predictive, _: int, y: np.ndarray
) -> Any:
    return question(predictive, y.T)[0]


def _drawn(
    cache: PredictiveCache, column: ColumnStatistics, n: int, seed: int, first: int, block: np.ndarray
) -> np.ndarray:
    """A row's draws follow from its number, and not from the chunks."""
    uniforms = np.random.Generator(np.random.PCG64(seed).advance(first * n)).random((len(block), n))
    return column.quantile(cache(first, block), uniforms.clip(2.0**-53))
