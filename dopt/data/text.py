"""CSV files with a header."""

from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np
import pyarrow as pa
from pyarrow import csv

from dopt.data.source import Source
from dopt.errors import DataError


class TextSource(Source):
    def __init__(self, path: Path) -> None:
        self.path, self.label = path, str(path)
        try:
            self.schema = csv.open_csv(path).schema
        except pa.ArrowInvalid as error:
            raise DataError(f"Cannot read {path} as CSV: {error}") from error
        self.names = tuple(self.schema.names)

    def numeric(self) -> list[int]:
        kinds = enumerate(self.schema.types)
        return [j for j, kind in kinds if pa.types.is_integer(kind) or pa.types.is_floating(kind)]

    def batches(self, positions: Sequence[int]) -> Iterator[np.ndarray]:
        names = [self.names[j] for j in positions]
        options = csv.ConvertOptions(include_columns=names, column_types=dict.fromkeys(names, pa.float64()))
        try:
            for batch in csv.open_csv(self.path, convert_options=options):
                yield np.column_stack([column.to_numpy(zero_copy_only=False) for column in batch.columns])
        except pa.ArrowInvalid as error:
            raise DataError(f"Cannot read {self.path} as numbers: {error}") from error
