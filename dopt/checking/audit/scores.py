"""The phase `audit`: judge every row by the model that never saw it, and keep the worst."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from dopt.checking.audit.evidence import Judge
from dopt.support.randomness import row_uniforms

_KEPT_RATIOS = 1 << 18
_SUSPECTS = 4
_PLAINLY_WRONG = 20.0  # nats
_KNEE = 0.02  # the fraction of rows beyond which errors may be too many to rank a row among
_SLOPE_FROM = 0.1
_FREE_DECADES = 0.7
_FEW_ROWS = 5  # beyond the knee


def halves(numbers: np.ndarray) -> np.ndarray:
    """The half that each row is in."""
    return (row_uniforms(numbers, "audit") < 0.5).astype(int)


class Judged(NamedTuple):
    """Some rows, the worst first."""

    numbers: np.ndarray
    scores: np.ndarray
    rows: np.ndarray
    total: int  # of the whole table
    odd: np.ndarray  # its rows that score above 2, 3 and 4


@dataclass(frozen=True)
class Jury:
    judges: Sequence[Judge]  # fitted to each half
    codes: Mapping[int, Sequence[float]]  # by column

    def is_code(self, block: np.ndarray) -> np.ndarray:
        return np.transpose([np.isin(x, self.codes.get(j, ())) for j, x in enumerate(block.T)])

    def __call__(self, first: int, block: np.ndarray) -> np.ndarray:
        """Each row's number, its log ratio and whether it has a code; and then the row."""
        numbers = first + np.arange(len(block))
        logs = np.logaddexp.reduce(self._log_ratios(numbers, block), axis=1)
        return np.column_stack([numbers, logs, self.is_code(block).any(axis=1), block])

    def _log_ratios(self, numbers: np.ndarray, block: np.ndarray) -> np.ndarray:
        logs = np.full(block.shape, -np.inf)
        for half, judge in enumerate(self.judges):
            rows = np.flatnonzero(halves(numbers) != half)
            logs[rows] = judge.log_ratios(block[rows])
        return logs

    def blamed(self, numbers: np.ndarray, block: np.ndarray) -> np.ndarray:
        """A wrong cell makes its neighbours look odd too. So it is the one without which the rest looks usual."""
        logs = self._log_ratios(numbers, block)
        suspects = np.argsort(-logs, axis=1, kind="stable")[:, :_SUSPECTS]
        merits = []
        for suspect in suspects.T:
            is_hidden = np.arange(block.shape[1]) == suspect[:, None]
            left = self._log_ratios(numbers, np.where(is_hidden, np.nan, block))
            merits.append(logs[is_hidden].clip(max=_PLAINLY_WRONG) - np.logaddexp(0, left).sum(axis=1))
        is_code = self.is_code(block)
        best = suspects[np.arange(len(block)), np.argmax(merits, axis=0)]
        return np.where(is_code.any(axis=1), is_code.argmax(axis=1), best)


def worst(batches: Iterable[np.ndarray], width: int, top: int) -> Judged:
    """From what a jury gives. Of all the other rows, an even sample of log ratios is kept."""
    best, ratios, total, stride = np.empty((0, 3 + width)), np.empty((0, 3)), 0, 1
    for batch in batches:
        total += len(batch)
        batch = batch[np.isfinite(batch[:, 1])]
        best = np.vstack([best, batch])
        best = best[np.argsort(-best[:, 1], kind="stable")[:top]]
        ratios = np.vstack([ratios, batch[batch[:, 0] % stride == 0][:, :3]])
        while len(ratios) > _KEPT_RATIOS:
            stride *= 2
            ratios = ratios[ratios[:, 0] % stride == 0]
    sound = np.sort(ratios[ratios[:, 2] == 0, 1] if (ratios[:, 2] == 0).any() else ratios[:, 1])
    odd = stride * np.sum(_scores(ratios[:, 1], sound)[:, None] > [2, 3, 4], axis=0)
    return Judged(best[:, 0].astype(int), _scores(best[:, 1], sound), best[:, 3:], total, odd)


def _scores(ratios: np.ndarray, rising: np.ndarray) -> np.ndarray:
    """−log10 of the fraction of sound rows with a higher ratio. Beyond the knee, that falls as it did before it.

    Far out it falls no faster than the ratio rises, which is all that a true model would guarantee.
    """
    knee = min(max(_KNEE, _FEW_ROWS / len(rising)), 0.25)
    start, end = np.quantile(rising, [1 - knee * _SLOPE_FROM / _KNEE if knee < 0.1 else 0.5, 1 - knee])
    slope = np.log(min(_SLOPE_FROM / _KNEE, 0.5 / knee)) / max(end - start, 1e-9)
    decades = (ratios - end) / np.log(10)
    beyond = np.minimum(slope * decades, _FREE_DECADES + min(slope, 1) * decades)
    within = -np.log10((len(rising) - rising.searchsorted(ratios)).clip(1) / len(rising))
    return np.where(ratios > end, -np.log10(knee) + beyond, within) + 0.0
