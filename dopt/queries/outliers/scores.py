"""How rare each row is, and how rare each of its cells is given the others."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from dopt.densities.cube import Cube
from dopt.models.mixture.reference.tail_probability import TailProbability
from dopt.queries.column_statistics import ColumnStatistics
from dopt.queries.outliers.codes import find_codes
from dopt.queries.outliers.far import FarRows
from dopt.queries.outliers.reference import INCOMPLETE_DRAWS, ReferenceScorer
from dopt.queries.points import score_block
from dopt.queries.rows import in_cube
from dopt.queries.rules import breach_scores
from dopt.schema.missingness import by_missing_pattern
from dopt.transforms.space import Space

_MOST_DRAWS = 1 << 16
_FEW_DRAWS = 1 << 13  # if a reference mixture leads
_DENSITY_HANDICAP = 0.7  # decades. Beside a reference mixture, the density raises at most a fifth as many alarms


@dataclass(frozen=True)
class OutlierScorer:
    """It asks the density, its rules, any reference mixture of the rows, and the one for far rows. The highest counts.

    Blocks of rows count from the space's origins.
    """

    space: Space
    cube: Cube
    rows: int  # that it was fitted to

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

    @cached_property
    def _reference(self) -> ReferenceScorer | None:
        reference = self.cube.reference
        if reference is None:
            return None
        return ReferenceScorer(reference, self._recorded, self.rows, {0: reference.tail_probability})

    def _surprise(self, x: np.ndarray) -> np.ndarray:
        return -score_block(self.space, self.cube.logpdf, x.T)

    @cached_property
    def _tail_probability(self) -> TailProbability:
        return TailProbability.of(self._surprise(self._recorded))

    def _of_complete(self, x: np.ndarray) -> np.ndarray:
        by_density = self._tail_probability.score(self._surprise(x))
        return np.maximum(self._reference.scores(x), by_density - _DENSITY_HANDICAP) if self._reference else by_density

    @cached_property
    def _cells_of_draws(self) -> np.ndarray:
        return self._cell_surprises(self._recorded[:, :INCOMPLETE_DRAWS].T)

    def _of_incomplete(self, x: np.ndarray) -> np.ndarray:
        """A log density changes with the pattern, but a cell's tail probability does not. So those are combined."""
        if self._reference:
            return np.where(np.isneginf(self.space.log_jacobian(x)), np.inf, self._reference.scores(x))
        totals = np.nansum(self._cell_surprises(x.T), axis=1)
        scores = np.zeros(len(totals))
        for columns, rows in by_missing_pattern(x):
            if len(columns):
                scores[rows] = TailProbability.of(self._cells_of_draws[:, columns].sum(axis=1)).score(totals[rows])
        return scores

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
        is_complete = ~np.isnan(x).any(axis=0)
        scores = np.full(len(block), np.nan)
        if is_complete.any():
            scores[is_complete] = self._of_complete(x[:, is_complete])
        if self.space.schema.is_whole and not is_complete.all():
            scores[~is_complete] = self._of_incomplete(x[:, ~is_complete])
        by_rules = breach_scores(self.space, self.cube.rules, block, self.rows) if self.cube.rules else -np.inf
        by_codes = self._code_scores(block).max(axis=1, initial=0)
        return np.max([scores, np.maximum(by_rules, by_codes), self._far.scores(x[self._numbers])], axis=0)

    @cached_property
    def _codes(self) -> dict[int, dict[float, float]]:
        plain = [j for j in self._numbers.tolist() if self.space.types[j].has_numbers and not self.space.origins[j]]
        return {j: find_codes(self._recorded[j]) for j in plain}

    def _code_scores(self, block: np.ndarray) -> np.ndarray:
        """A code such as −999 has a high density, but is as odd as it is rare."""
        scores = np.zeros(block.shape)
        for j, codes in self._codes.items():
            for code, share in codes.items():
                scores[block[:, j] == code, j] = -np.log10(share)
        return scores

    def _cell_surprises(self, block: np.ndarray) -> np.ndarray:
        u = in_cube(self.space, block)
        scores = np.full(block.shape, np.nan)
        for j, values in enumerate(block.T):
            rows = np.flatnonzero(~np.isnan(values))
            if len(rows):
                others = u[:, rows]
                others[j] = np.nan
                column = ColumnStatistics(self.space.select([j]))
                scores[rows, j] = column.surprise(self.cube.predictive(others, j), values[rows, None])[:, 0]
        return scores

    def cell_scores(self, _first_row: int, block: np.ndarray) -> np.ndarray:
        """NaN for a missing value. The other cells of a row take a code for one."""
        of_codes = self._code_scores(block)
        block = np.where(of_codes > 0, np.nan, block)
        scores = self._cell_surprises(block)
        far = self._far.cell_scores(self._opened(block)[self._numbers])
        scores[:, self._numbers] = np.maximum(scores[:, self._numbers], far.T)
        return np.where(of_codes > 0, of_codes, scores)
