"""Folders of Parquet files that hold more than their table."""

import json
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pyarrow as pa
import pytest
from deltalake import DeltaTable, write_deltalake
from pyarrow import parquet
from tables import assert_reads, parsed

import dopt


@pytest.fixture(autouse=True)
def in_own_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def write_part(path, values):
    Path(path).parent.mkdir(parents=True, exist_ok=True)
    parquet.write_table(pa.table({"v": values}), path)


def sorted_rows(data, columns=None):
    rows = parsed(data, columns)[1]
    return rows[np.argsort(rows[:, 0])]


@pytest.fixture
def table():
    """It was overwritten, has a checkpoint, and lost a row since. What is left is 1, 2 and 3."""
    name, keys = "my table", ["year", "site"]
    old = pa.table({"v": [100.0, 101], "year": [9, 8], "site": ["a b", "gone"]})
    new = pa.table({"v": [1.0, 2, 3, 102], "year": [9, 10, None, 9], "site": ["a b", "5%/x", "c", "a b"]})
    write_deltalake(name, old, partition_by=keys)
    write_deltalake(name, new, partition_by=keys, mode="overwrite")
    DeltaTable(name).create_checkpoint()
    DeltaTable(name).delete("v > 100")
    return name


def test_a_delta_table_is_its_live_files_with_their_keys(table):
    assert parsed(table)[0] == ["v"]
    np.testing.assert_array_equal(sorted_rows(table, ["v", "year"]), [[1, 9], [2, 10], [3, np.nan]])


@pytest.mark.parametrize(
    ("inside", "values"),
    [("year=9", [1]), ("*", [1, 2, 3]), ("**/*.parquet", [1, 2, 3]), ("year=9/*/*", [1]), ("year=[89]", [1])],
)
def test_a_folder_or_a_glob_in_a_delta_table_has_only_live_rows(table, inside, values):
    assert sorted_rows(f"{table}/{inside}")[:, 0].tolist() == values


@pytest.mark.parametrize("inside", ["year=8", "year=8/*/*.parquet"])
def test_a_partition_that_was_dropped_is_refused(table, inside):
    with pytest.raises(dopt.DataError, match="lists no file there|has dropped"):
        dopt.read(f"{table}/{inside}")


def test_files_that_a_shell_listed_come_with_a_warning(table):
    with pytest.warns(dopt.DoptWarning, match="Delta table.*folder"):
        assert_reads(list(Path(table).glob("year=8/*/*.parquet")), "v", [[101]])


def test_a_delta_table_at_a_url(table):
    archive = shutil.make_archive("lake", "zip", ".", table)
    for inside, values in (("", [1, 2, 3]), ("/year=9", [1]), ("/**/*.parquet", [1, 2, 3])):
        assert sorted_rows(f"zip://{table}{inside}::file://{archive}")[:, 0].tolist() == values


def test_a_column_that_was_added_later_is_missing_in_earlier_rows():
    write_deltalake("t", pa.table({"v": [1.0]}))
    write_deltalake("t", pa.table({"v": [2.0], "w": [5.0]}), mode="append", schema_mode="merge")
    np.testing.assert_array_equal(sorted_rows("t"), [[1, np.nan], [2, 5]])


def test_a_table_with_every_row_deleted_has_no_rows(table):
    DeltaTable(table).delete()
    with pytest.raises(dopt.DataError, match="no rows"):
        dopt.read(table)


def test_deletion_vectors_are_refused_once_a_file_has_one():
    write_deltalake("t", pa.table({"v": [1.0, 2]}), configuration={"delta.enableDeletionVectors": "true"})
    assert_reads("t", "v", [[1], [2]])
    first = Path("t/_delta_log", f"{0:020}.json")
    file = next(action["add"] for action in map(json.loads, first.read_text().splitlines()) if "add" in action)
    vector = {"storageType": "u", "pathOrInlineDv": "0" * 20, "offset": 1, "sizeInBytes": 34, "cardinality": 1}
    actions = [{"remove": {"path": file["path"], "dataChange": True}}, {"add": file | {"deletionVector": vector}}]
    first.with_name(f"{1:020}.json").write_text("\n".join(map(json.dumps, actions)))
    with pytest.raises(dopt.DataError, match="deletion vectors"):
        dopt.read("t")


def test_column_mapping_is_refused():
    write_deltalake("t", pa.table({"v": [1.0, 2]}), configuration={"delta.columnMapping.mode": "name"})
    with pytest.raises(dopt.DataError, match="column mapping"):
        dopt.read("t")


def test_without_deltalake_the_error_says_what_to_install(table):
    program = f"import sys; sys.modules['deltalake'] = None; import dopt; dopt.read({table!r})"
    said = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True).stderr.splitlines()[-1]
    assert "DataError" in said
    assert "pip install deltalake" in said


@pytest.mark.parametrize(("log", "kind"), [("metadata/v1.metadata.json", "Iceberg"), (".hoodie/1.commit", "Hudi")])
@pytest.mark.parametrize("name", ["t", "t/data", "t/data/*.parquet"])
def test_other_tables_with_a_log_are_refused(log, kind, name):
    write_part("t/data/0.parquet", [1.0])
    Path("t", log).parent.mkdir()
    Path("t", log).write_text("{}")
    with pytest.raises(dopt.DataError, match=f"{kind} table"):
        dopt.read(name)


def test_unfinished_output_is_left_out_and_mentioned():
    write_part("out/0.parquet", [1.0])
    write_part("out/_temporary/0/1.parquet", [100.0])
    write_part("out/_metadata", [100.0])
    for pattern in ("out/*", "out/**/*.parquet"):
        assert_reads(pattern, "v", [[1]])
    assert_reads("out/_temporary/*/*.parquet", "v", [[100]])
    with pytest.warns(dopt.DoptWarning, match="may lack rows"):
        assert_reads("out", "v", [[1]])


@pytest.mark.parametrize("key", ["year", "_year"])
def test_a_null_key_is_a_missing_value(key):
    parquet.write_to_dataset(pa.table({key: [9, None], "v": [1.0, 2]}), "t", partition_cols=[key])
    np.testing.assert_array_equal(sorted_rows("t", ["v", key]), [[1, 9], [2, np.nan]])
