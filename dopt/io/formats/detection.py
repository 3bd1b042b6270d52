"""Tell a file's format by its content, and open it."""

import re
from collections.abc import Mapping, Sequence
from typing import Any, BinaryIO

from dopt.errors import DataError, OptionError, listing, warn
from dopt.io.columns import loose
from dopt.io.filesystems.compression import check_start, compression_of, unpacked
from dopt.io.filesystems.location import Location
from dopt.io.formats.archives import check_limit, members, names_in
from dopt.io.formats.delta import PARQUET_SUFFIXES, Lake, find_lake, live_files
from dopt.io.formats.partition_keys import keys_in
from dopt.io.formats.zarr_tables import METADATA_FILES, is_zarr, open_store, open_zipped, zarr_nodes
from dopt.io.options import ReadOptions
from dopt.io.source import Source
from dopt.io.sources.arrays import open_npy
from dopt.io.sources.joined import JoinedSource

_SIGNATURES = {
    "npy": rb"\x93NUMPY",
    "parquet": rb"PAR1[\x00-\x1f]",
    "fcs": rb"FCS\d\.\d    ",
    "zip": rb"PK(\x03\x04|\x05\x06)",
    "workbook": rb"\xd0\xcf\x11\xe0",
    "arrow": rb"ARROW1\0",
    "arrow stream": rb"(?s)\xff{4}..\0\0",
    "feather": rb"FEA1\0",
    "sqlite": rb"SQLite format 3\0",
    "duckdb": rb"(?s).{8}DUCK..\0\0",
    "hdf5": rb"(?s)(.{512})?\x89HDF",
    "netcdf": rb"CDF[\x01\x02]",
    "dta": rb"<stata_dta>|[\x68-\x73][\x01\x02]\x01",
    "sav": rb"\$FL[23]@",
    "sas7bdat": rb"\0{12}\xc2\xea\x81\x60",
    "xport": rb"HEADER RECORD\*{7}LIB",
    "json": rb"""(\xef\xbb\xbf)?\s*(\{\s*"|\[\s*[\[{])""",
}
_REFUSED = {
    rb"CDF\x05": "a NetCDF file of the kind CDF-5. Save it as NetCDF-4",
    rb"MATLAB \d": "a MATLAB file. Save the table as CSV or Parquet",
    rb"\x80[\x02-\x05]": "a pickle, which dopt never loads. Save the table as Parquet, .npy or CSV",
    rb"7z\xbc\xaf|Rar!\x1a": "an archive, but not a zip file. Unpack it first",
    rb"(?s).{257}ustar": "a tar archive. Unpack it first",
    rb"%PDF-": "a PDF document. Save the table as CSV",
    rb"(?i)\s*<(!doctype|html|\?xml)": "a web page or XML. Save the table as CSV, or give the URLs of a folder's files",
}
_DATABASES = ("sqlite", "duckdb", "postgresql")
_STATISTICS = ("dta", "sav", "sas7bdat", "xport")
_WITH_TEXT = ("workbook", "json", *_DATABASES, *_STATISTICS)
_TAKEN_BY = {  # the formats that take each option, besides delimited text, and what to call them
    "sheet": (("workbook",), "workbooks"),
    "table": (("json", *_DATABASES), "databases and JSON"),
    "query": (_DATABASES, "databases"),
    "group": (("hdf5", "netcdf"), "HDF5 and NetCDF"),
    "encoding": (("text", "json", *_STATISTICS), "text files"),
    "delimiter": (("text",), "text files"),
    **dict.fromkeys(("missing_values", "dates", "decimal", "thousands"), (("text", *_WITH_TEXT), "text files")),
}
_LAID_OUT = ("text", "workbook"), "text files and workbooks"


def open_place(place: Location, options: ReadOptions) -> Source:
    if place.is_database:
        return _open_file(place, "postgresql", options)
    if place.is_file() and not _is_store_on_web(place):
        place = place.seekable()
        kind = _format(place)
        return _open_archive(place, "", options) if kind == "zip" else _open_file(place, kind, options)
    if archived := place.in_archive():
        return _open_archive(archived[0].seekable(), archived[1], options)
    source = _open_folder(place)
    _check_options(options, "folder", place.label)
    return source


def _check_options(options: ReadOptions, kind: str, label: str) -> None:
    for key in sorted(options.stated()):
        kinds, what = _TAKEN_BY.get(key, _LAID_OUT)
        if kind not in kinds:
            raise OptionError(f"{key} is an option for {what}, and {label} is not one.")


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
        compression = compression_of(file.read(8))
        start = unpacked(file, place.label).read(1024) if compression else _start_of(file)
        if compression:
            check_start(file, place.label)
    for signature, what in _REFUSED.items():
        if re.match(signature, start):
            raise DataError(f"{place.label} is {what}.")
    kind = next((kind for kind, signature in _SIGNATURES.items() if re.match(signature, start)), "text")
    if start[:2] in (b"\xff\xfe", b"\xfe\xff") and re.match(_SIGNATURES["json"], start[2:].replace(b"\0", b"")):
        kind = "json"
    if compression and kind not in ("text", "json"):
        packed = "gzipped" if compression == "gzip" else f"{compression}-compressed"
        raise DataError(f"{place.label} is a {packed} {kind} file, and only text is read so. Unpack it first.")
    if kind == "zip" and _is_workbook(names_in(place)):
        check_limit(place)
        return "workbook"
    return "npy" if kind == "text" and place.label.endswith(".npy") else kind


def _start_of(file: BinaryIO) -> bytes:
    file.seek(0)
    return file.read(1024)


def _is_workbook(names: Sequence[str]) -> bool:
    return "[Content_Types].xml" in names or "mimetype" in names


def _open_file(place: Location, kind: str, options: ReadOptions) -> Source:
    """Each reader is imported only when it is needed."""
    _check_options(options, kind, place.label)
    if kind == "text":
        from dopt.io.text.reader import TextSource

        return TextSource(place, options)
    if kind == "npy":
        return open_npy(place)
    if kind == "parquet":
        from dopt.io.formats.parquet import ParquetSource

        return ParquetSource(place)
    if kind == "fcs":
        from dopt.io.formats.fcs import open_fcs

        return open_fcs(place)
    if kind == "workbook":
        from dopt.io.workbooks.workbook import open_workbook

        return open_workbook(place, options)
    if kind == "json":
        from dopt.io.formats.json_records import open_json

        return open_json(place, options)
    if kind in ("hdf5", "netcdf"):
        from dopt.io.scientific.tables import open_scientific

        return open_scientific(place, kind == "netcdf", options.group)
    if kind in _STATISTICS:
        from dopt.io.formats.statistics_files import open_statistics

        return open_statistics(place, kind, options)
    if kind in _DATABASES:
        from dopt.io.databases.opening import open_database

        return open_database(place, kind, options)
    from dopt.io.formats.arrow_files import open_arrow

    return open_arrow(place, kind)


def _open_archive(archive: Location, inside: str, options: ReadOptions) -> Source:
    """A zarr store, NumPy's arrays, or tables with the same columns."""
    names = names_in(archive)
    if (nodes := zarr_nodes(names)) or (names and not inside and all(name.endswith(".npy") for name in names)):
        from dopt.io.formats.npz import open_npz

        source = open_zipped(archive, nodes, inside) if nodes else open_npz(archive)
        _check_options(options, "zip", archive.label)
        return source
    parts = [_open_member(member, options) for member in members(archive, inside)]
    if not inside and not any(part.names for part in parts):
        raise DataError(f"{archive.label} is a zip archive of {listing(names, 5)}, with no table.")
    if len({frozenset(map(loose, part.names)) for part in parts if not part.empty}) > 1 and not inside:
        files = [part.label.removeprefix(f"{archive.label}/") for part in parts]
        raise DataError(
            f"The files of {archive.label} have different columns: {listing(files)}. "
            f"Name one, as in {parts[0].label!r}, or several with a pattern."
        )
    return parts[0] if len(parts) == 1 else JoinedSource(parts, archive.label)


def _open_member(member: Location, options: ReadOptions) -> Source:
    """Text is unpacked as it is read. Other formats need to seek, and so are unpacked first."""
    with member.open() as file:
        start = file.read(1024)
    if compression_of(start) or any(re.match(own, start) for kind, own in _SIGNATURES.items() if kind != "json"):
        member = member.local()
    if (kind := _format(member)) == "zip":
        raise DataError(f"{member.label} is an archive inside an archive. Unpack it first.")
    return _open_file(member, kind, options)


def _open_folder(place: Location) -> Source:
    """A zarr store, a Delta table, or Parquet parts."""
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
    return _join({place / name: keys_in(name) for name in parts}, place.label)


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
