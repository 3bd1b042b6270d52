import gc
import os
import shutil
import signal
from collections import defaultdict, namedtuple

import matplotlib
import numpy as np
import pytest
from helpers import NORMAL_ROWS, clusters, need, orders
from matplotlib import pyplot

import dopt
from dopt.cli.main import execute
from dopt.tasks.estimate.effort import EFFORTS

matplotlib.use("agg")
signal.signal(signal.SIGINT, signal.default_int_handler)  # a shell's background job starts with Ctrl-C ignored

Outcome = namedtuple("Outcome", "status out err")

SLOW_FIXTURES = {"client", "browser", "slurm", "slurm_conf"}


def pytest_addoption(parser):
    parser.addoption(
        "--quick",
        action="store_true",
        help="leave out slow tests and those that use a cluster, queue or browser, and run at most two cases of each",
    )


@pytest.hookimpl(trylast=True)  # after -k and -m, so that the two cases are among those that were asked for
def pytest_collection_modifyitems(config, items):
    if not config.getoption("--quick"):
        return
    cases = defaultdict(list)
    for item in items:
        if not is_slow(item):
            test, _, _ = item.nodeid.partition("[")
            cases[test].append(item)
    # The first and the last case tend to differ the most.
    kept = {item for of_test in cases.values() for item in (of_test[0], of_test[-1])}
    config.hook.pytest_deselected(items=[item for item in items if item not in kept])
    items[:] = [item for item in items if item in kept]


def pytest_collection_finish():
    """The modules and the tests stay to the end, and searching them for garbage only takes time."""
    gc.freeze()
    gc.set_threshold(20_000)


def is_slow(item):
    return item.get_closest_marker("slow") is not None or not SLOW_FIXTURES.isdisjoint(item.fixturenames)


@pytest.fixture(scope="session")
def client():
    """Two real worker processes. It is not the default client, so other tests stay on threads."""
    from distributed import Client, LocalCluster

    ports = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "worker_dashboard_address": "127.0.0.1:0"}
    with (
        LocalCluster(n_workers=2, threads_per_worker=1, memory_limit="2GB", **ports) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        yield client


@pytest.fixture
def dopt_command(capfd, tmp_path, monkeypatch):
    """Runs the command line in the test's own folder."""
    monkeypatch.chdir(tmp_path)

    def run(*arguments):
        capfd.readouterr()
        status = execute([str(argument) for argument in arguments])
        return Outcome(status, *capfd.readouterr())

    return run


@pytest.fixture(autouse=True)
def close_figures():
    yield
    pyplot.close("all")


@pytest.fixture(scope="module")
def browser():
    """Headless Chromium, which can reach nothing but loopback."""
    from selenium import webdriver

    need("chromedriver")
    options = webdriver.ChromeOptions()
    options.binary_location = shutil.which("chromium") or shutil.which("chromium-browser") or ""
    quiet = "gpu quic background-networking component-update sync dev-shm-usage"
    flags = [
        "headless",
        "no-first-run",
        "window-size=1400,900",
        "host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",
    ]
    for flag in [*flags, *(f"disable-{name}" for name in quiet.split()), *["no-sandbox"] * (os.geteuid() == 0)]:
        options.add_argument(f"--{flag}")
    with webdriver.Chrome(options, webdriver.ChromeService(shutil.which("chromedriver"))) as driver:
        yield driver


@pytest.fixture(scope="module")
def density():
    return dopt.fit(clusters(np.random.default_rng(0), 5000, 3) * [1, 100, 1e-3] + [0, -50, 7], transform="linear")


@pytest.fixture(scope="session")
def boosted():
    return dopt.boost(NORMAL_ROWS)


@pytest.fixture(scope="session")
def of_orders():
    return dopt.estimate(orders(4000))


@pytest.fixture
def no_first_guess(monkeypatch):
    """So that the phases `count` and `shuffle` run, which a right guess of the crown would spare."""
    monkeypatch.setattr("dopt.preprocess.scan._PILOT_ROWS", 0)


@pytest.fixture
def piloted(monkeypatch):
    """So that a pilot of an eighth of them chooses the crown of 131,072 rows."""
    monkeypatch.setattr("dopt.preprocess.scan._PILOTED_ROWS", 1 << 17)
    monkeypatch.setattr("dopt.preprocess.scan._CHOOSING_ROWS", 1 << 14)


@pytest.fixture
def small_sample(monkeypatch):
    """So that a quick estimate has rows beyond its sample, in several blocks, from some ten thousand on."""
    monkeypatch.setitem(EFFORTS, "quick", EFFORTS["quick"]._replace(rows=4096))
    monkeypatch.setattr("dopt.tasks.estimate.new_rows._FEWEST_BLOCK_ROWS", 20_000)
