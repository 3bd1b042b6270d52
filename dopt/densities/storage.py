"""The model format: a zarr group of plain arrays, with a version and a checksum. See docs/reference/formats.md."""

import hashlib
import json
import tempfile
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from dopt.errors import DataError
from dopt.io.filesystems.outputs import Place, writing, zarr_attributes, zarr_kind
from dopt.io.filesystems.uploads import download_folder

FORMAT, VERSION = "dopt-model", 3
_GROUPS = "space", "cube"
MODEL = zarr_kind("a dopt model", FORMAT, set(_GROUPS))
COMPARISON_KIND = "comparison"  # the one kind of model that is no density

Arrays = Mapping[str, Mapping[str, np.ndarray]]  # by group, then by name


def write_model(path: Place, model: Mapping[str, Any], arrays: Arrays, force: bool) -> None:
    import zarr

    attributes = {"format": FORMAT, "version": VERSION, "model": model, "sha256": _checksum(model, arrays)}
    with writing(path, MODEL, force) as new:
        root = zarr.create_group(new, attributes=attributes)
        for group_name, members in arrays.items():
            group = root.create_group(group_name)
            for name, array in members.items():
                chunks = (min(max(len(array), 1), 1 << 20), *(max(size, 1) for size in array.shape[1:]))
                group.create_array(name, data=array, chunks=chunks)
        files = [file for name in arrays for file in (new / name).rglob("*") if file.is_file()]
        root.attrs["files"] = sorted(file.relative_to(new).as_posix() for file in files)


def read_model(path: Place) -> tuple[dict[str, Any], Arrays]:
    if isinstance(path, Path):
        return _read_folder(path, path)
    with tempfile.TemporaryDirectory(prefix="dopt-") as folder:
        download_folder(path, _GROUPS, Path(folder, "model"))
        return _read_folder(Path(folder, "model"), path)


def _read_folder(folder: Path, path: Place) -> tuple[dict[str, Any], Arrays]:
    """`path` is where the user has it."""
    import zarr

    if not folder.exists():
        raise DataError(f"There is no model at {path}: no such file or folder.")
    try:
        attributes = zarr_attributes(folder)
    except (OSError, ValueError, KeyError, TypeError) as error:
        raise DataError(f"{path} is not a dopt model, or is damaged: it has no readable zarr.json.") from error
    if attributes.get("format") != FORMAT:
        raise DataError(f"{path} is a zarr store, but not a dopt model.")
    version = attributes.get("version")
    if isinstance(version, int) and version > VERSION:
        raise DataError(f"{path} has format version {version}, newer than this dopt's {VERSION}. Upgrade dopt.")
    try:
        with warnings.catch_warnings(action="ignore"):  # about stray files: the checksum decides
            root = zarr.open_group(folder, mode="r")
            arrays = {name: {key: array[...] for key, array in root[name].arrays()} for name in _GROUPS}
        intact = version in range(1, VERSION + 1) and attributes["sha256"] == _checksum(attributes["model"], arrays)
    except Exception as error:  # zarr and its codecs raise errors of every kind on bad bytes
        raise DataError(f"The model {path} is damaged: {type(error).__name__}: {error}") from error
    if not intact:
        raise DataError(f"The model {path} is damaged: its contents do not match its checksum.")
    return attributes["model"], arrays


@contextmanager
def damage_in(path: object) -> Iterator[None]:
    """For the block that makes an object from a model's facts and arrays."""
    try:
        yield
    except (KeyError, ValueError, TypeError, IndexError) as error:
        raise DataError(f"The model {path} is damaged, or from a newer dopt: {error}") from error


def _checksum(model: Mapping[str, Any], arrays: Arrays) -> str:
    # zarr reads a lost chunk as zeros without a word, which would be a silently wrong density.
    digest = hashlib.sha256(json.dumps(model, sort_keys=True, allow_nan=False).encode())
    for group in sorted(arrays):
        for name in sorted(arrays[group]):
            array = np.ascontiguousarray(arrays[group][name], arrays[group][name].dtype.newbyteorder("<"))
            digest.update(f"{group}/{name} {array.dtype.str} {array.shape}".encode())
            digest.update(array.tobytes())
    return digest.hexdigest()
