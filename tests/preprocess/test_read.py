from unittest.mock import Mock

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from dask.utils import key_split
from distributed import get_task_stream
from helpers import assert_same, orders

import dopt
from dopt.io.text import spans

TABLE = orders(6000).assign(shop=lambda table: table["shop"].where(table.index % 7 > 0, 'two\n"lines", here'))
TABLE.loc[5000:, "shop"] = TABLE.loc[5000:, "shop"].replace("north", "late")
NUMBERS = ["price", "tip"]


@pytest.fixture(autouse=True)
def small_parts(monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("dopt.io.source.CHUNK_VALUES", 4000)
    monkeypatch.setattr(spans, "SPAN_BYTES", 30_011)


def written(form):
    if form == "frame":
        return dd.from_pandas(TABLE, npartitions=5)
    if form == "parquet":
        TABLE.to_parquet("t.parquet", row_group_size=400)
    elif form == "files":
        for k in range(0, 6000, 500):
            TABLE[k : k + 500].iloc[:, :: -1 if k else 1].to_csv(f"t-{k}.csv", index=False)
    else:
        TABLE.to_csv("t.csv", index=False, lineterminator="\r\n" if form == "windows" else "\n", encoding="utf-8-sig")
    return "t*.parquet" if form == "parquet" else "t*.csv"


@pytest.mark.parametrize("form", ["parquet", "csv", "windows", "files", "frame"])
@pytest.mark.filterwarnings("ignore:Dropped")
def test_workers_read_the_same_table_as_the_driver(client, monkeypatch, form):
    data = written(form)
    of_driver = dopt.fit(data, columns=NUMBERS), dopt.compare(data, orders(500), permutations=0).describe()
    monkeypatch.setattr("dopt.preprocess.scan.load_table", lambda *_: pytest.fail("the driver read it"))
    assert_same(dopt.fit(data, columns=NUMBERS, client=client), of_driver[0])
    monkeypatch.setattr("dopt.preprocess.scan.load_table", dopt.io.table.load_table)
    assert dopt.compare(data, orders(500), permutations=0, client=client).describe() == of_driver[1]


@pytest.mark.parametrize("form", ["parquet", "csv"])
def test_workers_score_a_file_in_its_order(client, dopt_command, form):
    data = written(form)
    dopt.fit(TABLE[["tip", "items"]]).save("m.zarr")
    with get_task_stream(client) as stream:
        found = dopt_command("score", "m.zarr", data, "--scheduler", client.scheduler.address).out
    assert sum(key_split(task["key"]) == "score" for task in stream.data) > 2
    assert found == dopt_command("score", "m.zarr", data).out


def test_a_worker_names_the_line_or_row_of_a_mistake(client):
    table = TABLE.assign(tip=TABLE["tip"].astype(str).mask(TABLE.index == 5555, "oops"))
    table.to_csv("t.csv", index=False)
    table.to_parquet("t.parquet", row_group_size=400)
    line = 5555 + 2 + len(range(0, 5555, 7))
    with pytest.raises(dopt.DataError, match=f"Line {line:,} of t.csv, column 'tip': 'oops'"):
        dopt.fit("t.csv", columns=["tip", "items"], client=client)
    with pytest.raises(dopt.DataError, match=r"Row 5,556 of column 'tip' of t\.parquet"):
        dopt.fit("t.parquet", columns=["tip", "items"], client=client)


@pytest.mark.parametrize("seed", range(20))
def test_spans_hold_the_rows_of_the_file_or_else_it_is_not_divided(monkeypatch, seed):
    rng = np.random.default_rng(seed)
    cells = ["a", '"b,c"', '"d\ne"', '"f""\n1,g"', '""', '"\n"'] + ['5" nail', ' "h\ni"', "j\r1,k"] * (seed % 2)
    text = "x,word\n" + "".join(f"{k},{rng.choice(cells)}\n" for k in range(200))
    with open("t.csv", "w", newline="") as file:  # noqa: PTH123
        file.write(text[: None if seed % 3 else -1])
    monkeypatch.setattr(spans, "SPAN_BYTES", int(rng.integers(3, 200)))
    source = dopt.read("t.csv", delimiter=",")
    parts = source.divided([0, 1], lambda probes: [probe() for probe in probes])

    def rows(own):
        return [row[:2] for block in own._blocks() for row in own._rows(block)]

    assert (parts is None) == bool(seed % 2)
    if parts:
        assert len(parts) > 5
        assert [row for part in parts for row in rows(part.source)] == rows(source)


def test_a_run_that_workers_began_to_read_may_end_on_threads(client, dopt_command, monkeypatch):
    command = ["fit", written("parquet"), "--columns", "tip,items", "--task-rows", "500", "-o", "m.zarr"]
    with monkeypatch.context() as patch:
        patch.setattr("dopt.tasks.opt.lookahead.count_crown", Mock(side_effect=KeyboardInterrupt))
        assert dopt_command(*command, "--scheduler", client.scheduler.address).status == 130
    assert "Starting anew" in dopt_command(*command).err
    assert_same(dopt.load("m.zarr"), dopt.fit(TABLE[["tip", "items"]]))


def test_a_warning_about_a_part_reaches_the_user(client):
    pd.DataFrame({"name": ["a"] * 9000 + ["total"], "x": np.arange(9001) % 97}).to_csv("t.csv", index=False)
    with pytest.warns(dopt.DoptWarning, match="Line 9,002 of t.csv is read as data"):
        dopt.fit("t.csv", columns="x", client=client)
