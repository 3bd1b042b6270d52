"""The variables of a file, as things that can travel to a worker and read their own slices."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from dopt.errors import DataError
from dopt.io.filesystems.location import Location
from dopt.io.libraries import library

_ONLY_A_DIMENSION = "This is a netCDF dimension but not a netCDF variable"
_NETCDF_FILLS = {"i2": -32767, "u2": 65535, "i4": -2147483647, "u4": 4294967295, "i8": -9223372036854775806}
_NETCDF_FILLS |= {"f4": 9.969209968386869e36, "f8": 9.969209968386869e36}  # type: ignore[dict-item]


@dataclass(frozen=True)
class Variable:
    place: Location
    path: str  # in the file
    shape: tuple[int, ...]
    dtype: np.dtype
    attributes: dict[str, Any]
    dimension: str | None  # NetCDF's name for its first
    chunks: tuple[int, ...] | None = None
    is_classic: bool = False  # of the NetCDF that is not HDF5

    @property
    def name(self) -> str:
        return self.path.rpartition("/")[2]

    @property
    def group(self) -> str:
        return self.path.rpartition("/")[0]

    @property
    def is_spelled(self) -> bool:
        """Whether each row is one text, with a letter in each column, as NetCDF stores it."""
        return len(self.shape) == 2 and self.dtype == "S1" and self.dimension is not None

    def __getitem__(self, rows: slice) -> np.ndarray:
        with opened(self.place, self.is_classic) as content:
            return self.read(content, rows)

    def read(self, content: Any, rows: slice) -> np.ndarray:
        values = np.array(content[self.path][rows]) if self.is_classic else content[self.path][rows]
        if lacking := len(range(self.shape[0])[rows]) - len(values):
            fill = np.full((lacking, *values.shape[1:]), content[self.path].fillvalue, values.dtype)
            values = np.concatenate([values, fill])
        if self.is_spelled:
            return np.ascontiguousarray(values).view(f"S{self.shape[1]}")[:, 0]
        return values if values.dtype.isnative else values.astype(values.dtype.newbyteorder("="))


@contextmanager
def opened(place: Location, is_classic: bool) -> Iterator[Any]:
    """The variables by their paths."""
    with place.open() as file:
        if is_classic:
            from scipy.io import netcdf_file

            with netcdf_file(file, mmap=True, maskandscale=False) as classic:
                try:
                    yield classic.variables
                finally:
                    classic.variables.clear()  # or the mapping could not be closed
            return
        h5py = library("h5py", f"Reading {place.label}")
        try:
            content = h5py.File(place.path or file, "r", locking=False)
        except OSError as error:
            raise DataError(f"Cannot open {place.label} as HDF5: {error}.") from error
        with content:
            yield content


def classic_variables(place: Location) -> list[Variable]:
    with opened(place, True) as content:
        return [_of_classic(place, name, variable) for name, variable in content.items() if variable.shape]


def _of_classic(place: Location, name: str, variable: Any) -> Variable:
    dtype = variable.data.dtype.newbyteorder("=")
    attributes = _with_default_fill(_plain(variable._attributes), dtype)
    return Variable(place, name, variable.shape, dtype, attributes, variable.dimensions[0], is_classic=True)


def hdf5_variables(place: Location) -> list[Variable]:
    """In the order in which they were made, if the file has kept that.

    Along an unlimited dimension, NetCDF stores each variable only as far as it was written.
    """
    with opened(place, False) as content:
        variables = list(_in_group(place, content, "_NCProperties" in content.attrs, {content.id}))
    lengths: dict[tuple[str, str | None], int] = {}
    for own in variables:
        lengths[own.group, own.dimension] = max(lengths.get((own.group, own.dimension), 0), own.shape[0])
    return [
        replace(own, shape=(lengths[own.group, own.dimension], *own.shape[1:])) if own.dimension else own
        for own in variables
    ]


def _in_group(place: Location, group: Any, is_netcdf: bool, above: set[Any]) -> Iterator[Variable]:
    """Links are not followed, since they may lead to other files."""
    if "pandas_type" in group.attrs:
        raise DataError(f"{place.label} is pandas' own kind of HDF5. Load it with `read_hdf`, or save it as Parquet.")
    for name in group:
        if type(group.get(name, getlink=True)).__name__ != "HardLink":
            continue
        node = group[name]
        if hasattr(node, "keys") and node.id not in above:
            yield from _in_group(place, node, is_netcdf, above | {node.id})
        elif getattr(node, "shape", None):
            attributes = _plain(node.attrs)
            if str(attributes.get("NAME")).startswith(_ONLY_A_DIMENSION):
                continue
            dtype = node.dtype if node.dtype.isnative else node.dtype.newbyteorder("=")
            attributes = _with_default_fill(attributes, dtype) if is_netcdf else attributes
            yield Variable(place, node.name.strip("/"), node.shape, dtype, attributes, _dimension(node), node.chunks)


def _dimension(node: Any) -> str | None:
    scale = node if node.is_scale else next(iter(node.dims[0].values()), None)
    return None if scale is None else scale.name.rpartition("/")[2]


def _plain(attributes: Any) -> dict[str, Any]:
    """Those that are numbers or text, as JSON would hold them."""
    plain = {}
    for key in attributes:
        values = np.asarray(attributes[key])
        if values.dtype.kind in "fiuSU" or all(isinstance(value, str) for value in values.flat):
            items = [
                item.decode(errors="replace") if isinstance(item, bytes) else item for item in values.ravel().tolist()
            ]
            plain[key] = items[0] if len(items) == 1 else items
    return plain


def _with_default_fill(attributes: dict[str, Any], dtype: np.dtype) -> dict[str, Any]:
    """NetCDF has one for each type, which stands wherever nothing was written."""
    default = None if "_Unsigned" in attributes else _NETCDF_FILLS.get(dtype.str[1:])
    return attributes if default is None else {"_FillValue": default} | attributes
