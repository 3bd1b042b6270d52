"""Flow cytometry files. flowio reads the keywords; it would load all events at once, so they are sliced here."""

import warnings
from dataclasses import dataclass
from typing import Any

import flowio
import numpy as np
from flowio.exceptions import FlowIOException

from dopt.data.arrays import ArraySource
from dopt.data.places import Place
from dopt.data.source import check_width
from dopt.errors import DataError, warn

_ORDERS = {"1,2,3,4": "<", "1,2": "<", "4,3,2,1": ">", "2,1": ">"}
_TYPES = {("F", 32): "f4", ("D", 64): "f8"} | {("I", 8 * size): f"u{size}" for size in (1, 2, 4, 8)}


@dataclass(frozen=True)
class _Events:
    """The raw channel values. Gain and log scaling would hide the step that they were recorded in."""

    place: Place
    offset: int
    shape: tuple[int, int]
    event: np.dtype
    masks: tuple[int, ...]  # for integers: the bits above a channel's range are not part of its value
    dtype = np.dtype(np.float64)

    def __getitem__(self, rows: slice) -> np.ndarray:
        start, stop, _ = rows.indices(self.shape[0])
        count = max(stop - start, 0)
        with self.place.open() as file:
            file.seek(self.offset + start * self.event.itemsize)
            events = np.frombuffer(file.read(count * self.event.itemsize), self.event, count)
        channels = [events[name] for name in self.event.names or ()]
        if self.masks:
            channels = [channel & mask for channel, mask in zip(channels, self.masks, strict=True)]
        return np.array(channels, np.float64).T


def open_fcs(place: Place) -> ArraySource:
    with place.open() as file, warnings.catch_warnings(action="ignore"):
        try:
            flow = flowio.FlowData(file, only_text=True, nextdata_offset=0)
            events = _locate(place, flow)
            more = int(flow.text.get("nextdata", 0))
        except DataError:
            raise
        except (FlowIOException, ValueError, LookupError, EOFError) as error:
            cause = f"it lacks the keyword {error}" if isinstance(error, KeyError) else error
            raise DataError(f"{place.label} is not a whole FCS file: {cause}.") from error
    if more:
        warn(f"{place.label} holds several data sets. Only the first is read.")
    return ArraySource(events, place.label, [name.strip() for name in flow.pnn_labels], place.path, stored=True)


def _locate(place: Place, flow: Any) -> _Events:
    text, rows, width = flow.text, flow.event_count, flow.channel_count
    check_width(width, place.label)
    if len(flow.pnn_labels) != width:
        raise ValueError(f"it names {len(flow.pnn_labels)} of its {width} channels")
    kind, mode, order = (text[key].replace(" ", "").upper() for key in ("datatype", "mode", "byteord"))
    bits = [int(text[f"p{j + 1}b"]) if kind != "A" else 0 for j in range(width)]
    mixed = any(text.get(f"p{j + 1}datatype", kind) != kind for j in range(width))
    if mode != "L" or order not in _ORDERS or mixed or any((kind, size) not in _TYPES for size in bits):
        raise DataError(
            f"{place.label} stores its events in a way that dopt does not read ($MODE {mode}, $DATATYPE {kind}, "
            f"$BYTEORD {order}, $PnB {sorted(set(bits))}). Export it as FCS 3.1 in list mode."
        )
    event = np.dtype([(str(j), _ORDERS[order] + _TYPES[kind, size]) for j, size in enumerate(bits)])
    start, stop = flow.header["data_start"], flow.header["data_stop"]
    if flow.version != "2.0":
        start, stop = int(text["begindata"]), int(text["enddata"])
    spare = stop + 1 - start - rows * event.itemsize  # many instruments count one byte too many
    if rows < 0 or (rows and not 0 <= spare < max(event.itemsize, 2)):
        raise ValueError(f"its {stop + 1 - start:,} bytes of data are not the {rows:,} events that $TOT states")
    if rows and start + rows * event.itemsize > flow.file_size:
        raise ValueError("it ends before its last event")
    used = [min((int(top) - 1).bit_length(), size) for top, size in zip(flow.pnr_values, bits, strict=True)]
    return _Events(place, start, (rows, width), event, tuple(2**size - 1 for size in used) if kind == "I" else ())
