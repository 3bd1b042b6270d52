"""Files on real servers, which listen on loopback."""

import gc
import gzip
import re
import shutil
import threading
import zipfile
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import zarr
from pyftpdlib.authorizers import DummyAuthorizer
from pyftpdlib.handlers import FTPHandler
from pyftpdlib.ioloop import IOLoop
from pyftpdlib.servers import FTPServer
from tables import assert_reads

import dopt

ROWS = np.random.default_rng(0).normal(size=(300, 2))
FRAME = pd.DataFrame(ROWS, columns=["x0", "x1"])
NAMES = list(FRAME)


class NoRanges(SimpleHTTPRequestHandler):
    def log_message(self, *arguments):
        pass


class NoLength(NoRanges):
    def send_header(self, keyword, value):
        if keyword != "Content-Length":
            super().send_header(keyword, value)


class Ranges(NoRanges):
    def do_GET(self):
        asked = re.fullmatch(r"bytes=(\d+)-(\d+)", self.headers.get("Range", ""))
        path = Path(self.translate_path(self.path))
        if not asked or not path.is_file():
            return super().do_GET()
        content = path.read_bytes()[int(asked[1]) : int(asked[2]) + 1]
        self.send_response(206)
        self.send_header("Content-Length", str(len(content)))
        self.end_headers()
        self.wfile.write(content)


@pytest.fixture(autouse=True)
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    FRAME.to_csv("t.csv", index=False)
    Path("t.csv.gz").write_bytes(gzip.compress(Path("t.csv").read_bytes()))
    FRAME.to_parquet("t.parquet")
    np.save("t.npy", ROWS)
    for version in (2, 3):
        zarr.create_array(f"v{version}.zarr", data=ROWS, chunks=(100, 2), zarr_format=version)
    zarr.create_array("group.zarr", name="rows", data=ROWS)
    shutil.make_archive("store", "zip", "group.zarr")
    Path("parts").mkdir()
    with zipfile.ZipFile("z.zip", "w") as archive:
        for number, part in ((2, FRAME[:100]), (10, FRAME[100:])):
            part.to_csv(f"day{number}.csv", index=False)
            part.to_parquet(f"parts/{number}.parquet")
            archive.write(f"day{number}.csv")
            archive.write(f"parts/{number}.parquet")


@pytest.fixture(params=[Ranges, NoRanges, NoLength])
def web(request, tmp_path):
    with ThreadingHTTPServer(("127.0.0.1", 0), partial(request.param, directory=tmp_path)) as server:
        thread = threading.Thread(target=server.serve_forever, args=[0.01])
        thread.start()
        yield f"http://127.0.0.1:{server.server_port}"
        server.shutdown()
        thread.join()


@pytest.fixture
def ftp(tmp_path):
    class Handler(FTPHandler):
        authorizer = DummyAuthorizer()

    Handler.authorizer.add_user("ada", "se*ret", str(tmp_path))
    server, stop = FTPServer(("127.0.0.1", 0), Handler, ioloop=IOLoop()), threading.Event()

    def serve():
        while not stop.is_set():
            server.serve_forever(timeout=0.01, blocking=False, handle_exit=False)
        server.close_all()

    thread = threading.Thread(target=serve)
    thread.start()
    yield f"ftp://ada:se*ret@127.0.0.1:{server.address[1]}"
    stop.set()
    thread.join()


def test_every_format_is_read_from_every_kind_of_web_server(web):
    files = ["t.csv", "t.csv?v=1", "t.csv.gz", "t.parquet", "t.npy", "store.zip", "store.zip/rows"]
    for name in [*files, "v2.zarr", "v3.zarr", "v3.zarr/", "group.zarr/rows"]:
        assert_reads(f"{web}/{name}", NAMES, ROWS)
    assert_reads(f"zip://day*.csv::{web}/z.zip", NAMES, ROWS)


def test_a_file_longer_than_one_request_is_read_whole(web):
    Path("long.csv").write_text("v,note\n" + "".join(f"{k},{'n' * 200}\n" for k in range(30_000)))
    assert_reads(f"{web}/long.csv", "v", np.arange(30_000)[:, None])


def test_a_page_and_a_missing_file_are_named(web):
    for name, message in (("parts", "web page.*folder's files"), ("none.csv", "none.csv: No such file")):
        with pytest.raises(dopt.DataError, match=message):
            dopt.read(f"{web}/{name}")


@pytest.mark.parametrize("web", [NoLength], indirect=True)
def test_a_download_lasts_as_long_as_its_source(web):
    source = dopt.read(f"{web}/t.npy")
    download = source.path
    assert dopt.fit(source).n_samples == len(ROWS)
    del source
    gc.collect()
    assert not download.exists()


@pytest.mark.parametrize("inside", ["*.csv", "day?*.csv", "parts", "parts/*", "**/*.parquet"])
def test_a_glob_or_a_folder_keeps_its_chain(tmp_path, inside):
    assert_reads(f"zip://{inside}::file://{tmp_path}/z.zip", NAMES, ROWS)


def test_a_glob_keeps_its_host_port_and_login(ftp):
    for name in ("t.csv", "day*.csv", "day?*.csv", "parts", "par*/*.parquet"):
        assert_reads(f"{ftp}/{name}", NAMES, ROWS)
    assert_reads(f"simplecache::{ftp}/day*.csv", NAMES, ROWS)
    assert_reads(f"zip://*.csv::{ftp}/z.zip", NAMES, ROWS)


def test_a_file_that_has_grown_is_read_to_its_new_end(ftp):
    assert_reads(f"{ftp}/day2.csv", NAMES, ROWS[:100])
    FRAME.to_csv("day2.csv", index=False)
    assert_reads(f"{ftp}/day2.csv", NAMES, ROWS)


@pytest.mark.parametrize("layout", [{}, {"shards": (100, 2)}, {"zarr_format": 2}])
def test_zarr_of_many_chunks_is_read_over_ftp_from_several_threads(ftp, layout):
    zarr.create_array("many.zarr", data=ROWS, chunks=(10, 2), **layout)
    source = dopt.read(f"{ftp}/many.zarr", storage_options={"timeout": 10})
    with ThreadPoolExecutor(3) as pool:
        parts = pool.map(lambda start: source.read(start, start + 100, [0, 1]), range(0, 300, 100))
        np.testing.assert_array_equal(np.concatenate(list(parts)), ROWS)


def test_a_chunk_that_an_ftp_server_refuses_is_not_read_as_zeros(ftp, monkeypatch):
    send = FTPHandler.ftp_RETR
    source = dopt.read(f"{ftp}/v3.zarr")
    monkeypatch.setattr(
        FTPHandler, "ftp_RETR", lambda own, file: own.respond("451 Busy.") if "c/1/" in file else send(own, file)
    )
    with pytest.raises(dopt.DataError, match="451 Busy"):
        list(source.batches([0, 1]))


@pytest.mark.parametrize(("name", "file"), [("t.csv", "t.csv"), ("v3.zarr", "v3.zarr/c/1/0")])
def test_a_file_that_is_cut_short_on_an_ftp_server_is_an_error(ftp, name, file):
    source = dopt.read(f"{ftp}/{name}")
    Path(file).write_bytes(Path(file).read_bytes()[:500])
    with pytest.raises(dopt.DataError, match="changed"):
        list(source.batches([0, 1]))


def test_a_chunk_that_goes_from_a_web_server_is_an_error(web):
    source = dopt.read(f"{web}/v3.zarr")
    Path("v3.zarr/c/1/0").unlink()
    with pytest.raises(dopt.DataError, match="changed"):
        list(source.batches([0, 1]))
