"""How rare each row is, and how rare each of its cells is given the others."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from dopt.densities.cube import Cube
from dopt.models.mixture.reference.tail_probability import TailProbability
from dopt.queries.column_statistics import ColumnStatistics
from dopt.queries.outliers.far import PATTERN_DRAWS, FarRows
from dopt.queries.points import score_block
from dopt.queries.rows import in_cube
from dopt.schema.missingness import by_missing_pattern
from dopt.transforms.space import Space

_MOST_DRAWS = 1 << 16
_FEW_DRAWS = 1 << 13  # if a reference mixture leads
_DENSITY_HANDICAP = 0.7  # decades. Beside a reference mixture, the density raises at most a fifth as many alarms


@dataclass(frozen=True)
class OutlierScorer:
    """It asks the density, any reference mixture of the table's rows, and those for far rows. The highest counts.

    Blocks of rows count from the space's origins.
    """

    space: Space
    cube: Cube
    rows: int  # that it was fitted to
    # By surprise, and by columns.
    _tail_probabilities: dict[tuple[str, bytes], TailProbability] = field(default_factory=dict)

    @cached_property
    def _drawn(self) -> np.ndarray:
        n = _FEW_DRAWS if self.cube.reference else min(self.cube.level_draws, _MOST_DRAWS)
        return self.space.from_draws(self.cube.sample(n, np.random.default_rng(0)))

    @cached_property
    def _recorded(self) -> np.ndarray:
        """The draws as the table would have them, since that is how rows come."""
        columns = [ColumnStatistics(self.space.select([j])).recorded(x) for j, x in enumerate(self._drawn)]
        return self.space.opened(np.array(columns))

    @cached_property
    def _numbers(self) -> np.ndarray:
        return np.flatnonzero([not type_.is_category for type_ in self.space.types])

    @cached_property
    def _far(self) -> FarRows:
        return FarRows.of(self._drawn[self._numbers], self._recorded[self._numbers], self.rows)

    def _under_reference(self, x: np.ndarray, columns: np.ndarray) -> np.ndarray:
        assert self.cube.reference
        return self.cube.reference.surprise(x[columns], columns)

    def _under_density(self, x: np.ndarray, columns: np.ndarray) -> np.ndarray:
        masked = np.full(x.shape, np.nan)
        masked[columns] = x[columns]
        return -score_block(self.space, self.cube.logpdf, masked.T)

    def _score(self, surprise: Callable[..., np.ndarray], x: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """Of points that have only some columns, against draws that have the same."""
        key = surprise.__name__, columns.tobytes()
        if key not in self._tail_probabilities:
            draws = self._recorded if len(columns) == len(x) else self._recorded[:, :PATTERN_DRAWS]
            self._tail_probabilities[key] = TailProbability.of(
                surprise(draws, columns), rows=self.rows if surprise == self._under_reference else np.inf
            )
        return self._tail_probabilities[key].score(surprise(x, columns))

    def _of_pattern(self, x: np.ndarray, columns: np.ndarray) -> np.ndarray:
        reference = self.cube.reference
        if reference and len(columns) < len(x):  # the density would need a costly integral for each draw
            is_outside = np.isneginf(self.space.log_jacobian(x))
            return np.where(is_outside, np.inf, self._score(self._under_reference, x, columns))
        by_density = self._score(self._under_density, x, columns)
        if reference:
            return np.maximum(
                reference.tail_probability.score(self._under_reference(x, columns)), by_density - _DENSITY_HANDICAP
            )
        return by_density

    def prepared(self) -> "OutlierScorer":
        """With the work done that every block would otherwise start on at once."""
        self.scores([], 0, self._recorded[:, :1].T)
        return self

    def scores(self, constants: Sequence[float], _first_row: int, block: np.ndarray) -> np.ndarray:
        """The block's last columns were these constants in the fit. Another value there is rarer than any row of it."""
        p = len(self.space.columns)
        is_new = (~np.isclose(block[:, p:], constants, rtol=1e-6, atol=0) & ~np.isnan(block[:, p:])).any(axis=1)
        scores = self._scores(block[:, :p]) + is_new * np.log10(2 * self.rows)
        return np.where(np.isinf(block).any(axis=1), np.inf, scores)

    def _opened(self, block: np.ndarray) -> np.ndarray:
        return self.space.opened(np.where(np.isinf(block), 0.0, block).T)

    def _scores(self, block: np.ndarray) -> np.ndarray:
        x = self._opened(block)
        takes_missing = self.space.schema.is_whole
        scores = np.full(len(block), 0.0 if takes_missing else np.nan)
        for columns, rows in by_missing_pattern(x):
            if len(columns) == len(x) or (takes_missing and len(columns)):
                scores[rows] = self._of_pattern(x[:, rows], columns)
        return np.maximum(scores, self._far.scores(x[self._numbers]))

    def cell_scores(self, _first_row: int, block: np.ndarray) -> np.ndarray:
        """NaN for a missing value."""
        u = in_cube(self.space, block)
        scores = np.full(block.shape, np.nan)
        for j, values in enumerate(block.T):
            rows = np.flatnonzero(~np.isnan(values))
            if len(rows):
                others = u[:, rows]
                others[j] = np.nan
                column = ColumnStatistics(self.space.select([j]))
                scores[rows, j] = column.surprise(self.cube.predictive(others, j), values[rows, None])[:, 0]
        far = self._far.cell_scores(self._opened(block)[self._numbers])
        scores[:, self._numbers] = np.maximum(scores[:, self._numbers], far.T)
        return scores
