"""How rare each row is, and how rare each of its cells is given the others."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from dopt.density.cube import Cube
from dopt.density.guided import by_gaps
from dopt.density.measures import Measures
from dopt.density.points import score_block
from dopt.density.rows import in_cube
from dopt.mixture.rarity import Rarity
from dopt.space.space import Space

_MOST_DRAWS = 1 << 16
_GAP_DRAWS = 1 << 11  # for each pattern of gaps
_HANDICAP = 0.7  # decades. Beside a lookout, the density itself raises at most a fifth as many alarms


@dataclass(frozen=True)
class Judge:
    """Blocks of rows are in the space's order of columns, and count from its origins."""

    space: Space
    cube: Cube
    _rarities: dict[bytes, Rarity] = field(default_factory=dict)  # by the columns that rows have

    @cached_property
    def _draws(self) -> np.ndarray:
        """As they would be recorded, since that is how rows come."""
        u = self.cube.sample(min(self.cube.level_draws, _MOST_DRAWS), np.random.default_rng(0))
        x = self.space.from_unit(u.clip(2.0**-100, 1 - 2.0**-53))
        return self.space.opened(np.array([Measures(self.space.select([j])).recorded(x[j]) for j in range(len(x))]))

    def _surprise(self, x: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """Of points that have only some columns. A lookout stands in for the density's costly integral."""
        if self.cube.lookout and len(columns) < len(x):
            return self.cube.lookout.surprise(x[columns], columns)
        some = np.full(x.shape, np.nan)
        some[columns] = x[columns]
        return -score_block(self.space, self.cube.logpdf, some.T)

    def _rarity(self, columns: np.ndarray) -> Rarity:
        key = columns.tobytes()
        if key not in self._rarities:
            draws = self._draws if len(columns) == len(self._draws) else self._draws[:, :_GAP_DRAWS]
            self._rarities[key] = Rarity.of(self._surprise(draws, columns))
        return self._rarities[key]

    def prepared(self) -> "Judge":
        """With the work done that every block would otherwise start on at once."""
        self._rarity(np.arange(len(self.space.columns)))
        return self

    def scores(self, _first_row: int, block: np.ndarray) -> np.ndarray:
        x = self.space.opened(np.array(block.T, np.float64))
        scores = np.full(len(block), 0.0 if self.space.recording.is_whole else np.nan)
        for columns, rows in by_gaps(x):
            is_complete = len(columns) == len(x)
            if not is_complete and not (self.space.recording.is_whole and len(columns)):
                continue
            scores[rows] = self._rarity(columns).score(self._surprise(x[:, rows], columns))
            if is_complete and (lookout := self.cube.lookout):
                blurred = lookout.rarity.score(lookout.surprise(x[:, rows], columns))
                scores[rows] = np.maximum(blurred, scores[rows] - _HANDICAP)
        return np.where(np.isinf(block).any(axis=1), np.inf, scores)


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
