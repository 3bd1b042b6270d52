import datetime as dt
import os
import pickle
import shutil
import socket
import sqlite3
import subprocess
import tempfile
from contextlib import closing
from pathlib import Path
from types import SimpleNamespace

import duckdb
import numpy as np
import pytest
from adbc_driver_postgresql import dbapi
from arrivals import assert_same_table, cells, sales
from helpers import need

import dopt

PASSWORD = "tr0ub4dor"
ODD = 'odd "name"; DROP TABLE small; --'
QUOTED = '"' + ODD.replace('"', '""') + '"'


@pytest.fixture(scope="module")
def postgresql():
    """The address of a server of its own, on loopback. It refuses to run as root."""
    initdb = str(max(Path("/usr/lib/postgresql").glob("*/bin/initdb"), default="initdb"))
    need(initdb)
    control = Path(shutil.which(initdb)).with_name("pg_ctl")
    user = "postgres" if os.geteuid() == 0 else None
    with tempfile.TemporaryDirectory() as folder, socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
        probe.close()
        Path(folder, "password").write_text(PASSWORD)
        if user:
            shutil.chown(folder, user)

        def run(*command):
            subprocess.run(command, user=user, cwd=folder, check=True, stdout=subprocess.DEVNULL)

        run(initdb, "-D", "data", "-U", "ann", "--pwfile=password", "-A", "scram-sha-256", "-E", "UTF8", "--no-sync")
        run(control, "-D", "data", "-l", "log", "-o", f"-h 127.0.0.1 -p {port} -k '' -F", "start")
        try:
            yield f"postgresql://ann:{PASSWORD}@127.0.0.1:{port}/postgres"
        finally:
            run(control, "-D", "data", "-m", "immediate", "stop")


def execute_on(address, *statements):
    with dbapi.connect(address, autocommit=True) as connection, connection.cursor() as cursor:
        for statement in statements:
            cursor.execute(statement)


@pytest.fixture(params=["sqlite", "duckdb", pytest.param("postgresql", marks=pytest.mark.slow)])
def database(request, tmp_path):
    path = str(tmp_path / "a #1?.db")
    if request.param == "postgresql":
        path = request.getfixturevalue("postgresql")
        execute_on(path, "DROP SCHEMA public CASCADE", "CREATE SCHEMA public")

    def execute(*statements):
        if request.param == "postgresql":
            return execute_on(path, *statements)
        with closing((sqlite3 if request.param == "sqlite" else duckdb).connect(path)) as connection:
            for statement in statements:
                connection.execute(statement)
            connection.commit()

    execute("CREATE TABLE small (n BIGINT, x FLOAT8, ok BOOLEAN, who TEXT)")
    execute(f"INSERT INTO small VALUES ({2**60 + 1}, 0.1, TRUE, 'é'), (NULL, NULL, NULL, NULL), (3, 2, FALSE, '007')")
    return SimpleNamespace(path=path, execute=execute, kind=request.param)


def test_the_only_table_is_read_with_its_types_and_nulls(database):
    expected = {"n": [2**60 + 1, None, 3], "x": [0.1, None, 2], "ok": [True, None, False], "who": ["é", None, "007"]}
    assert cells(database.path) == expected
    assert cells(database.path, table="SMALL") == expected
    assert [type(cell) for cell in cells(database.path)["ok"]] == [bool, type(None), bool]


def test_tables_are_listed_and_their_names_are_never_pasted(database):
    database.execute(f'CREATE TABLE {QUOTED} ("a ""b""" INT)', f"INSERT INTO {QUOTED} VALUES (7)")
    with pytest.raises(dopt.DataError, match="several tables .*odd .*'small'. Choose one with `table`"):
        dopt.read(database.path)
    assert cells(database.path, table=ODD) == {'a "b"': [7]}
    with pytest.raises(dopt.DataError, match="There is no table"):
        dopt.read(database.path, table="small; DROP TABLE small")
    assert len(cells(database.path, table="small")["n"]) == 3


def test_a_query_is_read_once_and_cannot_write(database):
    assert cells(database.path, query="SELECT x * 2 AS y FROM small WHERE n = 3 -- note") == {"y": [4]}
    source = dopt.read(database.path, query="SELECT random() AS r FROM small;")
    np.testing.assert_array_equal(*(next(source.batches([0])) for _ in range(2)))
    with pytest.raises(dopt.DataError, match="no rows"):
        dopt.estimate(dopt.read(database.path, query="SELECT * FROM small WHERE n = 4"))
    writing = ["DELETE FROM small", "SELECT 1; DELETE FROM small", "DELETE FROM small RETURNING n"]
    for query in [*writing, "SELECT 1) AS a; COMMIT; DELETE FROM small; SELECT * FROM (SELECT 1", "SELECT nope"]:
        with pytest.raises(dopt.DoptError):
            dopt.read(database.path, query=query)
    assert len(cells(database.path)["n"]) == 3


def test_types_that_only_servers_have(database):
    if database.kind == "sqlite":
        database.execute("INSERT INTO small VALUES ('n/a', 1, 1, 5)")
        assert cells(database.path)["n"] == [str(2**60 + 1), None, "3", "n/a"]
        return
    database.execute("DROP TYPE IF EXISTS mood", "CREATE TYPE mood AS ENUM ('sad', 'glad')")
    key = "a0eebc99-9c0b-4ef8-bb6d-6bb9bd380a11"
    query = f"""SELECT 12.5::NUMERIC(9, 2) AS n, 'glad'::mood AS m, '{key}'::UUID AS u, DATE '2024-02-29' AS d,
        TIMESTAMPTZ '2024-01-01 12:00:00+02' AS t, INTERVAL '1 day 2 hours' AS i, TIME '09:30' AS c"""
    noon = dt.datetime(2024, 1, 1, 10, tzinfo=dt.UTC)
    expected = [12.5, "glad", key, dt.date(2024, 2, 29), noon, dt.timedelta(hours=26), dt.time(9, 30)]
    assert [own for (own,) in cells(database.path, query=query).values()] == expected


@pytest.mark.slow
def test_a_function_cannot_write_to_postgresql(postgresql):
    execute_on(postgresql, "CREATE SEQUENCE IF NOT EXISTS tickets")
    with pytest.raises(dopt.DataError, match="read-only"):
        dopt.read(postgresql, query="SELECT nextval('tickets')")


@pytest.mark.slow
def test_a_password_reaches_no_model_record_or_message(postgresql, dopt_command):
    with dbapi.connect(postgresql, autocommit=True) as connection, connection.cursor() as cursor:
        cursor.adbc_ingest("sales", sales(), "replace")
    source = dopt.read(postgresql.replace("ql:", "ql+psycopg2:"), table="public.sales")
    assert_same_table(source, sales())
    assert PASSWORD.encode() not in pickle.dumps(source)

    Path("run.yaml").write_text(
        f"data: {{path: '{postgresql}', table: sales}}\nestimate: {{effort: quick}}\noutput: out"
    )
    outcomes = [
        dopt_command("run", "run.yaml"),
        dopt_command("score", "out/model.zarr", postgresql, "--table", "sales", "-o", "scores.csv"),
        dopt_command("compare", postgresql, postgresql, "--table", "sales", "-o", "same.html"),
    ]
    assert [own.status for own in outcomes] == [0, 0, 0]
    plain = postgresql.replace(f":{PASSWORD}", "")
    wrong = [postgresql.replace(PASSWORD, own) for own in (f"{PASSWORD}x", f"{PASSWORD}%zz", f"a {PASSWORD}")]
    for address in [*wrong, f"{plain}?password={PASSWORD}%zz", f"{postgresql}?nope=1", postgresql]:
        outcomes.append(dopt_command("estimate", address, "--table", "absent", "-o", "other.zarr"))
        assert outcomes[-1].status and "127.0.0.1" in outcomes[-1].err
    Path("run.yaml").unlink()
    stored = [path.read_bytes() for path in Path().rglob("*") if path.is_file()]
    assert not any(PASSWORD.encode() in own for own in stored)
    assert not any(PASSWORD in own.out + own.err for own in outcomes)
