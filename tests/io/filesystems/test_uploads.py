"""Real S3, FTP and web servers, on loopback."""

import json
import os
import re
import shutil
import socket
import subprocess
import sys
import threading
import uuid
from functools import partial
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path

import dask.array as da
import fsspec
import numpy as np
import pandas as pd
import psutil
import pytest
from helpers import ROOT, assert_same, clusters, listening, need
from pyftpdlib.authorizers import DummyAuthorizer
from pyftpdlib.handlers import FTPHandler
from pyftpdlib.ioloop import IOLoop
from pyftpdlib.servers import FTPServer

import dopt
from dopt.cluster.folders import Folder

pytestmark = pytest.mark.slow
X = clusters(np.random.default_rng(0), 60_000, 2)
FRAME = pd.DataFrame(X, columns=["x0", "x1"])


@pytest.fixture(scope="module")
def options():
    need("weed")
    script = "echo $AWS_ENDPOINT_URL $AWS_ACCESS_KEY_ID $AWS_SECRET_ACCESS_KEY; read line"
    with psutil.Popen(
        [ROOT / "scripts/local-s3", "sh", "-c", script], stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True
    ) as server:
        found = dict(zip(("endpoint_url", "key", "secret"), server.stdout.readline().split(), strict=True))
        assert listening(server) == {"127.0.0.1"}
        yield found


@pytest.fixture
def store(options):
    system = fsspec.filesystem("s3", **options, use_listings_cache=False)
    yield system
    for name in system.find("bucket"):
        system.rm_file(name)


@pytest.fixture
def command(dopt_command, options):
    return lambda *arguments: dopt_command(*arguments, "--storage-options", json.dumps(options))


@pytest.mark.parametrize("name", ["t.csv", "t.parquet", "t.zarr", "t.npy", "parts/*.csv"])
def test_data_and_scratch_in_a_store_give_the_same_tree(store, options, command, client, monkeypatch, name):
    monkeypatch.setattr("dopt.io.source.CHUNK_VALUES", 40_000)
    monkeypatch.setattr("dopt.io.text.spans.SPAN_BYTES", 700_000)
    FRAME.to_csv("t.csv", index=False)
    FRAME.to_parquet("t.parquet", row_group_size=7000)
    np.save("t.npy", X)
    for own in "t.csv", "t.parquet", "t.npy":
        store.put_file(own, f"bucket/{own}")
    for k in range(4):
        store.pipe_file(f"bucket/parts/{k}.csv", FRAME[15_000 * k : 15_000 * (k + 1)].to_csv(index=False).encode())
    assert command("import", "s3://bucket/t.csv", "s3://bucket/t.zarr").status == 0
    small = {"chunk_rows": 9000, "task_rows": 8000, "scratch": "s3://bucket/scratch", "storage_options": options}
    for where in None, client:
        assert_same(dopt.fit(f"s3://bucket/{name}", client=where, **small), dopt.fit(X))
    assert store.du("bucket/scratch") == 0


def test_commands_read_and_write_a_store(store, options, command):
    store.pipe_file("bucket/t.csv", FRAME[:2000].to_csv(index=False).encode())
    assert command("estimate", "s3://bucket/t.csv", "-o", "s3://bucket/m.zarr", "--effort", "quick").status == 0
    density = dopt.load("s3://bucket/m.zarr", storage_options=options)
    for name in "s.parquet", "s.csv", "s.npy", "s.zarr":
        scoring = ["score", "s3://bucket/m.zarr", "s3://bucket/t.csv", "-o", f"s3://bucket/{name}"]
        outcomes = [command(*scoring), command(*scoring), command(*scoring, "--force")]
        assert [outcome.status for outcome in outcomes] == [0, 2, 0], outcomes[-1].err
        scores = np.concatenate([*dopt.read(f"s3://bucket/{name}", storage_options=options).batches([0])])
        np.testing.assert_allclose(scores[:, 0], density.logpdf(X[:2000]))
    assert command("compare", "s3://bucket/t.csv", "s3://bucket/t.csv", "-o", "s3://bucket/r.html").status == 0
    assert command("plot", "s3://bucket/m.zarr", "-o", "s3://bucket/m.png").status == 0
    assert "stays as it is" in command("fit", "s3://bucket/t.csv", "-o", "s3://bucket/s.zarr", "--force").err
    assert [name for name in store.find("bucket") if "/." in name or "/_" in name] == []
    assert os.listdir() == []  # noqa: PTH208


@pytest.fixture(scope="module")
def models():
    return dopt.fit(X[:500]), dopt.fit(X[500:2000])


@pytest.mark.parametrize(
    ("failing", "nth", "in_place", "is_beside"),
    [
        ("put", 1, "old", False),
        ("put_file", 1, "old", False),
        ("rm_file", 3, "old", True),  # the first two remove the trials of whether the place can be written
        ("rm_file", 4, None, True),
        ("put", 2, None, True),
        ("put_file", 2, None, True),
    ],
)
def test_a_whole_model_stays_in_a_store_wherever_an_upload_fails(
    store, options, monkeypatch, models, failing, nth, in_place, is_beside
):
    old, new = models
    load = partial(dopt.load, storage_options=options)
    old.save("s3://bucket/m.zarr", storage_options=options)
    system = fsspec.filesystem("s3", **options)
    real = getattr(system, failing)
    calls = []

    def fail(*arguments):
        calls.append(arguments)
        if len(calls) == nth:
            raise ConnectionError("the network is down")
        return real(*arguments)

    with monkeypatch.context() as patch:
        patch.setattr(system, failing, fail)
        with pytest.raises(dopt.OptionError, match="the network is down") as caught:
            new.save("s3://bucket/m.zarr", storage_options=options)
    if in_place:
        assert_same(load("s3://bucket/m.zarr"), old)
    else:
        with pytest.raises(dopt.DataError, match="There is no model"):
            load("s3://bucket/m.zarr")
    if is_beside:
        assert_same(load(f"s3://bucket/{kept(caught.value)['new']}"), new)
    else:
        assert {name.split("/")[1] for name in store.find("bucket")} == {"m.zarr"}
    new.save("s3://bucket/m.zarr", storage_options=options)
    assert_same(load("s3://bucket/m.zarr"), new)


def kept(error):
    """The names of the results that an error says are beside their place."""
    return dict(re.findall(r"The (\w+) result [\w ]+ beside it, as ([\w-]+\.zarr)", str(error)))


def test_a_model_is_replaced_with_no_copy_on_the_server(store, options, monkeypatch, models):
    """Azure's copy may still be pending when its call returns."""
    monkeypatch.setattr(fsspec.filesystem("s3", **options), "cp_file", lambda *_: None)
    for model in models:
        model.save("s3://bucket/m.zarr", storage_options=options)
        assert_same(dopt.load("s3://bucket/m.zarr", storage_options=options), model)


@pytest.mark.parametrize("refused", [["delete_objects"], ["delete_objects", "delete_object"]])
def test_scratch_that_a_store_does_not_delete_gets_a_warning(store, options, monkeypatch, caplog, refused):
    system = fsspec.filesystem("s3", **options)
    real = system._call_s3

    async def answer(method, *arguments, **keywords):
        if method not in refused:
            return await real(method, *arguments, **keywords)
        if method == "delete_object":
            raise PermissionError("Access Denied")
        return {"Errors": [own | {"Code": "AccessDenied"} for own in keywords["Delete"]["Objects"]]}

    monkeypatch.setattr(system, "_call_s3", answer)
    with Folder("s3://bucket/s", options) as scratch:
        scratch.scratch_store(None).put("codes", [b"rows"])
    monkeypatch.undo()
    stays = "delete_object" in refused
    assert bool(store.du("bucket/s")) == stays
    assert bool(re.search("Cannot remove the temporary data in s3://bucket/s/.*Access Denied", caplog.text)) == stays


@pytest.fixture
def ftp(tmp_path):
    """A server of the test's folder. Its `fault` hears each command, and may return "refuse" or "hang up"."""

    class Handler(FTPHandler):
        authorizer = DummyAuthorizer()
        fault = staticmethod(lambda _: None)

        def process_command(self, command, *arguments, **keywords):
            fault = self.fault(command)
            if fault == "refuse":
                self.respond("550 Not now.")
            elif fault == "hang up":
                self.close()
            else:
                super().process_command(command, *arguments, **keywords)

    Handler.authorizer.add_user("ada@example.org", "word", str(tmp_path), perm="elradfmw")
    server = FTPServer(("127.0.0.1", 0), Handler, ioloop=IOLoop())
    Handler.url = f"ftp://ada@example.org:word@127.0.0.1:{server.address[1]}"
    stop = threading.Event()

    def serve():
        while not stop.is_set():
            server.serve_forever(timeout=0.01, blocking=False, handle_exit=False)
        server.close_all()

    thread = threading.Thread(target=serve, daemon=True)
    thread.start()
    yield Handler
    stop.set()
    thread.join()


@pytest.fixture(params=["memory", "ftp", "s3"])
def place(request):
    """The URL of an empty folder, and the options for it."""
    if request.param == "s3":
        request.getfixturevalue("store")
        return "s3://bucket", request.getfixturevalue("options")
    return (request.getfixturevalue("ftp").url if request.param == "ftp" else f"memory://{uuid.uuid4().hex}"), {}


def test_a_name_is_never_a_pattern(place, models):
    root, options = place
    system, inside = fsspec.url_to_fs(root, **options)
    inside = inside.rstrip("/")
    models[0].save(f"{root}/run1x/m.zarr", storage_options=options)
    for model in models:
        model.save(f"{root}/run[1]*/m.zarr", storage_options=options)
        assert_same(dopt.load(f"{root}/run[1]*/m.zarr", storage_options=options), model)
    small = {"chunk_rows": 20_000, "task_rows": 20_000, "storage_options": options}
    assert_same(dopt.fit(da.from_array(X), scratch=f"{root}/run[1]*", **small), dopt.fit(X))
    system.invalidate_cache()
    left = {"/".join(name.removeprefix(f"{inside}/").split("/")[:2]) for name in system.find(inside or "/")}
    assert left == {"run1x/m.zarr", "run[1]*/m.zarr"}
    assert_same(dopt.load(f"{root}/run1x/m.zarr", storage_options=options), models[0])


def test_files_and_folders_are_replaced_over_ftp_with_nothing_left(ftp, dopt_command, models):
    np.save("t.npy", np.tile(X, (10, 1)))  # its scores take many blocks
    for model in models:
        model.save(f"{ftp.url}/a/m.zarr/")
        outcome = dopt_command("score", f"{ftp.url}/a/m.zarr", "t.npy", "-o", f"{ftp.url}/a/s.npy", "--force")
        assert outcome.status == 0, outcome.err
        np.testing.assert_array_equal(np.load("a/s.npy").ravel(), model.logpdf(np.load("t.npy")))
    assert sorted(path.name for path in Path("a").iterdir()) == ["m.zarr", "s.npy"]


@pytest.mark.parametrize("fault", ["refuse", "hang up"])
@pytest.mark.parametrize(
    ("command", "nth", "expected"),
    [("STOR", 5, "old"), ("RNTO", 1, "old"), ("RNTO", 2, "old"), ("DELE", 4, "new"), ("RMD", 1, "new")],
)
def test_no_model_is_lost_wherever_a_save_over_ftp_fails(ftp, tmp_path, caplog, models, fault, command, nth, expected):
    old, new = models
    old.save(tmp_path / "m.zarr")
    heard = []
    ftp.fault = staticmethod(lambda own: heard.append(own) or (own == command and heard.count(own) == nth and fault))
    if expected == "new":
        new.save(f"{ftp.url}/m.zarr")
        assert "is saved, but _dopt-" in caplog.text
        assert_same(dopt.load(tmp_path / "m.zarr"), new)
        return
    with pytest.raises(dopt.OptionError, match=r"Cannot write ftp://ada@example.org:\*\*\*@") as caught:
        new.save(f"{ftp.url}/m.zarr")
    names = kept(caught.value)
    is_cut_between_renames = (fault, command, nth) == ("hang up", "RNTO", 2)
    assert_same(dopt.load(tmp_path / (names["earlier"] if is_cut_between_renames else "m.zarr")), old)
    if command == "RNTO":
        assert_same(dopt.load(tmp_path / names["new"]), new)


@pytest.mark.parametrize("name", ["m.zarr", "s.csv"])
def test_a_short_write_over_ftp_replaces_nothing(ftp, dopt_command, models, name):
    def contents():
        return {path: path.is_file() and path.read_bytes() for path in Path().rglob("*")}

    np.save("t.npy", X[:500])
    models[0].save("m.zarr")
    command = ["fit", "t.npy"] if name == "m.zarr" else ["score", "m.zarr", "t.npy"]
    assert dopt_command(*command, "-o", name, "--force").status == 0
    before = contents()
    ftp.on_file_received = lambda _, file: os.truncate(file, Path(file).stat().st_size // 2)
    outcome = dopt_command(*command, "-o", f"{ftp.url}/{name}", "--force")
    assert outcome.status == 2
    assert re.search(r"the server kept [\d,]+ of a file's [\d,]+ bytes", outcome.err)
    assert contents() == before


@pytest.mark.parametrize("can_remove", [True, False])
def test_an_upload_that_gets_no_answer_is_removed_or_named(ftp, tmp_path, models, can_remove):
    store = ftp.ftp_STOR
    ftp.ftp_STOR = lambda own, file: None if file.endswith("zarr.json") else store(own, file)
    ftp.fault = staticmethod(lambda command: command == "RMD" and not can_remove and "refuse")
    with pytest.raises(dopt.OptionError, match="stopped answering.*disk may be full") as caught:
        models[0].save(f"{ftp.url}/m.zarr", storage_options={"timeout": 5})
    left = [path.name for path in tmp_path.iterdir()]
    assert left == re.findall(r"_dopt-[\w-]+\.zarr", str(caught.value))
    assert len(left) == (not can_remove)


def test_a_trial_file_that_cannot_be_removed_is_named(ftp, tmp_path, models):
    ftp.fault = staticmethod(lambda command: command == "DELE" and "refuse")
    with pytest.raises(dopt.OptionError) as caught:
        models[0].save(f"{ftp.url}/m.zarr")
    (left,) = tmp_path.iterdir()
    assert left.name in str(caught.value)


def test_a_save_outlives_the_ftp_server_ending_its_idle_connections(ftp, models):
    models[0].save(f"{ftp.url}/m.zarr")
    idle = fsspec.url_to_fs(ftp.url)[0]
    idle.ftp.sock.shutdown(socket.SHUT_RDWR)
    models[1].save(f"{ftp.url}/m.zarr")
    assert_same(dopt.load(f"{ftp.url}/m.zarr"), models[1])


@pytest.mark.parametrize("listing", [200, 403, 404])
def test_a_model_loads_from_a_web_server_that_lists_nothing(tmp_path, models, listing):
    class Handler(SimpleHTTPRequestHandler):
        def list_directory(self, path):
            return super().list_directory(path) if listing == 200 else self.send_error(listing)

    models[0].save(tmp_path / "m.zarr")
    older = shutil.copytree(ROOT / "tests/stored/1/models/steps.zarr", tmp_path / "older.zarr")
    with ThreadingHTTPServer(("127.0.0.1", 0), partial(Handler, directory=tmp_path)) as server:
        threading.Thread(target=server.serve_forever, args=[0.01], daemon=True).start()
        url = f"http://127.0.0.1:{server.server_port}"
        try:
            assert_same(dopt.load(f"{url}/m.zarr"), models[0])
            if listing == 200:
                assert_same(dopt.load(f"{url}/older.zarr"), dopt.load(older))
            else:
                with pytest.raises(dopt.DataError, match="does not list its files.*Copy the whole folder"):
                    dopt.load(f"{url}/older.zarr")
        finally:
            server.shutdown()


def test_no_secret_reaches_a_record_or_a_message(store, options, dopt_command):
    store.pipe_file("bucket/t.csv", FRAME[:2000].to_csv(index=False).encode())
    table = {"path": "s3://bucket/t.csv", "storage_options": options}
    fit = {"scratch": "s3://bucket/scratch", "storage_options": options, "task_rows": 500, "chunk_rows": 700}
    said = ""
    for name, work in {"fit": {"data": table, "fit": fit}, "compare": {"compare": {"a": table, "b": table}}}.items():
        Path("c.yaml").write_text(json.dumps(work | {"output": f"out/{name}", "cluster": {"workers": 1}}))
        outcome = dopt_command("run", "c.yaml")
        assert outcome.status == 0
        said += outcome.err
    refused = dopt_command("submit", "c.yaml", "--force", "--set", "cluster.kind=slurm").err
    assert "secrets and all" in refused
    written = b"".join(file.read_bytes() for file in Path("out").rglob("*") if file.is_file())
    assert options["secret"].encode() not in written + (said + refused).encode()


@pytest.mark.parametrize("work", ["read", "save", "load", "scratch"])
def test_a_refused_request_is_one_clear_message(store, options, work):
    store.pipe_file("bucket/t.csv", b"x\n1\n2\n")
    wrong = {"storage_options": options | {"secret": "not-the-secret"}}
    attempts = {
        "read": lambda: dopt.fit("s3://bucket/t.csv", **wrong),
        "save": lambda: dopt.fit(X[:100]).save("s3://bucket/m.zarr", **wrong),
        "load": lambda: dopt.load("s3://bucket/m.zarr", **wrong),
        "scratch": lambda: dopt.fit(da.from_array(X), scratch="s3://bucket/s", task_rows=9000, **wrong),
    }
    with pytest.raises(dopt.DoptError, match=r"^Cannot .* s3://bucket/.*(signature|Forbidden)") as caught:
        attempts[work]()
    assert "not-the-secret" not in str(caught.value)


def test_a_missing_s3fs_is_one_clear_message():
    script = "import sys; sys.modules['s3fs'] = None; from dopt.cli.main import main; main()"
    done = subprocess.run([sys.executable, "-c", script, "show", "s3://bucket/m.zarr"], capture_output=True, text=True)
    assert (done.returncode, done.stderr.count("\n"), "pip install s3fs" in done.stderr) == (2, 1, True)
