"""A number for each row of a table, such as a weight or a count, that is given apart from the table."""

from typing import Any

import numpy as np

from dopt.errors import OptionError, listing, warn
from dopt.io.inputs import from_named
from dopt.io.source import Source
from dopt.io.sources.arrays import ArraySource, from_memory, is_dask


def per_row(given: Any, source: Source, name: str) -> ArraySource:
    """One column, in the order of a source's rows. `name` is the option's. The caller checks the length."""
    companion = source.companion(given)
    series = from_named(given if companion is None else companion)
    if series is None:
        array = given if is_dask(given) else from_memory([given] if np.isscalar(given) else given).array
        shape = () if np.isscalar(given) else array.shape
        if len(shape) != 1:
            raise OptionError(f"{name} must have one number for each row, not the shape {shape}.")
        source.warn_if_unordered(f"the {name}")
        return ArraySource(array, name)
    if not series.is_series:
        raise OptionError(f"{name} must have one number for each row, not a table. Pass one of its columns.")
    series.label = name
    values = np.concatenate([np.empty((0, 1)), *series.batches([0])])[:, 0]
    if companion is not None:
        return ArraySource(values, name)
    wanted = source.row_labels()
    labels = None if wanted is None else series.row_labels()
    order = slice(None) if labels is None else _alignment(labels, wanted, name)
    if isinstance(order, slice):
        (series if series.is_unordered else source).warn_if_unordered(f"the {name}")
    return ArraySource(values[order], name)


def _alignment(labels: Any, wanted: Any, name: str) -> np.ndarray | slice:
    """Where a series with these labels has each of the wanted ones. Both are pandas indexes."""
    in_order = slice(None)
    by_position = f"To match by position, pass `{name}.to_numpy()`."
    if labels.equals(wanted):
        return in_order
    if not labels.is_unique:
        raise OptionError(f"The index of {name} repeats labels, and is not the index of the data. {by_position}")
    if set(labels.names) == set(wanted.names) and len(set(labels.names)) == labels.nlevels > 1:
        labels = labels.reorder_levels(wanted.names)
    places = labels.get_indexer(wanted) if labels.nlevels == wanted.nlevels else np.full(len(wanted), -1)
    may_be_positions = len(labels) == len(wanted) and _is_default(labels)
    if (places >= 0).all():
        if may_be_positions and not wanted.is_unique:  # frames that were stacked, or rows that were drawn again
            raise OptionError(
                f"The index of the data repeats labels, so {name} could be meant by label or by position. "
                f"{by_position} To match by label, pass `{name}.loc[data.index]`."
            )
        return places
    if may_be_positions:
        warn(f"The index of {name} lacks labels of the data, so they are matched by position. {by_position}")
        return in_order
    lacking = listing(map(str, wanted[places < 0][:3]))
    raise OptionError(
        f"The index of {name} lacks the labels of {(places < 0).sum():,} row(s) of the data, such as {lacking}. "
        f"{by_position}"
    )


def _is_default(labels: Any) -> bool:
    return labels.dtype.kind == "i" and np.array_equal(labels, np.arange(len(labels)))
