"""Unpack gzip, bzip2, xz and zstd as a file is read, and refuse what unpacks to far more than any table does."""

import bz2
import gzip
import io
import lzma
import re
from typing import Any, BinaryIO

from dopt.errors import DataError

ALWAYS_UNPACKED = 256 << 20  # bytes
MAX_RATIO = 500  # of unpacked to packed bytes, beyond those. Real tables have 3 to 50

_SIGNATURES = {"gzip": rb"\x1f\x8b", "bzip2": rb"BZh\d(1AY|\x17rE)", "xz": rb"\xfd7zXZ", "zstd": rb"\x28\xb5\x2f\xfd"}
_BUFFER = 1 << 20


def compression_of(start: bytes) -> str | None:
    return next((name for name, signature in _SIGNATURES.items() if re.match(signature, start)), None)


def check_unpacked(unpacked: int, packed: int, label: str) -> None:
    if unpacked > max(ALWAYS_UNPACKED, MAX_RATIO * packed):
        raise DataError(
            f"{label} unpacks to over {ALWAYS_UNPACKED >> 20} MB and over {MAX_RATIO} times its size, which is the "
            "limit. If you trust it, unpack it yourself."
        )


def unpacked(file: BinaryIO, label: str) -> io.BufferedReader:
    """The content of a file from its start, whether it is compressed or not. It can `peek`, and need not seek."""
    file.seek(0)
    name = compression_of(file.read(8))
    file.seek(0)
    return io.BufferedReader(_Content(file, name, label), _BUFFER)


def check_start(file: BinaryIO, label: str) -> None:
    """Apply the limit before anything is parsed. That takes only the first half megabyte of a file."""
    content = unpacked(file, label)
    while MAX_RATIO * file.tell() <= 2 * ALWAYS_UNPACKED and content.read(_BUFFER):
        pass


class _Content(io.RawIOBase):
    def __init__(self, file: BinaryIO, compression: str | None, label: str) -> None:
        self._file = file
        self._label = label
        self._is_limited = compression not in (None, "gzip")  # whose format allows no ratio much over a thousand
        self._size = 0
        self._stream = _decompressor(file, compression)

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        data = self._stream.read(len(buffer))
        buffer[: len(data)] = data
        self._size += len(data)
        if self._is_limited:
            check_unpacked(self._size, self._file.tell(), self._label)
        return len(data)


def _decompressor(file: BinaryIO, compression: str | None) -> Any:
    if compression == "zstd":
        import pyarrow as pa

        return pa.CompressedInputStream(_Content(file, None, ""), "zstd")  # which closes what it is given
    if compression == "gzip":
        return gzip.GzipFile(fileobj=file)
    return {"bzip2": bz2.BZ2File, "xz": lzma.LZMAFile}[compression](file) if compression else file
