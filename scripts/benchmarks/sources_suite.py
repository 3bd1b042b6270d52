"""The time to read a table from each format, beside that of the format's own library, and the memory that it takes."""

import argparse
import bz2
import json
import lzma
import resource
import sqlite3
import sys
import tempfile
import zipfile
from contextlib import closing
from importlib import import_module
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
from measure import alone, print_table, seconds, selected
from pyarrow import csv, feather

import dopt
from dopt.io.values.column_readers import FirstReading
from dopt.preprocess.selection import select
from dopt.support.options import EstimateOptions, FitOptions

ROWS = 1_000_000
FEWER_ROWS = {"xls": 65_000, "ods": 50_000}


def table(rows: int) -> pd.DataFrame:
    rng = np.random.default_rng(0)
    numbers = {name: rng.lognormal(3, 1, rows).round(3) for name in "abc"}
    return pd.DataFrame(numbers | {"n": rng.integers(0, 500, rows), "shop": rng.choice(["north", "east", "old"], rows)})


def write(kind: str, frame: pd.DataFrame, path: str) -> None:
    sys.path.append(str(Path(__file__).parents[2] / "tests"))
    import arrivals

    if kind == "postgresql":
        with import_module("adbc_driver_postgresql.dbapi").connect(path, autocommit=True) as connection:
            connection.cursor().adbc_ingest("dopt_benchmark", frame, "replace")
    elif kind == "h5":
        with import_module("h5py").File(path, "w") as file:
            file["rows"] = frame.to_records(index=False, column_dtypes={"shop": "S5"})
    elif kind == "feather":
        frame.to_feather(path)
    else:
        next(writer for name, writer in arrivals.WRITERS.items() if name.endswith(f".{kind}"))(frame, path)


def by_library(kind: str, path: str) -> Any:
    if kind in ("xlsx", "xls", "ods"):
        return import_module("python_calamine").load_workbook(path).get_sheet_by_index(0).to_python()
    if kind == "sqlite":
        with closing(sqlite3.connect(path)) as connection:
            return connection.execute("SELECT * FROM sales").fetchall()
    if kind == "duckdb":
        with import_module("duckdb").connect(path, read_only=True) as connection:
            return connection.sql("SELECT * FROM sales").df()
    if kind == "postgresql":
        with import_module("adbc_driver_postgresql.dbapi").connect(path) as connection, connection.cursor() as cursor:
            return cursor.execute("SELECT * FROM dopt_benchmark").fetch_df()
    if kind in ("dta", "sav", "xpt"):
        return getattr(import_module("pyreadstat"), f"read_{kind.replace('xpt', 'xport')}")(path)
    if kind == "h5":
        with import_module("h5py").File(path) as file:
            return pd.DataFrame(file["rows"][:])
    if kind == "zip":
        with zipfile.ZipFile(path) as archive:
            return csv.read_csv(archive.open(archive.namelist()[0])).to_pandas()
    if kind in ("bz2", "xz", "zst"):
        return csv.read_csv({"bz2": bz2.open, "xz": lzma.open, "zst": pa.input_stream}[kind](path)).to_pandas()
    if kind == "nc":
        return import_module("xarray").load_dataset(path).to_dataframe()
    if kind == "jsonl":
        return import_module("pyarrow.json").read_json(path).to_pandas()
    return json.loads(Path(path).read_bytes()) if kind == "json" else feather.read_feather(path)


def by_dopt(kind: str, path: str) -> int:
    source = dopt.read(path, **{"table": "dopt_benchmark"} if kind == "postgresql" else {})
    found = select(source, FitOptions(), whole=EstimateOptions())
    return sum(
        map(len, FirstReading(source, found.positions, [own.type for own in found.chosen], found.origins).batches)
    )


def best_time(is_ours: bool, kind: str, path: str) -> list[float]:
    """With the peak memory, in MB, of any process that the reader starts."""
    read = by_dopt if is_ours else by_library
    best = min(seconds(lambda: read(kind, path)) for _ in range(3))
    return [best, resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss / 1024]


def measured(kind: str, path: str, rows: int) -> list[object]:
    peaks = []
    for count in (rows // 4, rows):
        if kind != "postgresql":
            Path(path).unlink(missing_ok=True)
        write(kind, table(count), path)
        (ours, of_helper), peak = alone(best_time, True, kind, path)
        peaks.append(max(peak, of_helper))
    (theirs, _), _ = alone(best_time, False, kind, path)
    return [kind, rows, ours, theirs, ours / theirs, *peaks[::-1]]


def main(chosen: argparse.Namespace) -> None:
    kinds = "xlsx xls ods sqlite duckdb postgresql jsonl json feather dta sav xpt h5 nc zip bz2 xz zst".split()  # noqa: SIM905
    lines = []
    with tempfile.TemporaryDirectory() as folder:
        for kind in selected(kinds, chosen.tables):
            path = chosen.postgresql if kind == "postgresql" else f"{folder}/rows.{kind}"
            lines += [measured(kind, path, chosen.rows or FEWER_ROWS.get(kind, ROWS))] if path else []
    header = ["Format", "Rows", "dopt, s", "Its library, s", "Ratio", "Peak, MB", "At a quarter"]
    print_table("sources", header, lines)
