"""Bring the rows of a chunk to the regions of the crown."""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from dopt.tree.lookahead.counting import WORDS
from dopt.tree.lookahead.splitting import count_high, split_rows

Path = tuple[int, ...]
"""A region, as the cuts that lead to it: twice the axis, plus one for the high half."""


class Rows(NamedTuple):
    """A run of rows in an array of codes."""

    codes: np.ndarray
    start: int
    stop: int

    def view(self) -> np.ndarray:
        return self.codes[:, self.start : self.stop]


def depth_of(path: Path, p: int) -> np.ndarray:
    """The cuts along each axis."""
    return np.bincount(np.array(path, np.int64) >> 1, minlength=p)


class Route:
    """The way to some regions of one tree."""

    def __init__(self, paths: Iterable[Path]) -> None:
        self.targets = set(paths)
        self.cuts = {path[:k]: path[k] >> 1 for path in self.targets for k in range(len(path))}

    def follow(self, rows: Rows) -> Iterator[tuple[Path, Rows]]:
        """The rows of each target that has any. They hold only until the next step; those given stay as they are."""
        spares, plane = (np.empty_like(rows.codes), np.empty_like(rows.codes)), np.empty(WORDS, np.int64)
        stack: list[tuple[Path, Rows]] = [((), rows)]
        while stack:
            path, rows = stack.pop()
            codes, start, stop = rows
            if start < stop and path in self.targets:
                yield path, rows
            if start < stop and (axis := self.cuts.get(path)) is not None:
                cuts = path.count(2 * axis) + path.count(2 * axis + 1)
                middle = stop - count_high(codes, start, stop, axis, cuts)
                if start < middle < stop:
                    source, codes = codes, spares[codes is spares[0]]
                    split_rows(source, codes, start, stop, (start, middle, middle), axis, cuts, plane)
                stack.append(((*path, 2 * axis + 1), Rows(codes, middle, stop)))
                stack.append(((*path, 2 * axis), Rows(codes, start, middle)))
