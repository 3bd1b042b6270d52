"""Where a series changes, from the counts of its consecutive *blocks* of rows."""

import math
from collections.abc import Iterator, Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from dopt.comparison.evidence.projections import Counts, Projection
from dopt.comparison.evidence.scoring import CountScorer

FALSE_ALARMS = 0.05  # at most, in a whole series that is steady

_STEPS = 4  # places that are tried within the width of a window
_EPISODE_BLOCKS = (1, 2, 4, 8, 16)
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
        self._known: dict[tuple[int, int, int, int], float] = {}
        self._scorer: tuple[tuple[int, int], CountScorer] | None = None  # the last, with its ends

    def evidence(self, split: ChangeWindow) -> float:
        return self._of_blocks(split.start, split.stop, split.at, split.stop)

    def _of_blocks(self, start: int, stop: int, first: int, end: int) -> float:
        """That the blocks from `first` up to `end` are unlike the others from `start` up to `stop`."""
        key = start, stop, first, end
        inside = self.rows_before[end] - self.rows_before[first]
        if min(inside, self.rows_before[stop] - self.rows_before[start] - inside) < LEAST_ROWS:
            return -math.inf
        if key not in self._known:
            if self._scorer is None or self._scorer[0] != (start, stop):
                pooled = [sums[stop] - sums[start] for sums in self._before]
                self._scorer = (start, stop), CountScorer(self._projections, pooled)
            self._known[key] = self._scorer[1].evidence([sums[end] - sums[first] for sums in self._before])
        return self._known[key]

    def changes(self, window: int | None) -> list[ChangeWindow]:
        """In order. Each has the blocks around it that have no other change, as far as those are known.

        The mean of each Bayes factor is at most 1 in a steady series, so few of them exceed their number over
        `FALSE_ALARMS`. Of those that do, the narrowest is the least likely to hold two changes.
        """
        blocks = len(self.rows_before) - 1
        widths = [window] if window else [1 << k for k in range(max(blocks - 1, 1).bit_length())]
        tried = {width: list(_windows(blocks, width)) for width in widths}
        episodes = 0 if window else len(list(_episodes(0, blocks)))
        threshold = math.log(max(sum(map(len, tried.values())) + episodes, 1) / FALSE_ALARMS)
        changes: list[int] = []
        for splits in tried.values():
            scored = [(self.evidence(split), split) for split in splits if not _spans(split, changes)]
            for evidence, split in sorted(scored, reverse=True):
                if evidence > threshold and not _spans(split, changes):
                    changes = sorted([*changes, self._best(split.start, split.stop).at])
        steps = self._settled([0, *changes, blocks], threshold, window or blocks)
        ends = [0, *(split.at for split in steps), blocks]
        more = {at for pair in pairwise(ends) for at in self._ends_of_episodes(*pair, threshold)} if episodes else None
        return self._settled(sorted({*ends, *more}), threshold, blocks) if more else steps

    def _ends_of_episodes(self, start: int, stop: int, threshold: float) -> list[int]:
        """A few odd blocks tell far more against all the others than against as few on one side."""
        scored = sorted(((self._of_blocks(start, stop, *own), own) for own in _episodes(start, stop)), reverse=True)
        found: list[tuple[int, int]] = []
        for evidence, (first, end) in scored:
            if evidence > threshold and all(end <= other[0] or first >= other[1] for other in found):
                found.append((first, end))
        return [at for episode in found for at in episode]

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


def _episodes(start: int, stop: int) -> Iterator[tuple[int, int]]:
    for width in _EPISODE_BLOCKS:
        if _STEPS * width <= stop - start:
            yield from ((first, first + width) for first in range(start, stop - width + 1, max(width // 2, 1)))


def _spans(split: ChangeWindow, changes: Sequence[int]) -> bool:
    return any(split.start < at < split.stop for at in changes)


def best_place(log_ratios: np.ndarray, may_begin: np.ndarray) -> int:
    """The posterior median of the first row after a change, from log after − log before for each row in order."""
    places = np.flatnonzero(may_begin)
    after = np.cumsum(log_ratios[::-1])[::-1][places]
    mass = np.cumsum(np.exp(after - after.max()))
    return int(places[mass.searchsorted(mass[-1] / 2)])
