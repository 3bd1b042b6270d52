"""The first command on a new machine, later ones, and text that needs the careful reader."""

import argparse
import compileall
import shutil
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from measure import DOCS, Times, print_table, process, rows

READ = """
import sys, time, dopt
def read():
    started = time.perf_counter()
    source = dopt.read(sys.argv[1])
    assert sum(map(len, source.batches(range(4)))) == 400_000
    return time.perf_counter() - started
print(min(read(), read()))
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
        return process(line)[0], Times(process(line)[0] for _ in range(7))


def starts(folder: Path) -> Iterator[list[object]]:
    file = folder / "small.csv"
    np.savetxt(file, rows("normal4", 1000), "%.6f", ",", header="a,b,c,d", comments="")
    for command in "fit", "estimate":
        yield [f"`dopt {command}`", *first_and_later(DOCS.parent, command, file)]


def texts(folder: Path) -> Iterator[list[object]]:
    x = 10_000 * rows("normal4", 400_000)
    file = folder / "text.csv"
    for name, (delimiter, written) in NOTATIONS.items():
        lines = [delimiter.join("abcd"), *(delimiter.join(map(written, row)) for row in x.tolist())]
        megabytes = file.write_text("\n".join(lines)) / 1e6
        yield [name, megabytes / float(process([*python(DOCS.parent, folder), "-c", READ, file])[2])]


def main(_: argparse.Namespace) -> None:
    with tempfile.TemporaryDirectory() as folder:
        print_table("starts", ["Command", "First, s", "Later, s"], starts(Path(folder)))
        print_table("texts", ["Cells", "MB/s"], texts(Path(folder)))
