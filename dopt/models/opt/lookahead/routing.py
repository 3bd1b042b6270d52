"""Bring the rows of a chunk to the regions of the crown."""

from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple

import numpy as np

from dopt.models.opt.evidence import TOP_BIT
from dopt.models.opt.lookahead.counting import WORDS
from dopt.models.opt.lookahead.splitting import count_high, split_rows

_SAMPLE_ROWS = 256
_CORE_FRACTION = 0.75
_CORE_DEPTH = 8  # from which it pays to set a core apart

Path = tuple[int, ...]
"""A region, as the cuts that lead to it: twice the axis, plus one for the high half."""


class RowRun(NamedTuple):
    """A run of rows in an array of codes."""

    codes: np.ndarray
    start: int
    stop: int
    alike: Path = ()  # a region that is known to hold them all, so that they pass the cuts above it unread

    def view(self) -> np.ndarray:
        return self.codes[:, self.start : self.stop]


Visit = Callable[[Path, RowRun], None]


def depth_of(path: Path, p: int) -> np.ndarray:
    """The cuts along each axis."""
    return np.bincount(np.array(path, np.int64) >> 1, minlength=p)


def region_of(path: Path) -> Path:
    """The same for every order of the cuts that lead to one region."""
    return tuple(sorted(path, key=lambda step: step >> 1))


class Route:
    """The way to some regions of one tree."""

    def __init__(self, paths: Iterable[Path]) -> None:
        self.targets = dict.fromkeys(paths)
        self.cuts = {path[:k]: path[k] >> 1 for path in self.targets for k in range(len(path))}

    def follow(self, rows: RowRun) -> Iterator[tuple[Path, RowRun]]:
        """The rows of each region on the way that has any, in one run or two. A cut inside it will overwrite them.

        Where most rows lie in one tiny region, its *core*, they are set apart first. The rows that are given stay as
        they are.
        """
        core = self._core(rows)
        if len(core) < _CORE_DEPTH:
            yield from self._follow(rows)
            return
        is_inside = _is_inside(rows.view(), core)
        for alike, is_taken in ((), ~is_inside), (core, is_inside):
            codes = rows.view().compress(is_taken, axis=1)
            yield from self._follow(RowRun(codes, 0, codes.shape[1], alike))

    def split(self, rows: RowRun, visit: Visit | None = None) -> list[np.ndarray]:
        """The codes of each target, if none of them lies inside another. `visit` sees each region on the way."""
        runs_of: dict[Path, list[np.ndarray]] = {path: [] for path in self.targets}
        for path, inside in self.follow(rows):
            if visit:
                visit(path, inside)
            if path in runs_of:
                runs_of[path].append(inside.view())
        return [runs[0] if len(runs) == 1 else np.hstack([rows.codes[:, :0], *runs]) for runs in runs_of.values()]

    def meets(self, region: Path) -> bool:
        """Whether a region may have a row in a target."""
        holder = self.holder(region)
        return holder in self.cuts or any(holder[:k] in self.targets for k in range(len(holder) + 1))

    def holder(self, region: Path) -> Path:
        """How far all of a region goes one way."""
        path: Path = ()
        while (axis := self.cuts.get(path)) is not None:
            steps = [step for step in region if step >> 1 == axis][_cuts_along(path, axis) :]
            if not steps:
                break
            path = (*path, steps[0])
        return path

    def _core(self, rows: RowRun) -> Path:
        """The deepest region on the way that holds most of a few rows. A poor choice only costs time."""
        sample = rows.view()[:, :: (rows.stop - rows.start) // _SAMPLE_ROWS + 1]
        min_rows = max(_CORE_FRACTION * sample.shape[1], 1)
        path: Path = ()
        while (axis := self.cuts.get(path)) is not None:
            sides = sample[axis] >> (TOP_BIT - _cuts_along(path, axis)) & 1
            side = int(2 * sides.sum() > len(sides))
            sample = sample[:, sides == side]
            if sample.shape[1] < min_rows:
                break
            path = (*path, 2 * axis + side)
        return path

    def _follow(self, rows: RowRun) -> Iterator[tuple[Path, RowRun]]:
        spares, plane = (np.empty_like(rows.codes), np.empty_like(rows.codes)), np.empty(WORDS, np.int64)
        stack: list[tuple[Path, RowRun]] = [((), rows)]
        while stack:
            path, rows = stack.pop()
            codes, start, stop, alike = rows
            if start == stop or not (path in self.cuts or path in self.targets):
                continue
            yield path, rows
            if len(path) < len(alike):
                stack.append((alike[: len(path) + 1], rows))
            elif (axis := self.cuts.get(path)) is not None:
                cuts = _cuts_along(path, axis)
                middle = stop - count_high(codes, start, stop, axis, cuts)
                if start < middle < stop:
                    source, codes = codes, spares[codes is spares[0]]
                    split_rows(source, codes, start, stop, (start, middle, middle), axis, cuts, plane)
                stack.append(((*path, 2 * axis + 1), RowRun(codes, middle, stop)))
                stack.append(((*path, 2 * axis), RowRun(codes, start, middle)))


def _cuts_along(path: Path, axis: int) -> int:
    return path.count(2 * axis) + path.count(2 * axis + 1)


def _is_inside(codes: np.ndarray, path: Path) -> np.ndarray:
    is_inside = np.ones(codes.shape[1], bool)
    for axis in {step >> 1 for step in path}:
        sides = [step & 1 for step in path if step >> 1 == axis]
        is_inside &= codes[axis] >> (TOP_BIT + 1 - len(sides)) == int("".join(map(str, sides)), 2)
    return is_inside
