"""Tell a file's format by its content, and open it."""

import gzip
import re
from urllib.parse import unquote

from dopt.data.arrays import open_npy
from dopt.data.decoding import GZIP
from dopt.data.joined import JoinedSource
from dopt.data.options import ReadOptions
from dopt.data.places import Place
from dopt.data.source import Source
from dopt.data.stores import is_zarr, open_store, open_zipped
from dopt.errors import DataError, OptionError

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
    rb"(?i)\s*<(!doctype|html|\?xml)": "a web page or XML. Save the table as CSV",
    rb"""\s*(\{\s*"|\[\s*[\[{])""": "JSON. Save the table as CSV or Parquet",
}


def open_place(place: Place, options: ReadOptions) -> Source:
    kind = _format(place) if place.is_file() else "folder"
    if kind == "text":
        from dopt.data.text import TextSource

        return TextSource(place, options)
    source = _open_folder(place) if kind == "folder" else _open_binary(place, kind)
    if stated := options.stated():
        raise OptionError(f"{min(stated)} is an option for text files, and {place.label} is not one.")
    return source


def _format(place: Place) -> str:
    with place.open() as file:
        if zipped := (start := file.read(512)).startswith(GZIP):
            file.seek(0)
            start = gzip.GzipFile(fileobj=file).read(512)
    for signature, what in _REFUSED.items():
        if re.match(signature, start):
            raise DataError(f"{place.label} is {what}.")
    kind = next((kind for kind, signature in _SIGNATURES.items() if re.match(signature, start)), "text")
    if zipped and kind != "text":
        raise DataError(f"{place.label} is a gzipped {kind} file, and only text is read through gzip. Unpack it first.")
    return "npy" if kind == "text" and place.label.endswith(".npy") else kind


def _open_binary(place: Place, kind: str) -> Source:
    if kind == "parquet":
        from dopt.data.parquet import ParquetSource

        return ParquetSource(place)
    if kind == "fcs":
        from dopt.data.fcs import open_fcs

        return open_fcs(place)
    return open_npy(place) if kind == "npy" else open_zipped(place, "")


def _open_folder(place: Place) -> Source:
    """A zarr store, a path into a zipped one, or Parquet parts."""
    if archived := place.in_archive():
        return open_zipped(*archived)
    if is_zarr(place):
        return open_store(place)
    names = place.files()
    if not names and not (place.path and place.path.is_dir()):
        with place.open():  # for the file system's own words
            pass
    parts = [name for name in names if name.lower().endswith((".parquet", ".parq", ".pq")) or _is_parquet(place / name)]
    if not parts:
        raise DataError(
            f"{place.label} is a folder, but not a zarr store or Parquet parts. "
            f"For other files in it, use a pattern such as {(place / '*.csv').label!r}."
        )
    from dopt.data.parquet import ParquetSource

    return JoinedSource([ParquetSource(place / name, _keys(name)) for name in parts], place.label)


def _is_parquet(place: Place) -> bool:
    with place.open() as file:
        return bool(re.match(_SIGNATURES["parquet"], file.read(8)))


def _keys(name: str) -> dict[str, str]:
    return {unquote(key): unquote(value) for key, value in re.findall(r"([^/=]+)=([^/]*)/", name)}
