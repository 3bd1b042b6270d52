"""The first command on a new machine, later ones, the answers for one row, and text that needs the careful reader."""

import argparse
import compileall
import json
import shutil
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd
from measure import DOCS, Times, print_table, process, ratio, rows
from simulated_tables import factor_numbers, factor_table

READ = """
import sys, time, dopt
def read():
    started = time.perf_counter()
    source = dopt.read(sys.argv[1])
    assert sum(map(len, source.batches(range(4)))) == 400_000
    return time.perf_counter() - started
print(min(read(), read()))
"""
ONE_ROW = """
import json, statistics, sys, timeit, dopt, pandas
table = pandas.read_parquet(sys.argv[1])
dopt.estimate(table).save(sys.argv[1] + ".zarr", force=True)
density, row = dopt.load(sys.argv[1] + ".zarr"), table.to_dict("records")[0]
calls = {
    "logpdf": lambda: density.logpdf(row),
    "predict": lambda: density.predict("x1", row).median(),
    "outlier_score": lambda: density.outlier_score(row),
}
times = {key: 1e3 * statistics.median(timeit.repeat(call, number=1, repeat=201)) for key, call in calls.items()}
print(json.dumps(times))
"""
NOTATIONS = {
    "`1234.567`": (",", lambda x: f"{x:.4f}"),
    "`1234,567`, padded": (";", lambda x: f"{x:12.4f} ".replace(".", ",")),
    "`1.234,567`": (";", lambda x: f"{x:_.4f}".replace(".", ",").replace("_", ".")),
    '`"1234.567"`, padded': (",", lambda x: f' "{x:.4f}"'),
}


def python(checkout: Path, cache: Path) -> list[object]:
    return ["env", f"PYTHONPATH={checkout}", f"NUMBA_CACHE_DIR={cache}", sys.executable, "-P"]


def first_and_later(checkout: Path, command: str, file: Path) -> tuple[float, Times]:
    """Of a copy that has its bytecode, as pip leaves one."""
    with tempfile.TemporaryDirectory() as folder:
        copy = shutil.copytree(checkout / "dopt", Path(folder, "site", "dopt"))
        compileall.compile_dir(copy, quiet=1)
        line = [
            *python(copy.parent, Path(folder)),
            "-m",
            "dopt",
            command,
            file,
            "-o",
            file.with_suffix(".zarr"),
            "--force",
        ]
        return process(line)[0], Times(process(line)[0] for _ in range(3))


def starts(folder: Path, baseline: Path | None) -> Iterator[list[object]]:
    numbers, mixed = folder / "numbers.csv", folder / "mixed.csv"
    np.savetxt(numbers, rows("normal4", 1000), "%.6f", ",", header="a,b,c,d", comments="")
    table = factor_table(1000, 7)
    table.loc[::10, "x1"] = None
    table.to_csv(mixed, index=False)
    for command, file in ("fit", numbers), ("estimate", numbers), ("estimate", mixed):
        first, later = first_and_later(DOCS.parent, command, file)
        before = first_and_later(baseline, command, file)[0] if baseline else None
        yield [f"`dopt {command} {file.name}`", first, later, before, ratio(first, before)]


def one_row(folder: Path, baseline: Path | None) -> Iterator[list[object]]:
    tables = {"4 numbers": pd.DataFrame(factor_numbers(2000, 4)).add_prefix("x"), "10 mixed": factor_table(2000, 10)}
    for name, table in tables.items():
        table.to_parquet(file := folder / "table.parquet")
        ours, theirs = (
            json.loads(process([*python(checkout, folder), "-c", ONE_ROW, file])[2]) if checkout else {}
            for checkout in (DOCS.parent, baseline)
        )
        yield from ([name, f"`{key}`", own, theirs.get(key), ratio(own, theirs.get(key))] for key, own in ours.items())


def texts(folder: Path) -> Iterator[list[object]]:
    x = 10_000 * rows("normal4", 400_000)
    file = folder / "text.csv"
    for name, (delimiter, written) in NOTATIONS.items():
        lines = [delimiter.join("abcd"), *(delimiter.join(map(written, row)) for row in x.tolist())]
        megabytes = file.write_text("\n".join(lines)) / 1e6
        yield [name, megabytes / float(process([*python(DOCS.parent, folder), "-c", READ, file])[2])]


def main(chosen: argparse.Namespace) -> None:
    baseline = chosen.baseline
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        header = ["Command", "First, s", "Later, s", "Baseline's first, s", "Over the baseline"]
        print_table("starts", header, starts(folder, baseline))
        print_table("one-row", ["Columns", "Answer", "ms", "Baseline", "Over the baseline"], one_row(folder, baseline))
        print_table("texts", ["Cells", "MB/s"], texts(folder))
