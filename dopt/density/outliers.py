"""How rare each row is, and how rare each of its cells is given the others."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from dopt.density.cube import Cube
from dopt.density.measures import Measures
from dopt.density.points import score_block
from dopt.density.rows import in_cube
from dopt.mixture.lookout import Lookout, fit_lookout
from dopt.mixture.rarity import Rarity
from dopt.space.gaps import by_gaps
from dopt.space.space import Space

_MOST_DRAWS = 1 << 16
_FEW_DRAWS = 1 << 13  # if a lookout leads
_GAP_DRAWS = 1 << 11  # for each pattern of gaps
_DENSITY_HANDICAP = 0.7  # decades. Beside a lookout of real rows, the density raises at most a fifth as many alarms
_FAR = 4.0  # a lookout of draws counts in full from this score on, and for ever less below it


@dataclass(frozen=True)
class Judge:
    """It asks both the density and a lookout, and the higher score counts.

    A lookout that was fitted to the table's own rows leads. Any other is fitted to draws, and is there only for far
    rows that the fit has seen and bent itself to. Blocks of rows count from the space's origins.
    """

    space: Space
    cube: Cube
    rows: int  # that it was fitted to
    _rarities: dict[tuple[str, bytes], Rarity] = field(default_factory=dict)  # by surprise, and by columns

    @cached_property
    def _drawn(self) -> np.ndarray:
        n = _FEW_DRAWS if self.cube.lookout else min(self.cube.level_draws, _MOST_DRAWS)
        return self.space.from_draws(self.cube.sample(n, np.random.default_rng(0)))

    @cached_property
    def _recorded(self) -> np.ndarray:
        """The draws as the table would have them, since that is how rows come."""
        each = [Measures(self.space.select([j])).recorded(x) for j, x in enumerate(self._drawn)]
        return self.space.opened(np.array(each))

    @cached_property
    def _numbers(self) -> np.ndarray:
        return np.flatnonzero([not own.is_category for own in self.space.types])

    @cached_property
    def _lookout(self) -> Lookout:
        return self.cube.lookout or fit_lookout(self._drawn[self._numbers], np.ones(self._drawn.shape[1]), 0, self.rows)

    def _blurred(self, x: np.ndarray, columns: np.ndarray) -> np.ndarray:
        return self._lookout.surprise(x[columns], self._numbers.searchsorted(columns))

    def _sharp(self, x: np.ndarray, columns: np.ndarray) -> np.ndarray:
        some = np.full(x.shape, np.nan)
        some[columns] = x[columns]
        return -score_block(self.space, self.cube.logpdf, some.T)

    def _score(self, surprise: Callable[..., np.ndarray], x: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """Of points that have only some columns, against draws that have the same."""
        key = surprise.__name__, columns.tobytes()
        if key not in self._rarities:
            draws = self._recorded if len(columns) == len(x) else self._recorded[:, :_GAP_DRAWS]
            self._rarities[key] = Rarity.of(
                surprise(draws, columns), rows=self.rows if surprise == self._blurred else np.inf
            )
        return self._rarities[key].score(surprise(x, columns))

    def _of_pattern(self, x: np.ndarray, columns: np.ndarray) -> np.ndarray:
        lookout = self.cube.lookout
        if lookout and len(columns) < len(x):  # the density would need a costly integral for each draw
            is_outside = np.isneginf(self.space.log_jacobian(x))
            return np.where(is_outside, np.inf, self._score(self._blurred, x, columns))
        sharp = self._score(self._sharp, x, columns)
        if lookout:
            return np.maximum(lookout.rarity.score(self._blurred(x, columns)), sharp - _DENSITY_HANDICAP)
        numbers = np.intersect1d(columns, self._numbers)
        if not len(numbers):
            return sharp
        blurred = self._score(self._blurred, x, numbers)
        return np.maximum(sharp, np.minimum(blurred, 2 * blurred - _FAR))

    def prepared(self) -> "Judge":
        """With the work done that every block would otherwise start on at once."""
        self.scores([], 0, self._recorded[:, :1].T)
        return self

    def scores(self, constants: Sequence[float], _first_row: int, block: np.ndarray) -> np.ndarray:
        """The block's last columns were these constants in the fit. Another value there is rarer than any row of it."""
        p = len(self.space.columns)
        is_new = (~np.isclose(block[:, p:], constants, rtol=1e-6, atol=0) & ~np.isnan(block[:, p:])).any(axis=1)
        scores = self._scores(block[:, :p]) + is_new * np.log10(2 * self.rows)
        return np.where(np.isinf(block).any(axis=1), np.inf, scores)

    def _scores(self, block: np.ndarray) -> np.ndarray:
        x = self.space.opened(np.where(np.isinf(block), 0.0, block).T)
        takes_gaps = self.space.recording.is_whole
        scores = np.full(len(block), 0.0 if takes_gaps else np.nan)
        for columns, rows in by_gaps(x):
            if len(columns) == len(x) or (takes_gaps and len(columns)):
                scores[rows] = self._of_pattern(x[:, rows], columns)
        return scores


def cell_scores(space: Space, cube: Cube, _first_row: int, block: np.ndarray) -> np.ndarray:
    """NaN for a gap."""
    u = in_cube(space, block)
    scores = np.full(block.shape, np.nan)
    for j, values in enumerate(block.T):
        rows = np.flatnonzero(~np.isnan(values))
        if len(rows):
            others = u[:, rows]
            others[j] = np.nan
            found = Measures(space.select([j])).surprise(cube.profiles(others, j), values[rows, None])
            scores[rows, j] = found[:, 0]
    return scores
