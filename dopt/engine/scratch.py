"""Where codes wait between phases: in memory if the table is there and the tasks are too, else in a folder."""

import shutil
import tempfile
import uuid
from collections.abc import Sequence
from pathlib import Path
from typing import Any, Protocol, Self

import numpy as np

from dopt.errors import OptionError


class Folder:
    """A temporary folder that exists only once it is needed."""

    def __init__(self, parent: str | None) -> None:
        self._parent = parent
        self._path: Path | None = None

    def __call__(self) -> Path:
        if self._path is None:
            parent = Path(self._parent or tempfile.gettempdir()).expanduser().absolute()
            try:
                parent.mkdir(parents=True, exist_ok=True)
                self._path = Path(tempfile.mkdtemp(prefix="dopt-scratch-", dir=parent))
            except OSError as error:
                raise OptionError(f"Cannot make scratch space in {parent}: {error.strerror}.") from error
        return self._path

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        if self._path is not None:
            shutil.rmtree(self._path, ignore_errors=True)


class Scratch(Protocol):
    codes: Any
    """Shape (chunks, columns, rows of the longest chunk)."""

    def put(self, name: str, pieces: Sequence[np.ndarray]) -> None:
        """Keep a list of arrays of codes."""

    def get(self, name: str, piece: int) -> np.ndarray: ...


class MemoryScratch:
    def __init__(self, shape: tuple[int, int, int]) -> None:
        self.codes = np.empty(shape, np.uint32)
        self._pieces: dict[str, Sequence[np.ndarray]] = {}

    def put(self, name: str, pieces: Sequence[np.ndarray]) -> None:
        self._pieces[name] = pieces

    def get(self, name: str, piece: int) -> np.ndarray:
        return self._pieces[name][piece]


class DiskScratch:
    """Codes go in zarr, uncompressed, as they are noise. A list of pieces is a file: their offsets, then each."""

    def __init__(self, shape: tuple[int, int, int], folder: Path) -> None:
        import zarr

        self.folder, self.width = folder / uuid.uuid4().hex, shape[1]
        self.codes = zarr.create_array(
            self.folder / "codes.zarr",
            shape=shape,
            chunks=(1, *shape[1:]),
            dtype="uint32",
            compressors=None,
            config={"write_empty_chunks": True},
        )

    def put(self, name: str, pieces: Sequence[np.ndarray]) -> None:
        # A task may run twice at once, after a worker was thought dead: each writes a file of its own.
        unfinished = self.folder / uuid.uuid4().hex
        with unfinished.open("wb") as file:
            file.write(np.cumsum([8 * (len(pieces) + 1), *(piece.nbytes for piece in pieces)], dtype=np.int64).data)
            for piece in pieces:
                file.write(np.ascontiguousarray(piece).ravel().data)
        unfinished.replace(self.folder / name)

    def get(self, name: str, piece: int) -> np.ndarray:
        with (self.folder / name).open("rb") as file:
            file.seek(8 * piece)
            start, stop = np.frombuffer(file.read(16), np.int64).tolist()
            file.seek(start)
            return np.frombuffer(file.read(stop - start), np.uint32).reshape(self.width, -1)
