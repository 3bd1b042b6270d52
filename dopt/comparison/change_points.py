"""Where a series changes, from the counts of its consecutive *blocks* of rows."""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from dopt.comparison.evidence.projections import Counts, Projection
from dopt.comparison.evidence.scoring import CountScorer

FALSE_ALARMS = 0.05  # at most, in a whole series that is steady

_STEPS = 4  # places that are tried within the width of a window
LEAST_ROWS = 5  # on either side


class ChangeWindow(NamedTuple):
    """The blocks from `start` up to `at`, against those from there up to `stop`."""

    start: int
    at: int
    stop: int


class BlockCounts:
    def __init__(self, projections: Sequence[Projection], counts: Counts) -> None:
        """Each projection's counts have one more axis in front, for the blocks."""
        self._projections = projections
        self._before = [np.cumsum(np.insert(blocks, 0, 0, axis=0), axis=0) for blocks in counts]
        self.rows_before = self._before[0][:, 0].sum(axis=1)

    def evidence(self, split: ChangeWindow) -> float:
        start, at, stop = split
        if np.diff(self.rows_before[[start, at, stop]]).min() < LEAST_ROWS:
            return -math.inf
        scorer = CountScorer(self._projections, [sums[stop] - sums[start] for sums in self._before])
        return scorer.evidence([sums[stop] - sums[at] for sums in self._before])

    def changes(self, window: int | None) -> list[ChangeWindow]:
        """In order. Each has the blocks around it that have no other change, as far as those are known.

        The mean of each Bayes factor is at most 1 in a steady series, so few of them exceed their number over
        `FALSE_ALARMS`. Of those that do, the narrowest is the least likely to hold two changes.
        """
        blocks = len(self.rows_before) - 1
        widths = [window] if window else [1 << k for k in range(max(blocks - 1, 1).bit_length())]
        tried = {width: list(_windows(blocks, width)) for width in widths}
        threshold = math.log(max(sum(map(len, tried.values())), 1) / FALSE_ALARMS)
        changes: list[int] = []
        for splits in tried.values():
            scored = [(self.evidence(split), split) for split in splits if not _spans(split, changes)]
            for evidence, split in sorted(scored, reverse=True):
                if evidence > threshold and not _spans(split, changes):
                    changes = sorted([*changes, self._best(split.start, split.stop).at])
        return self._settled([0, *changes, blocks], threshold, window or blocks)

    def _best(self, start: int, stop: int) -> ChangeWindow:
        step = max((stop - start) // 32, 1)
        rough = max((ChangeWindow(start, at, stop) for at in range(start + 1, stop, step)), key=self.evidence)
        near = range(max(rough.at - step + 1, start + 1), min(rough.at + step, stop))
        return max((ChangeWindow(start, at, stop) for at in near), key=self.evidence)

    def _settled(self, ends: list[int], threshold: float, reach: int) -> list[ChangeWindow]:
        """Move each change to the best place between its neighbours, and drop one that they explain."""

        def around(k: int) -> ChangeWindow:
            return ChangeWindow(max(ends[k - 1], ends[k] - reach), ends[k], min(ends[k + 1], ends[k] + reach))

        while len(ends) > 2:
            for k in range(1, len(ends) - 1):
                ends[k] = max(around(k), self._best(around(k).start, around(k).stop), key=self.evidence).at
            evidence, weakest = min((self.evidence(around(k)), k) for k in range(1, len(ends) - 1))
            if evidence > threshold:
                break
            del ends[weakest]
        return [around(k) for k in range(1, len(ends) - 1)]


def _windows(blocks: int, width: int) -> Iterator[ChangeWindow]:
    step = max(width // _STEPS, 1)
    for at in range(step, blocks, step):
        yield ChangeWindow(max(at - width, 0), at, min(at + width, blocks))


def _spans(split: ChangeWindow, changes: Sequence[int]) -> bool:
    return any(split.start < at < split.stop for at in changes)


def best_place(log_ratios: np.ndarray, may_begin: np.ndarray) -> int:
    """The posterior median of the first row after a change, from log after − log before for each row in order."""
    places = np.flatnonzero(may_begin)
    after = np.cumsum(log_ratios[::-1])[::-1][places]
    mass = np.cumsum(np.exp(after - after.max()))
    return int(places[mass.searchsorted(mass[-1] / 2)])
