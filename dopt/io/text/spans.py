"""Divide a text file into spans of whole rows, so that workers can read them side by side.

A line break ends a row unless it is inside quotes, and that depends on all the text before it. So each stretch of bytes
is *probed* for both cases, and the answers are then chained from the start of the file.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from dopt.io.filesystems.location import Location
from dopt.io.text.decoding import Span

SPAN_BYTES = 1 << 25

_QUOTE, _BREAK, _RETURN, _END_OF_BOM = b'"\n\r\xbf'


class QuoteCase(NamedTuple):
    """A stretch, if it starts outside quotes or if it starts inside."""

    is_regular: bool  # whether every quote opens or closes a cell. Only then does counting them tell where rows end
    first_row: int | None  # the byte at which its first whole row starts
    breaks_before: int  # that byte


class StretchSummary(NamedTuple):
    breaks: int
    quotes: int
    cases: tuple[QuoteCase, QuoteCase]


def probe(place: Location, delimiter: str, start: int, stop: int) -> StretchSummary:
    with place.open() as file:
        file.seek(max(start - 1, 0))
        data = b"\n" * (start == 0) + file.read(stop - max(start - 1, 0) + 1)
    around = np.frombuffer(data.ljust(stop - start + 2, b"\n"), np.uint8)  # with one more byte at either end
    quotes, breaks, returns = (_places(data, around, byte) for byte in (_QUOTE, _BREAK, _RETURN))
    has_lone_return = (around[returns + 1] != _BREAK).any()  # which the reader takes for a line break
    borders = [ord(delimiter), _QUOTE, _BREAK]
    may_open = np.isin(around[quotes - 1], borders) | ((quotes + start == 4) & (around[quotes - 1] == _END_OF_BOM))
    may_close = np.isin(around[quotes + 1], [*borders, _RETURN])
    quotes_before = quotes.searchsorted(breaks)
    cases = []
    for inside in range(2):
        is_regular = may_open[inside::2].all() and may_close[1 - inside :: 2].all() and not has_lone_return
        first = np.flatnonzero(quotes_before % 2 == inside)[:1].tolist()
        first_row, breaks_before = (start + int(breaks[first[0]]), first[0] + 1) if first else (None, 0)
        cases.append(QuoteCase(bool(is_regular), first_row, breaks_before))
    return StretchSummary(len(breaks), len(quotes), (cases[0], cases[1]))


def _places(data: bytes, around: np.ndarray, byte: int) -> np.ndarray:
    return np.flatnonzero(around[1:-1] == byte) + 1 if byte in data else np.empty(0, np.int64)


def chained(probed: Sequence[StretchSummary], size: int) -> list[Span] | None:
    """None if the quotes are not regular."""
    starts = [(0, 1)]
    breaks = quotes = 0
    for k, stretch in enumerate(probed):
        case = stretch.cases[quotes % 2]
        if not case.is_regular:
            return None
        if k and case.first_row is not None and case.first_row < size:
            starts.append((case.first_row, breaks + case.breaks_before + 1))
        breaks += stretch.breaks
        quotes += stretch.quotes
    stops = [start for start, _ in starts[1:]] + [size]
    return None if quotes % 2 else [Span(start, stop, line) for (start, line), stop in zip(starts, stops, strict=True)]
