"""Several files as one table."""

from collections.abc import Collection, Iterator, Mapping, Sequence
from functools import cached_property
from pathlib import Path

import numpy as np

from dopt.errors import DataError, listing
from dopt.io.columns import are_unnamed, find_name, loose
from dopt.io.source import Exclusion, Piece, Readers, RunEach, Source, TablePart


class JoinedSource(Source):
    """The rows of each part in turn. Columns are matched by name, or in order for a part that has no names."""

    def __init__(self, parts: Sequence[Source], label: str) -> None:
        self.label = label
        self.parts = [part for part in parts if not part.empty]
        self.empty = not self.parts
        named = [part for part in self.parts if not are_unnamed(part.names)]
        first = (named or self.parts or parts)[0]
        names = list(first.names)
        known = set(map(loose, first.names))
        for part in named:
            names += [name for name in part.names if loose(name) not in known]
            known.update(map(loose, part.names))
        self.names = tuple(names)
        self.named = any(part.named for part in self.parts)
        self.is_text = all(part.is_text for part in self.parts)
        self.dates = next((part.dates for part in self.parts if part.dates), None)
        self.decimal = next((part.decimal for part in self.parts if part.decimal), None)
        self.marks = first.marks
        self.key_names = frozenset(name for part in self.parts for name in part.key_names)
        self._positions = [self._match(part, first) for part in self.parts]

    def _match(self, part: Source, first: Source) -> list[int | None]:
        """Where a part has each of the columns."""
        has_same_names = sorted(map(loose, part.names)) == sorted(map(loose, first.names))  # x0, x1 beside x1, x0
        if part.names != first.names and (has_same_names or not are_unnamed(part.names)):
            return [find_name(name, part.names, part.label) for name in self.names]
        if (width := len(part.names)) != len(first.names):
            raise DataError(
                f"{part.label} has {width} column(s) and no names, but {first.label} has {len(first.names)}."
            )
        return [j if j < width else None for j in range(len(self.names))]

    def unreadable(self) -> Mapping[int, Exclusion]:
        reasons: dict[int, Exclusion] = {}
        for part, in_part in zip(self.parts, self._positions, strict=True):
            unreadable = part.unreadable()
            reasons |= {j: unreadable[k] for j, k in enumerate(in_part) if k is not None and k in unreadable}
            reasons |= {j: Exclusion.PARTIAL for j, k in enumerate(in_part) if k is None}
        return reasons

    @cached_property
    def unused(self) -> Mapping[int, Exclusion]:
        """A column with numbers in one part is numeric, so that words in another are reported."""
        reasons = {}
        for j in range(len(self.names)):
            having = [
                (part, k)
                for part, in_part in zip(self.parts, self._positions, strict=True)
                if (k := in_part[j]) is not None
            ]
            if any(k not in part.unused for part, k in having):
                if len(having) < len(self.parts):
                    reasons[j] = Exclusion.PARTIAL
            else:
                in_parts = [part.unused[k] for part, k in having]
                reasons[j] = min(in_parts, key=lambda reason: (reason == Exclusion.EMPTY, reason == Exclusion.TEXT))
        return reasons

    def first_words(self, positions: Sequence[int]) -> dict[int, list[str]]:
        part, in_part = next(self.in_parts(positions), (None, []))
        words = part.first_words(in_part) if part else {}
        return {j: words[k] for j, k in zip(positions, in_part, strict=False) if k in words}

    def origins(self, positions: Sequence[int]) -> tuple[int, ...]:
        """Each column has the origin of the first part with any value in it."""
        origins: dict[int, int] = {}
        for part, in_part in zip(self.parts, self._positions, strict=True):
            having = {j: k for j in positions if j not in origins and (k := in_part[j]) is not None}
            filled = {j: k for j, k in having.items() if part.unused.get(k) != Exclusion.EMPTY}
            if filled:
                origins.update(zip(filled, part.origins(list(filled.values())), strict=True))
        return tuple(origins.get(j, 0) for j in positions)

    def pieces(self, positions: Sequence[int], rows: int) -> Iterator[Piece]:
        for part, in_part in self.in_parts(positions):
            yield from part.pieces(in_part, rows)

    def batches(
        self, positions: Sequence[int], origins: Sequence[int] | None = None, readers: Readers = None
    ) -> Iterator[np.ndarray]:
        for part, in_part in self.in_parts(positions):
            yield from part.batches(in_part, origins, readers)

    def with_keys(self, names: Collection[str]) -> Source:
        parts = [part.with_keys(names) for part in self.parts]
        return self if parts == self.parts else JoinedSource(parts, self.label)

    def with_empty_rows(self) -> Source:
        return JoinedSource([part.with_empty_rows() for part in self.parts], self.label) if self.parts else self

    def written_pieces(self, positions: Sequence[int], rows: int) -> Iterator[Piece]:
        for part, in_part in self.in_parts(positions):
            yield from part.written_pieces(in_part, rows)

    def values_about(self, width: int) -> float:
        return sum(part.values_about(width) for part in self.parts)

    def local_file(self) -> Path | None:
        return next(filter(None, (part.local_file() for part in self.parts)), None)

    def divided(self, positions: Sequence[int], run_each: RunEach) -> list[TablePart] | None:
        parts: list[TablePart] = []
        for part, in_part in self.in_parts(positions):
            if (more := part.divided(in_part, run_each)) is None:
                return None
            parts += more
        return parts

    def in_parts(self, positions: Sequence[int]) -> Iterator[tuple[Source, list[int]]]:
        for part, in_part in zip(self.parts, self._positions, strict=True):
            if lacking := [self.names[j] for j in positions if in_part[j] is None]:
                raise DataError(f"There is no column {listing(lacking)} in {part.label}, though other files have it.")
        for part, in_part in zip(self.parts, self._positions, strict=True):
            yield part, [k for k in (in_part[j] for j in positions) if k is not None]
