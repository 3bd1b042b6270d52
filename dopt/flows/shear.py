"""Take linear dependence out before the trees start, as their cuts could follow a thin diagonal only in tiny steps.

On normal scores, a column that earlier ones predict well gives way to its residual. A logistic distribution brings that
back to [0, 1]: its tails forgive an outlier, where a normal one's would not.
"""

from typing import NamedTuple, Self

import numpy as np
from scipy.special import expit, logit, ndtr, ndtri

_EDGE = 2.0**-53


class Shear(NamedTuple):
    matrix: np.ndarray  # from normal scores to residuals: triangular in some order, with rows of 0 for other columns

    @classmethod
    def fit(cls, u: np.ndarray, weights: np.ndarray, order: np.ndarray, least: float) -> Self:
        """A predictor is taken if it explains at least the share `least` of the variance that is left."""
        z, matrix = _scores(u), np.zeros((len(order),) * 2)
        moments = (z.T * weights) @ z / weights.sum() + 1e-9 * np.eye(len(order))
        for k, j in enumerate(order):
            left, chosen = moments.copy(), list[int]()
            while others := [i for i in order[:k] if i not in chosen]:
                explained = left[j, others] ** 2 / (left[others, others] * left[j, j])
                if not explained.max() >= (least if not chosen else least / 8):
                    break
                chosen.append(i := others[int(explained.argmax())])
                left -= np.outer(left[i], left[i]) / left[i, i]
            if chosen:
                matrix[j, j], matrix[j, chosen] = (
                    1,
                    -np.linalg.solve(moments[np.ix_(chosen, chosen)], moments[j, chosen]),
                )
                matrix[j] *= 2 * np.log(2) / max(np.average(np.abs(z @ matrix[j]), weights=weights), 1e-9)
        return cls(matrix)

    @property
    def columns(self) -> np.ndarray:
        return np.flatnonzero(self.matrix.diagonal())

    def forward(self, u: np.ndarray) -> np.ndarray:
        """Move points in place. Returns each moved column's part of the log Jacobian."""
        moved, z = self.columns, _scores(u) if len(self.columns) else u
        residual = np.einsum("nj,kj->nk", z, self.matrix[moved])  # unlike BLAS, the same for a row in any company
        u[:, moved], size = expit(residual), np.abs(residual)
        return (
            np.log(self.matrix[moved, moved] * np.sqrt(2 * np.pi))
            + z[:, moved] ** 2 / 2
            - size
            - 2 * np.log1p(np.exp(-size))
        )

    def back(self, u: np.ndarray) -> None:
        if len(moved := self.columns):
            z, whole = _scores(u), self.matrix + np.diag(self.matrix.diagonal() == 0)
            z[:, moved] = logit(u[:, moved].clip(_EDGE, 1 - _EDGE))
            u[:, moved] = ndtr(np.linalg.solve(whole, z.T)[moved].T)


def _scores(u: np.ndarray) -> np.ndarray:
    return ndtri(u.clip(_EDGE, 1 - _EDGE))
