"""What the attributes of an array in zarr, HDF5 or NetCDF say about its values, by the CF conventions."""

import base64
import re
import struct
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from dopt.errors import DataError, warn
from dopt.io.values.origins import as_number

STORED_FILL = "the store's fill value"  # a mark of a missing value that is no attribute

_UNITS = {"day": "D", "hour": "h", "minute": "m", "second": "s", "millisecond": "ms", "microsecond": "us"}
_UNITS |= {"nanosecond": "ns", "d": "D", "hr": "h", "h": "h", "min": "m", "sec": "s"}
_REFERENCE = re.compile(
    r"(?P<year>\d{1,4})-(?P<month>\d\d?)-(?P<day>\d\d?)"
    r"(?:[ T](?P<hour>\d\d?)(?::(?P<minute>\d\d?)(?::(?P<second>\d\d?)(?P<fraction>\.\d{1,9})?)?)?)?"
    r" ?(?:Z|UTC|(?P<sign>[-+])(?P<zone_hours>\d\d?):?(?P<zone_minutes>\d\d)?)?"
)
_FIRST_GREGORIAN_DAY = np.datetime64("1582-10-15")


@dataclass(frozen=True)
class Clock:
    """A value counts steps from a start, which for durations is a duration of 0."""

    step: np.timedelta64
    start: Any


@dataclass(frozen=True)
class Packing:
    stored: np.dtype  # what the bits are, whatever the store calls them
    sentinels: np.ndarray  # the values that mark a missing value, as the store gives them
    scale: float
    offset: float
    clock: Clock | None

    @property
    def is_scaled(self) -> bool:
        return (self.scale, self.offset) != (1, 0)

    def unpack(self, raw: np.ndarray) -> np.ndarray:
        """Integers stay integers unless they are scaled, with missing values masked, so that no digit is lost."""
        missing = np.isin(raw, self.sentinels)
        values = raw.astype(self.stored, copy=False)
        if self.is_scaled:
            values = values.astype(np.float64) * self.scale + self.offset
        if self.clock and values.dtype.kind == "f":
            values = values.astype(np.float64) * as_number(self.clock.step) + as_number(self.clock.start)
        elif self.clock:
            steps = np.where(missing, 0, values).astype(np.int64).view(self.clock.step.dtype)
            values = self.clock.start + steps
        if values.dtype.kind == "f":
            return np.where(missing, np.nan, values)
        return np.ma.MaskedArray(values, missing)

    def as_cells(self, raw: np.ndarray) -> Any:
        """One column, in which times are times even if they were stored as floats."""
        import pyarrow as pa

        values = self.unpack(raw)
        if not self.clock:
            return pa.array(values) if np.ma.isMaskedArray(values) else values
        kind = "M8" if isinstance(self.clock.start, np.datetime64) else "m8"
        if values.dtype.kind != "f":
            times = np.where(np.ma.getmaskarray(values), np.array("NaT", values.dtype), values)
            return times.astype(np.result_type(times, f"{kind}[s]"))
        is_missing = ~np.isfinite(values)
        ticks = np.rint(np.where(is_missing, 0, values) * 1e6).astype(np.int64)
        return pa.array(ticks.view(f"{kind}[us]"), mask=is_missing)


class UnpackedArray:
    """Slices of the values that a stored array stands for."""

    def __init__(self, raw: Any, packing: Packing) -> None:
        self.raw = raw
        self.packing = packing
        self.shape = raw.shape
        self.chunks = raw.chunks
        self.dtype = packing.unpack(np.zeros(0, raw.dtype)).dtype

    def __getitem__(self, rows: slice) -> np.ndarray:
        return self.packing.unpack(self.raw[rows])


def find_packing(dtype: np.dtype, attributes: Mapping[str, Any], label: str) -> Packing | None:
    """None if the stored values are the data. As in xarray, a valid range masks nothing."""
    if dtype.kind not in "fiu":
        return None
    packing = Packing(
        _true_dtype(dtype, attributes),
        _sentinels(dtype, attributes, label),
        _one_number(attributes, "scale_factor", 1, label),
        _one_number(attributes, "add_offset", 0, label),
        _clock(attributes, label),
    )
    is_plain = packing.stored == dtype and not len(packing.sentinels) and not packing.is_scaled and not packing.clock
    return None if is_plain else packing


def _true_dtype(dtype: np.dtype, attributes: Mapping[str, Any]) -> np.dtype:
    kind = {"true": "u", "false": "i"}.get(str(attributes.get("_Unsigned")).lower())
    return np.dtype(f"{kind}{dtype.itemsize}") if kind and dtype.kind in "iu" else dtype


def _one_number(attributes: Mapping[str, Any], key: str, default: float, label: str) -> float:
    given = attributes.get(key)
    try:
        number = np.asarray(default if given is None else given, np.float64).item()
    except (TypeError, ValueError):
        number = np.nan
    if not np.isfinite(number):
        raise DataError(f"The attribute {key} of {label} is {given!r}. It must be one number.")
    return number


def _sentinels(dtype: np.dtype, attributes: Mapping[str, Any], label: str) -> np.ndarray:
    marks: list[int | float] = []
    for key in ("_FillValue", "missing_value", STORED_FILL):
        given = attributes.get(key)
        try:
            marks += [_mark(value) for value in (given if isinstance(given, list) else [given]) if value is not None]
        except (TypeError, ValueError, struct.error):
            raise DataError(f"The attribute {key} of {label} is {given!r}. It must be a number.") from None
    if dtype.kind == "f":
        with np.errstate(over="ignore"):
            return np.array([mark for mark in marks if mark == mark], dtype)
    integers = [int(mark) for mark in marks if float(mark).is_integer()]
    ranges = np.iinfo(dtype), np.iinfo(_true_dtype(dtype, attributes))
    possible = [mark for mark in integers if any(limits.min <= mark <= limits.max for limits in ranges)]
    bits = [mark % 256**dtype.itemsize for mark in possible]
    return np.array(bits, f"u{dtype.itemsize}").astype(dtype)


def _mark(value: Any) -> int | float:
    """In zarr 3, xarray writes a float as the base64 of its eight bytes."""
    if isinstance(value, str) and value.endswith("="):
        return struct.unpack("<d", base64.standard_b64decode(value))[0]
    return value if isinstance(value, int) else float(value)


def _clock(attributes: Mapping[str, Any], label: str) -> Clock | None:
    units = str(attributes.get("units"))
    word, since, reference = units.partition(" since ")
    unit: Any = _UNITS.get(word.strip().lower().removesuffix("s"), "s" if word == "s" else None)
    if not since:
        is_duration = unit and str(attributes.get("dtype")).startswith("timedelta64")
        return Clock(np.timedelta64(1, unit), np.timedelta64(0, "s")) if is_duration else None
    calendar = str(attributes.get("calendar", "standard")).lower()
    start = _reference_time(reference.strip())
    if unit and start is not None:
        is_gregorian = calendar in ("standard", "gregorian") and start.astype("M8[D]") >= _FIRST_GREGORIAN_DAY
        if is_gregorian or calendar == "proleptic_gregorian":
            return Clock(np.timedelta64(1, unit), start)
    warn(f"The times of {label} stay in {units!r}, calendar {calendar!r}: they cannot be counted in seconds from 1970.")
    return None


def _reference_time(text: str) -> np.datetime64 | None:
    match = _REFERENCE.fullmatch(text)
    if not match:
        return None
    parts = match.groupdict("0")
    clock_time = "{year:0>4}-{month:0>2}-{day:0>2}T{hour:0>2}:{minute:0>2}:{second:0>2}".format_map(parts)
    fraction = (match["fraction"] or "").rstrip("0").rstrip(".")
    zone = np.timedelta64(60 * int(parts["zone_hours"]) + int(parts["zone_minutes"]), "m")
    try:
        local = np.datetime64(clock_time + fraction)
    except ValueError:  # a day that only another calendar has
        return None
    return local + zone if parts["sign"] == "-" else local - zone
