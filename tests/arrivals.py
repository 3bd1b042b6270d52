"""One table, and the usual writers of each format."""

import bz2
import lzma
import sqlite3
import zipfile
from contextlib import closing
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
from helpers import as_estimate_reads

import dopt
from dopt.io.values.labels import as_plain


def sales(n=300, seed=0):
    rng = np.random.default_rng(seed)
    shop = rng.choice(["north", "Zürich", "east, old"], n)
    return pd.DataFrame(
        {
            "shop": shop,
            "items": rng.integers(1, 40, n),
            "price": np.where(rng.random(n) < 0.1, np.nan, rng.lognormal(3 + (shop == "north"), 0.5).round(2)),
            "at": pd.Timestamp("2024-01-01") + pd.to_timedelta(rng.integers(0, 200 * 86400, n), unit="s"),
        }
    )


def cells(source, **options):
    """By name, the cells of a file as its source gives them."""
    source = dopt.read(source, **options)
    pieces = list(source.declared_pieces(range(len(source.names)), 1000))
    return {
        name: [cell for piece in pieces for cell in as_plain(piece[j]).to_pylist()]
        for j, name in enumerate(source.names)
    }


def assert_same_table(data, frame):
    """As `estimate` reads them."""
    (types, rows), (expected_types, expected_rows) = as_estimate_reads(data), as_estimate_reads(frame)
    assert [(own.kind, own.levels) for own in types] == [(own.kind, own.levels) for own in expected_types]
    np.testing.assert_array_equal(rows, expected_rows)


def write_sqlite(frame, path, name="sales"):
    with closing(sqlite3.connect(path)) as connection:
        frame.to_sql(name, connection, index=False)


def write_duckdb(frame, path):
    import duckdb

    with duckdb.connect(path) as connection:
        connection.from_df(frame).create("sales")


def write_xls(frame, path):
    import xlwt

    book = xlwt.Workbook()
    sheet = book.add_sheet("sales")
    style = xlwt.easyxf(num_format_str="yyyy-mm-dd hh:mm:ss")
    for i, row in enumerate([list(frame), *frame.astype(object).to_numpy().tolist()]):
        for j, cell in enumerate(row):
            if not pd.isna(cell):
                sheet.write(i, j, cell, *[style] * isinstance(cell, pd.Timestamp))
    book.save(path)


def write_readstat(kind):
    def write(frame, path):
        import pyreadstat

        getattr(pyreadstat, f"write_{kind}")(frame, path)

    return write


def write_netcdf(kind):
    def write(frame, path):
        import xarray

        columns = {name: ("row", column.to_numpy(object if name == "shop" else None)) for name, column in frame.items()}
        xarray.Dataset(columns).to_netcdf(path, format=kind)

    return write


def write_compound(frame, path):
    import h5py

    kinds = [("shop", h5py.string_dtype()), ("items", ">i4"), ("price", "f8"), ("at", "S19")]
    with h5py.File(path, "w") as file:
        file["runs/sales"] = np.array(list(frame.astype({"at": str}).itertuples(index=False, name=None)), kinds)


def write_stream(frame, path):
    table = pa.table(frame)
    with pa.ipc.new_stream(path, table.schema) as writer:
        writer.write_table(table, 70)


def write_halves(frame, path):
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("README.txt", "Sales, by shop.")
        archive.writestr("__MACOSX/._part-10.csv", b"\0\5\x16")
        archive.writestr("part-10.csv", frame[100:].to_csv(index=False))
        archive.writestr("part-9.csv", frame[:100].to_csv(index=False))


def packed(compress):
    return lambda frame, path: Path(path).write_bytes(compress(frame.to_csv(index=False).encode()))


WRITERS = {
    "openpyxl.xlsx": lambda frame, path: frame.to_excel(path, index=False, engine="openpyxl"),
    "xlsxwriter.xlsx": lambda frame, path: frame.to_excel(path, index=False, engine="xlsxwriter"),
    "old.xls": write_xls,
    "open.ods": lambda frame, path: frame.to_excel(path, index=False),
    "rows.sqlite": write_sqlite,
    "rows.duckdb": write_duckdb,
    "rows.jsonl": lambda frame, path: frame.to_json(path, orient="records", lines=True, date_format="iso"),
    "rows.jsonl.gz": lambda frame, path: frame.to_json(path, orient="records", lines=True, date_format="iso"),
    "rows.json": lambda frame, path: frame.to_json(path, orient="records", date_format="iso", indent=1),
    "rows.feather": lambda frame, path: frame.to_feather(path, chunksize=70),
    "rows.arrows": write_stream,
    "pandas.dta": lambda frame, path: frame.to_stata(path, write_index=False, version=118),
    "old.dta": lambda frame, path: frame.to_stata(path, write_index=False, version=114),
    "rows.sav": write_readstat("sav"),
    "rows.xpt": write_readstat("xport"),
    "compound.h5": write_compound,
    "rows.nc": write_netcdf("NETCDF4"),
    "classic.nc": write_netcdf("NETCDF3_64BIT"),
    "rows.csv.zip": lambda frame, path: frame.to_csv(path, index=False),
    "halves.zip": write_halves,
    "rows.csv.bz2": packed(bz2.compress),
    "rows.csv.xz": packed(lzma.compress),
    "rows.csv.zst": packed(lambda data: pa.compress(data, "zstd", asbytes=True)),
}
