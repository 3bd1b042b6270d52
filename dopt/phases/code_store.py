"""Where codes wait between phases, in a folder that the workers share."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from dopt.cluster.folders import scratch_errors, scratch_file
from dopt.errors import DataError


class CodeStore:
    """Codes go in a zarr array, uncompressed, as they are noise. A list of pieces is a file: their offsets, then each.

    Tasks map a chunk's own file. Through zarr it would be copied twice, and a lost one would read as zeros.
    """

    def __init__(self, shape: tuple[int, int, int], folder: Path) -> None:
        import zarr

        self.folder = folder
        self.store = folder / "codes.zarr"
        self.shape = shape[1:]
        layout = {"chunks": (1, *self.shape), "chunk_key_encoding": {"name": "default", "separator": "."}}
        if not (self.store / "zarr.json").exists():
            with scratch_errors(folder):
                zarr.create_array(self.store, shape=shape, dtype="<u4", compressors=None, **layout)

    def put_codes(self, chunk: int, codes: np.ndarray) -> None:
        padding = bytes(4 * (self.shape[1] - codes.shape[1]))
        with scratch_file(self.store / f"c.{chunk}.0.0") as file:
            for column in codes:
                file.writelines([column.data, padding])

    def codes(self, chunk: int) -> np.ndarray:
        """A row for each column, padded to the longest chunk."""
        with scratch_errors(self.folder), (self.store / f"c.{chunk}.0.0").open("rb") as file:
            if file.seek(0, 2) != 4 * self.shape[0] * self.shape[1]:
                raise _damaged(file.name)
            return np.asarray(np.memmap(file, np.uint32, "c", shape=self.shape))

    def put(self, name: str, pieces: Sequence[np.ndarray]) -> None:
        with scratch_file(self.folder / name) as file:
            file.write(np.cumsum([8 * (len(pieces) + 1), *(piece.nbytes for piece in pieces)], dtype=np.int64).data)
            for piece in pieces:
                file.write(np.ascontiguousarray(piece).ravel().data)

    def gather(self, names: Sequence[str], piece: int) -> np.ndarray:
        """One piece of each list, joined."""
        with scratch_errors(self.folder):
            return np.concatenate([self._get(name, piece) for name in names], axis=1)

    def _get(self, name: str, piece: int) -> np.ndarray:
        with (self.folder / name).open("rb") as file:
            file.seek(8 * piece)
            offsets = file.read(16)
            if len(offsets) < 16:
                raise _damaged(file.name)
            start, stop = np.frombuffer(offsets, np.int64).tolist()
            file.seek(start)
            data = file.read(stop - start)
            if len(data) < stop - start:
                raise _damaged(file.name)
        return np.frombuffer(data, np.uint32).reshape(self.shape[0], -1)


def _damaged(name: str) -> DataError:
    return DataError(f"The scratch file {name} is cut short. Remove its folder, and run again.")
