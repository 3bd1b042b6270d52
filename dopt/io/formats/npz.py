"""NumPy's .npz files, which are read into memory."""

import numpy as np

from dopt.errors import DataError, listing, warn
from dopt.io.filesystems.location import Location
from dopt.io.source import Source, check_width
from dopt.io.sources.frames import FrameSource


def open_npz(place: Location) -> Source:
    """The arrays that have as many rows as the largest, side by side. The columns of X are X0, X1, …"""
    with place.open() as file:
        try:
            arrays = dict(np.load(file))
        except ValueError as error:
            raise DataError(f"{place.label} is not a .npz file of plain arrays: {error}") from error
    tables = {name: array for name, array in arrays.items() if array.ndim in (1, 2)}
    if not tables:
        raise DataError(f"{place.label} has no array of the shape (rows, columns) or (rows,).")
    rows = len(max(tables.values(), key=np.size))
    kept = {name: array for name, array in tables.items() if len(array) == rows}
    if others := [name for name in arrays if name not in kept]:
        warn(f"Left out of {place.label}, as they are not tables of {rows:,} rows: {listing(others)}.")
    names: list[str] = []
    columns = []
    for name, array in kept.items():
        check_width(len(names) + np.prod(array.shape[1:], dtype=int), place.label)
        names += [name] if array.ndim == 1 else [f"{name}{j}" for j in range(array.shape[1])]
        columns += [array] if array.ndim == 1 else list(array.T)
    source = FrameSource(names, columns)
    source.label = place.label
    return source
