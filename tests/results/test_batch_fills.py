"""Commands on a file that is large enough for the workers to read."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import zarr
from helpers import orders

from dopt.io.text import spans

TABLE = orders(4000, 1).assign(note=[f'={k}, "and"\nmore' for k in range(4000)])
TABLE.loc[::9, ["shop", "day"]] = None


@pytest.fixture(params=["rows.csv", "rows.parquet"])
def file(request, monkeypatch, of_orders, dopt_command):
    monkeypatch.setattr("dopt.io.source.CHUNK_VALUES", 4000)
    monkeypatch.setattr(spans, "SPAN_BYTES", 60_011)
    of_orders.save("model")
    TABLE.to_csv("rows.csv", index=False)
    TABLE.to_parquet("rows.parquet", row_group_size=500)  # within a batch, whose size only the driver has had patched
    return request.param


@pytest.fixture
def on_workers(client, monkeypatch, dopt_command):
    """Runs a command, and fails if the driver reads the table's values."""

    def run(*arguments):
        with monkeypatch.context() as patch:
            for source in "dopt.io.sources.columnar.ColumnarSource", "dopt.io.text.reader.TextSource":
                patch.setattr(f"{source}.batches", lambda *_: pytest.fail("the driver read it"))
            assert dopt_command(*arguments, "--scheduler", client.scheduler.address).status == 0

    return run


@pytest.mark.parametrize(
    "command", [["predict", "--column", "price"], ["impute"], ["impute", "--seed", 3], ["outliers"]]
)
def test_workers_write_the_same_answers_as_the_driver(file, command, on_workers, dopt_command):
    dopt_command(*command, "model", file, "-o", "here.csv")
    on_workers(*command, "model", file, "-o", "there.csv")
    here, there = pd.read_csv("here.csv"), pd.read_csv("there.csv")
    assert len(there) == len(TABLE)
    pd.testing.assert_frame_equal(there, here, rtol=1e-6)


def test_workers_import_the_same_table_as_the_driver(file, on_workers, dopt_command):
    dopt_command("import", file, "here.zarr")
    on_workers("import", file, "there.zarr")
    here, there = zarr.open_array("here.zarr"), zarr.open_array("there.zarr")
    np.testing.assert_array_equal(there[:], here[:])
    assert dict(there.attrs) == dict(here.attrs)


def test_a_chunk_of_zeros_is_imported_as_a_file(file, on_workers):
    """Or it could not be told from one that was lost."""
    pd.DataFrame({"x": np.r_[np.zeros(8000), np.arange(4000) / 7]}).to_parquet("zeros.parquet", row_group_size=1000)
    on_workers("import", "zeros.parquet", "zeros.zarr")
    assert len([path for path in Path("zeros.zarr/c").rglob("*") if path.is_file()]) == 3
