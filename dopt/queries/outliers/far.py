"""A reference mixture for the far rows that a fit has seen, and has bent itself to.

It is fitted to the density's draws, and ignores the wildest of those. It sees the logarithms of skewed columns, because
a price that is a thousand times too low is far only as a ratio.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from dopt.models.mixture.columns.choice import line_or_logarithm
from dopt.models.mixture.columns.warps import LOG
from dopt.models.mixture.reference.mixture import fit_reference, winsorized
from dopt.queries.outliers.reference import ReferenceScorer

_FAR = 4.0  # a score counts in full from here on, and for ever less below
_KNEE = 0.01  # of the least usual value: below it, a logarithm goes on as a line through 0
_LOG_ROWS = 50  # as which the draws count when a logarithm is chosen, so that only a plain gain does it


@dataclass(frozen=True)
class FarRows:
    """Points are in the data's units, with the shape (columns, rows) and NaN if missing. An ordinary one scores 0."""

    knees: np.ndarray  # 0 for a column that is seen as it is
    scorer: ReferenceScorer | None  # if there is any column

    @classmethod
    def of(cls, drawn: np.ndarray, recorded: np.ndarray, rows: int) -> Self:
        """`recorded` has the draws as the table would have them. The density was fitted to so many `rows`."""
        knees = np.array([_knee(usual) for usual in winsorized(drawn, rows)])
        if not len(drawn):
            return cls(knees, None)
        reference = fit_reference(_warped(drawn, knees), np.ones(drawn.shape[1]), 0, rows)
        return cls(knees, ReferenceScorer(reference, _warped(recorded, knees), rows))

    def _plain_scores(self, x: np.ndarray) -> np.ndarray:
        return self.scorer.scores(_warped(x, self.knees)) if self.scorer and x.size else np.zeros(x.shape[1])

    def scores(self, x: np.ndarray) -> np.ndarray:
        return _if_far(self._plain_scores(x))

    def cell_scores(self, x: np.ndarray) -> np.ndarray:
        """A cell of a far row is to blame if it is far by itself, or if the row is less far without it."""
        scores = np.zeros(x.shape)
        whole = self._plain_scores(x)
        far = np.flatnonzero(_if_far(whole))
        for j, is_own in enumerate(np.eye(len(x), dtype=bool)[:, :, None]):
            alone = self._plain_scores(np.where(is_own, x[:, far], np.nan))
            without = self._plain_scores(np.where(is_own, np.nan, x[:, far]))
            scores[j, far] = np.maximum(alone, whole[far] - without) * _if_far(whole[far]) / whole[far]
        return scores


def _if_far(scores: np.ndarray) -> np.ndarray:
    return np.minimum(scores, 2 * scores - _FAR).clip(0)


def _knee(usual: np.ndarray) -> float:
    if not (usual.min() > 1e-100 or usual.max() < -1e-100) or not np.ptp(usual):
        return 0.0
    warp = line_or_logarithm(usual, np.full(len(usual), _LOG_ROWS / len(usual)))
    return _KNEE * float(np.abs(usual).min()) if warp.curve == LOG else 0.0


def _warped(x: np.ndarray, knees: np.ndarray) -> np.ndarray:
    z = x.copy()
    for j in np.flatnonzero(knees):
        z[j] = np.arcsinh(x[j].clip(-1e200, 1e200) / knees[j])
    return z
