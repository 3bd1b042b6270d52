"""Tell a file's format by its content, and open it."""

import gzip
import re
from collections.abc import Mapping
from typing import Any
from urllib.parse import unquote

from dopt.errors import DataError, OptionError, warn
from dopt.io.filesystems.location import Location
from dopt.io.formats.delta import PARQUET_SUFFIXES, Lake, find_lake, live_files
from dopt.io.formats.zarr_tables import METADATA_FILES, is_zarr, open_store, open_zipped
from dopt.io.options import ReadOptions
from dopt.io.source import Source
from dopt.io.sources.arrays import open_npy
from dopt.io.sources.joined import JoinedSource
from dopt.io.text.decoding import GZIP

_NULL_KEY = "__HIVE_DEFAULT_PARTITION__"
_SIGNATURES = {
    "npy": rb"\x93NUMPY",
    "parquet": rb"PAR1[\x00-\x1f]",
    "fcs": rb"FCS\d\.\d    ",
    "zip": rb"PK(\x03\x04|\x05\x06)",
}
_REFUSED = {
    rb"\xd0\xcf\x11\xe0": "an Excel workbook. Save the sheet as CSV",
    rb"\x89HDF|CDF[\x01\x02\x05]|MATLAB \d": "an HDF5, netCDF or MATLAB file. Save the array as .npy",
    rb"ARROW1|FEA1": "an Arrow file. Save it as Parquet",
    rb"SQLite format": "an SQLite database. Export the table as CSV",
    rb"\x80[\x02-\x05]": "a pickle, which dopt never loads. Save the table as Parquet, .npy or CSV",
    rb"BZh\d1AY|\xfd7zXZ|\x28\xb5\x2f\xfd|7z\xbc\xaf": "compressed, but not with gzip. Unpack it first",
    rb"(?s).{257}ustar": "a tar archive. Unpack it first",
    rb"%PDF-": "a PDF document. Save the table as CSV",
    rb"(?i)\s*<(!doctype|html|\?xml)": "a web page or XML. Save the table as CSV, or give the URLs of a folder's files",
    rb"""\s*(\{\s*"|\[\s*[\[{])""": "JSON. Save the table as CSV or Parquet",
}


def open_place(place: Location, options: ReadOptions) -> Source:
    kind = "folder"
    if place.is_file() and not _is_store_on_web(place):
        place = place.seekable()
        kind = _format(place)
    if kind == "text":
        from dopt.io.text.reader import TextSource

        return TextSource(place, options)
    source = _open_folder(place) if kind == "folder" else _open_binary(place, kind)
    if stated := options.stated():
        raise OptionError(f"{min(stated)} is an option for text files, and {place.label} is not one.")
    return source


def _is_store_on_web(place: Location) -> bool:
    """A server may answer for a folder with a listing, and for any other URL with some page, so the content decides."""
    if not place.on_web or "?" in place.label:
        return False
    for name in METADATA_FILES:
        if (place / name).is_file():
            with (place / name).open() as file:
                return file.read(512).lstrip().startswith(b"{")
    return False


def _format(place: Location) -> str:
    with place.open() as file:
        start = file.read(512)
        if zipped := start.startswith(GZIP):
            file.seek(0)
            start = gzip.GzipFile(fileobj=file).read(512)
    for signature, what in _REFUSED.items():
        if re.match(signature, start):
            raise DataError(f"{place.label} is {what}.")
    kind = next((kind for kind, signature in _SIGNATURES.items() if re.match(signature, start)), "text")
    if zipped and kind != "text":
        raise DataError(f"{place.label} is a gzipped {kind} file, and only text is read through gzip. Unpack it first.")
    return "npy" if kind == "text" and place.label.endswith(".npy") else kind


def _open_binary(place: Location, kind: str) -> Source:
    if kind == "parquet":
        from dopt.io.formats.parquet import ParquetSource

        return ParquetSource(place)
    if kind == "fcs":
        from dopt.io.formats.fcs import open_fcs

        return open_fcs(place)
    if kind == "npy":
        return open_npy(place)
    from dopt.io.formats.npz import is_npz, open_npz

    return open_npz(place) if is_npz(place) else open_zipped(place, "")


def _open_folder(place: Location) -> Source:
    """A zarr store, a path into a zipped one, a Delta table, or Parquet parts."""
    if archived := place.in_archive():
        archive, inside = archived
        return open_zipped(archive.seekable(), inside)
    if is_zarr(place):
        return open_store(place)
    if place.is_folder() and (lake := find_lake(place)):
        return _open_lake(*lake, place.label)
    names = place.files()
    if not names and not place.is_folder():
        with place.open():  # for the file system's own words
            pass
    parts = [name for name in names if name.lower().endswith(PARQUET_SUFFIXES) or _is_parquet(place / name)]
    if not parts:
        raise DataError(
            f"{place.label} is a folder, but not a zarr store or Parquet parts. "
            f"For other files in it, use a pattern such as {(place / '*.csv').label!r}."
        )
    unfinished = place / "_temporary"
    if unfinished.is_folder() and unfinished.files():
        warn(f"{place.label} may lack rows: a job that is running, or that failed, has left files in _temporary.")
    return _join({place / name: _keys(name) for name in parts}, place.label)


def _open_lake(lake: Lake, inside: str, label: str) -> Source:
    """The files of a table that are in one of its folders."""
    start = f"{inside}/" if inside else ""
    files = {path: keys for path, keys in live_files(lake).items() if path.startswith(start)}
    if not files:
        raise DataError(f"There are no rows in {label}: the log of {lake.root.label} lists no file there.")
    parts = {}
    for path, keys in files.items():
        is_absolute = "://" in path or path.startswith("/")  # as in a shallow clone
        parts[Location.of(path) if is_absolute else lake.root / path] = keys
    return _join(parts, label)


def _join(parts: Mapping[Location, Mapping[str, Any]], label: str) -> Source:
    """Parquet files, each with the keys of its partition."""
    from dopt.io.formats.parquet import ParquetSource

    return JoinedSource([ParquetSource(place.pinned(), keys) for place, keys in parts.items()], label)


def _is_parquet(place: Location) -> bool:
    with place.open() as file:
        return bool(re.match(_SIGNATURES["parquet"], file.read(8)))


def _keys(name: str) -> dict[str, str | None]:
    pairs = re.findall(r"([^/=]+)=([^/]*)/", name)
    return {unquote(key): None if value in (_NULL_KEY, "") else unquote(value) for key, value in pairs}
