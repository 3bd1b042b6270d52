"""Flow cytometry files, whose events are read a slice at a time."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from dopt.errors import DataError, warn
from dopt.io.filesystems.location import Location
from dopt.io.formats.fcs_keywords import Keywords, read_keywords
from dopt.io.source import check_width
from dopt.io.sources.arrays import ArraySource

_FLOATS = (("F", 32), ("D", 64))


@dataclass(frozen=True)
class _Channel:
    kind: str  # I, F or D
    bits: int
    used: int  # of an integer: the bits above its range are not part of its value


class _Segment(NamedTuple):
    offset: int
    rows: int


@dataclass(frozen=True)
class _Events:
    """The raw channel values. Gain and log scaling would hide the step that they were recorded in."""

    place: Location
    offset: int
    shape: tuple[int, int]
    channels: tuple[_Channel, ...]
    order: str  # of the bytes: < or >

    @property
    def dtype(self) -> np.dtype:
        """Integers stay integers if float64 would drop some of their digits."""
        all_whole = all(channel.kind == "I" for channel in self.channels)
        is_wide = any(channel.used > 53 for channel in self.channels)
        return np.dtype(np.uint64 if all_whole and is_wide else np.float64)

    def __getitem__(self, rows: slice) -> np.ndarray:
        start, stop, _ = rows.indices(self.shape[0])
        count = max(stop - start, 0)
        event_bits = _event_bits(self.channels)
        first_byte, spare_bits = divmod(start * event_bits, 8)
        size = (spare_bits + count * event_bits + 7) // 8
        with self.place.open() as file:
            file.seek(self.offset + first_byte)
            data = np.frombuffer(file.read(size), np.uint8, size)
        if _is_packed(self.channels):
            bits = np.unpackbits(data, bitorder="little" if self.order == "<" else "big")
            events = bits[spare_bits : spare_bits + count * event_bits].reshape(count, event_bits)
            fields = [self._packed(field) for field in _split(events, self.channels, 1)]
        else:
            fields = _split(data.reshape(count, event_bits // 8), self.channels, 8)
        columns = [self._values(field, channel) for field, channel in zip(fields, self.channels, strict=True)]
        return np.array(columns, self.dtype).T

    def _packed(self, bits: np.ndarray) -> np.ndarray:
        """The bytes of each row of bits, in the file's order."""
        if self.order == "<":
            return np.packbits(bits, axis=1, bitorder="little")
        return np.packbits(bits[:, ::-1], axis=1, bitorder="little")[:, ::-1]

    def _values(self, field: np.ndarray, channel: _Channel) -> np.ndarray:
        """A channel's numbers, from a row of bytes for each."""
        size = field.shape[1]
        if channel.kind != "I":
            return np.ascontiguousarray(field).view(f"{self.order}f{size}")[:, 0]
        word = 1 << (size - 1).bit_length()
        if word > size:
            field = np.pad(field, [(0, 0), (0, word - size) if self.order == "<" else (word - size, 0)])
        return np.ascontiguousarray(field).view(f"{self.order}u{word}")[:, 0] & (2**channel.used - 1)


def _event_bits(channels: Sequence[_Channel]) -> int:
    return sum(channel.bits for channel in channels)


def _is_packed(channels: Sequence[_Channel]) -> bool:
    return any(channel.bits % 8 for channel in channels)


def _split(events: np.ndarray, channels: Sequence[_Channel], unit: int) -> list[np.ndarray]:
    """Each channel's part of the events, whose items have `unit` bits."""
    ends = np.cumsum([channel.bits // unit for channel in channels])
    return np.split(events, ends[:-1], axis=1)


def open_fcs(place: Location) -> ArraySource:
    with place.open() as file:
        try:
            keywords = read_keywords(file)
            events = _locate(place, keywords)
            has_more = keywords.whole("$NEXTDATA", "0") > 0
        except DataError:
            raise
        except ValueError as error:
            raise DataError(f"{place.label} is not a whole FCS file: {error}.") from error
    if has_more:
        warn(f"{place.label} holds several data sets. Only the first is read.")
    if _is_packed(events.channels):
        warn(
            f"{place.label} packs its values across the edges of bytes, and does not say in which order of bits. "
            "They are read in the order of $BYTEORD. Compare some with the instrument's own software."
        )
    names = [_name(keywords, j) for j in range(events.shape[1])]
    return ArraySource(events, place.label, names, place.path, stored=True)


def _name(keywords: Keywords, position: int) -> str:
    return keywords.text(f"$P{position + 1}N", "") or keywords.text(f"$P{position + 1}S", f"x{position}")


def _locate(place: Location, keywords: Keywords) -> _Events:
    width = keywords.whole("$PAR")
    check_width(width, place.label)
    if not width:
        raise ValueError("it has no channels")
    channels = tuple(_channel(keywords, number) for number in range(1, width + 1))
    order = _byte_order(keywords.text("$BYTEORD"))
    mode = keywords.text("$MODE", "L").upper()
    if mode != "L" or order is None or not all(map(_is_readable, channels)):
        kinds = ", ".join(sorted({channel.kind for channel in channels}))
        raise DataError(
            f"{place.label} stores its events in a way that dopt does not read ($MODE {mode}, $DATATYPE {kinds}, "
            f"$BYTEORD {keywords.text('$BYTEORD')}, $PnB {sorted({channel.bits for channel in channels})}). "
            "Export it as FCS 3.1 in list mode."
        )
    channels, segment = _find_events(keywords, channels)
    if segment.rows and 8 * segment.offset + segment.rows * _event_bits(channels) > 8 * keywords.file_size:
        raise ValueError("it ends before its last event")
    return _Events(place, segment.offset, (segment.rows, width), channels, order)


def _channel(keywords: Keywords, number: int) -> _Channel:
    kind = keywords.text(f"$P{number}DATATYPE", keywords.text("$DATATYPE")).upper()
    bits = 0 if kind == "A" else keywords.whole(f"$P{number}B")
    top = float(keywords.text(f"$P{number}R", "0")) if kind == "I" else 0
    used = (math.ceil(top) - 1).bit_length() if 0 < top < math.inf else bits
    return _Channel(kind, bits, min(used, bits))


def _is_readable(channel: _Channel) -> bool:
    return (channel.kind, channel.bits) in _FLOATS or (channel.kind == "I" and 0 < channel.bits <= 64)


def _byte_order(stated: str) -> str | None:
    places = stated.replace(" ", "").split(",")
    rising = [str(k + 1) for k in range(len(places))]
    if places == rising:
        return "<"
    return ">" if places == rising[::-1] else None


def _find_events(keywords: Keywords, channels: tuple[_Channel, ...]) -> tuple[tuple[_Channel, ...], _Segment]:
    """The channels as they are stored, and their place. Some instruments state 10 bits and store 16."""
    total = keywords.whole("$TOT") if keywords.text("$TOT", "") else None
    if total == 0:
        return channels, _Segment(0, 0)
    if not (stated := keywords.data_segments()):
        raise ValueError("neither its header nor $BEGINDATA and $ENDDATA say where its events are")
    padded = tuple(replace(channel, bits=max(8, 1 << (channel.bits - 1).bit_length())) for channel in channels)
    readings: dict[_Segment, tuple[_Channel, ...]] = {}
    for stored in (channels, padded) if _is_packed(channels) else (channels,):
        for offset, size in stated:
            if rows := _count_events(size, _event_bits(stored), total):
                readings.setdefault(_Segment(offset, rows), stored)
    if not readings:
        wanted = "a whole number of events" if total is None else f"the {total:,} events that $TOT states"
        raise ValueError(f"its {stated[0][1]:,} bytes of data are not {wanted}")
    if len(readings) > 1:
        choices = " or ".join(f"{rows:,} from byte {offset:,}" for offset, rows in readings)
        raise ValueError(f"its header and keywords leave its events in doubt: {choices}. Export it anew")
    segment, stored = readings.popitem()
    return stored, segment


def _count_events(size: int, event_bits: int, total: int | None) -> int:
    """The events in so many bytes, or 0 if they do not fit. Many instruments count one byte too many."""
    rows = max(8 * size // event_bits, 0) if total is None else total
    spare = size - (rows * event_bits + 7) // 8
    allowed = 2 if total is None else max(event_bits // 8, 2)
    return rows if 0 <= spare < allowed else 0
