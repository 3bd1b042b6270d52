import bz2
import lzma
import zipfile
from pathlib import Path

import pyarrow as pa
import pytest
from arrivals import WRITERS, cells, sales

import dopt


@pytest.fixture(autouse=True)
def in_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def test_an_archive_is_like_a_folder():
    with zipfile.ZipFile("all.zip", "w") as archive:
        archive.writestr("days/2.csv", "a,b\n1,2\n")
        archive.writestr("days/10.csv", "B,A\n4,3\n")
        archive.writestr("shops.csv", "shop\nnorth\n")
    with pytest.raises(dopt.DataError, match="different columns: 'days/2.csv', 'days/10.csv', 'shops.csv'. Name one"):
        dopt.read("all.zip")
    for name in ("all.zip/days", "all.zip/days/*.csv"):
        assert cells(name) == {"a": ["1", "3"], "b": ["2", "4"]}
    assert cells("all.zip/shops.csv") == {"shop": ["north"]}
    with pytest.raises(dopt.DataError, match="Did you mean 'shops.csv'"):
        dopt.read("all.zip/shop.csv")


@pytest.mark.parametrize(
    "name", ["openpyxl.xlsx", "rows.sqlite", "rows.feather", "rows.jsonl", "rows.csv.xz", "rows.nc"]
)
def test_an_archive_may_hold_any_format(name):
    WRITERS[name](sales(), name)
    with zipfile.ZipFile("one.zip", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.write(name)
    assert cells("one.zip") == cells(name)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["zip", "bzip2", "xz", "zstd"])
def test_what_unpacks_to_too_much_is_refused_when_it_is_opened(kind):
    rows = b"1,2\n" * (1 << 20)
    if kind == "zip":
        with zipfile.ZipFile("bomb", "w", zipfile.ZIP_DEFLATED) as archive:
            archive.writestr("rows.csv", rows * 70)
    else:
        compress = {"bzip2": bz2.compress, "xz": lzma.compress, "zstd": lambda data: pa.compress(data, "zstd")}[kind]
        Path("bomb").write_bytes(bytes(compress(rows)) * 2000)
    with pytest.raises(dopt.DataError, match="over 256 MB and over 500 times its size"):
        dopt.read("bomb")
