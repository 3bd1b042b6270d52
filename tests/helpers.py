"""What several test files share."""

import json
import os
import shutil
import signal
import subprocess
import sys
import time
from contextlib import contextmanager, suppress
from pathlib import Path

import numpy as np
import psutil
import pytest
import zarr
from scipy import stats

import dopt
from dopt.densities.steps import Steps
from dopt.io.columns import default_names
from dopt.models.opt.nodes import LEAF, finish
from dopt.transforms.linear import Linear
from dopt.transforms.space import Space

ROOT = Path(__file__).parents[1]
REFERENCE = ROOT / "tests" / "reference"
CUBE = {"transform": "linear", "bounds": (0, 1), "resolution": None}


def reference_cases(name):
    return [json.loads(line) for line in (REFERENCE / name).read_text().splitlines()]


def reference_rows(case):
    return np.loadtxt(REFERENCE / case["data"], ndmin=2)


def case_name(case):
    return "-".join(map(str, [case["data"], *case["options"].values()]))


def real_data(name):
    path = ROOT.parent / "shared" / "data" / name
    if not path.exists():
        pytest.skip(f"the public data set {name} is not beside the checkout")
    return path


def clusters(rng, n, p):
    """Rows in the unit cube, in a few clusters of different widths."""
    centres, widths = rng.uniform(0.1, 0.9, (3, p)), rng.choice([0.01, 0.05, 0.3], (3, p))
    which = rng.integers(3, size=n)
    return (centres[which] + widths[which] * rng.normal(size=(n, p))) % 1


def random_steps(rng, p, cuts):
    """A density with random cuts and very uneven counts, so that it has hanging corners and cliffs."""
    draft = [[LEAF, 0, 5000, 5000]]
    for _ in range(cuts):
        node = draft[rng.choice([k for k, node in enumerate(draft) if node[0] == LEAF])]
        low = rng.binomial(node[2], rng.beta(0.6, 0.6))
        node[:2] = rng.integers(p), len(draft)
        draft += [[LEAF, 0, rows, rows] for rows in (low, node[2] - low)]
    tree, space = finish(np.array(draft), p, 1.0), Space("linear", default_names(p), (Linear(0.0, 1.0),) * p)
    return dopt.Density(space, Steps(tree, tree.masses(0.5)), 5000, {})


def leaves(density):
    """The partition as sorted rows of low₀, high₀, low₁, high₁, …, count."""
    part = density.partition()
    corners = np.stack([part.lower, part.upper], axis=2).reshape(len(part), -1)
    return sorted(np.column_stack([corners, part.count]).tolist())


def assert_same(a, b):
    """Identical to the last bit, leaves in the same order."""
    assert a.n_samples == b.n_samples
    for field in ("lower", "upper", "count", "mass"):
        np.testing.assert_array_equal(getattr(a.partition(), field), getattr(b.partition(), field))


def midpoints(cells, p):
    """The centres of a regular grid on the unit cube."""
    along = (np.arange(cells) + 0.5) / cells
    return np.stack(np.meshgrid(*[along] * p, indexing="ij"), axis=-1).reshape(-1, p)


def need(program):
    if not shutil.which(program, path=f"{os.environ['PATH']}:/usr/sbin:{ROOT}/.tools/bin"):
        (pytest.fail if os.environ.get("CI") else pytest.skip)(f"{program} is not installed")


def until(condition, seconds=180):
    """The first true value of a condition. The limit only keeps a failure from hanging."""
    deadline = time.monotonic() + seconds
    while not (value := condition()):
        assert time.monotonic() < deadline, "the condition never held"
        time.sleep(0.02)
    return value


def store_rows(path, n, p, chunk_rows=100_000):
    x = clusters(np.random.default_rng(0), n, p).astype(np.float32)
    zarr.create_array(path, data=x, chunks=(chunk_rows, p), compressors=None, overwrite=True)
    return x


@contextmanager
def started(*arguments, **options):
    """A dopt command in a process of its own, which ends with the block, as do its children.

    Its messages go to the test's own stream, since a pipe that nobody reads would fill and stop it.
    """
    command = [sys.executable, "-m", "dopt", *map(str, arguments)]
    with psutil.Popen(command, text=True, **options) as process:
        try:
            yield process
        finally:
            kill_all(process)


def kill_all(process):
    with suppress(psutil.NoSuchProcess):
        process.suspend()  # so that it starts no child meanwhile
        for member in [process, *process.children(recursive=True)]:
            with suppress(psutil.NoSuchProcess):
                member.kill()


def is_alive(process):
    try:
        return process.is_running() and process.status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return False


_KILLED_AFTER = """
import os, signal, sys
from dopt.cli.main import main
from dopt.cluster.folders import Checkpoints

phase, count = sys.argv.pop(1), int(sys.argv.pop(1))
remember = Checkpoints.remember

def remember_and_die(self, name, work):
    result = remember(self, name, work)
    if len(list(self.path.glob(f"*-{phase}.done"))) >= count:
        os.killpg(0, signal.SIGKILL)
    return result

Checkpoints.remember = remember_and_die
main()
"""


def kill_after(phase, count, *arguments):
    """Run a dopt command, and kill it and its children as soon as it has so many checkpoints of a phase."""
    command = [sys.executable, "-c", _KILLED_AFTER, phase, str(count), *arguments]
    assert subprocess.run(command, start_new_session=True).returncode == -signal.SIGKILL


def checkpoints_of(phase, folder="."):
    """Unlike a glob, this passes over the folders that a running driver removes."""
    return [name for _, _, names in os.walk(folder) for name in names if name.endswith(f"-{phase}.done")]


def status_of(folder):
    path = Path(folder, "status.json")
    return json.loads(path.read_text()) if path.exists() else {}


def listening(process):
    """The hosts that a process and its children listen at."""
    hosts = set()
    with suppress(psutil.NoSuchProcess):
        for member in [process, *process.children(recursive=True)]:
            with suppress(psutil.NoSuchProcess):
                hosts |= {port.laddr.ip for port in member.net_connections() if port.status == "LISTEN"}
    return hosts


def shape(name, rng, n):
    """Two columns whose dependence no short lookahead sees."""
    t, noise = rng.uniform(-1, 1, n), rng.normal(0, 0.05, (n, 2))
    if name == "ring":
        return np.column_stack([np.cos(np.pi * t), np.sin(np.pi * t)]) + noise
    if name == "parabola":
        return np.column_stack([t, t**2]) + noise
    k, cells = int(name.removeprefix("board-")), rng.random((3 * n, 2))
    return cells[np.floor(cells * k).sum(axis=1) % 2 == 0][:n]


def correlated(rng, n, p=2):
    return rng.multivariate_normal(np.zeros(p), 0.8 + 0.2 * np.eye(p), n)


def covered(density, fresh):
    """The share of fresh rows in the set that should hold 90% of them."""
    return np.mean(density.pdf(fresh) >= density.level(0.9))


def significant(values, digits):
    return np.array([float(f"{value:.{digits}g}") for value in values])


NORMAL = stats.multivariate_normal(np.zeros(3), [[1, 0.95, 0.3], [0.95, 1, 0.3], [0.3, 0.3, 1]])
NORMAL_ROWS = NORMAL.rvs(8000, random_state=0)


def orders(n, seed=0):
    """A frame of every type, whose columns depend on each other. `price` has gaps mostly for one `shop`."""
    import pandas as pd

    rng = np.random.default_rng(seed)
    shop = rng.choice(3, n, p=[0.5, 0.3, 0.2])
    price = np.round(np.exp(rng.normal(1 + shop, 0.4)), 2)
    return pd.DataFrame(
        {
            "shop": np.array(["north", "south", "$web$"])[shop],
            "size": pd.Categorical.from_codes(rng.binomial(2, 0.2 + 0.3 * shop), ["S", "M", "L"], ordered=True),
            "paid": rng.random(n) < 0.9 - 0.3 * shop,
            "items": rng.poisson(1 + shop),
            "price": np.where(rng.random(n) < np.where(shop == 1, 0.5, 0.02), np.nan, price),
            "tip": np.where(rng.random(n) < 0.6, 0, rng.gamma(2, price / 20)),
            "day": pd.Timestamp("2024-01-01") + pd.to_timedelta(rng.integers(100 * shop, 366), unit="D"),
        }
    )


def as_one_block(data, **options):
    """`dopt.estimate`, with the numbers in a block whatever the trial would say."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("dopt.tasks.estimate.joint.block_pays", lambda *_: True)
        return dopt.estimate(data, **options)


def as_estimate_reads(data):
    """The types and the rows that `estimate` would fit."""
    from dopt.io.values.column_readers import FirstReading
    from dopt.preprocess.selection import select
    from dopt.support.options import EstimateOptions, FitOptions

    found = select(data, FitOptions(), whole=EstimateOptions())
    first = FirstReading(found.source, found.positions, [own.type for own in found.chosen], found.origins)
    rows = np.concatenate(list(first.batches)) + np.array(found.origins, float)
    return first.types(), rows


def invoices(n, seed=0):
    import pandas as pd

    rng = np.random.default_rng(seed)
    net, postage = rng.lognormal(4, 0.8, n).round(2), rng.choice([0, 4.95, 9.95], n)
    tax = (0.2 * net).round(2)
    columns = {"net": net, "postage": postage, "tax": tax, "total": (net + postage + tax).round(2)}
    return pd.DataFrame(columns | {"shop": rng.choice(["north", "south"], n)})


def rules_of(table, **options):
    return [str(rule) for rule in dopt.estimate(table, effort="quick", **options).rules]


def months_of_sales(folder):
    """A reference, and six months that are also written as files. In April one shop's prices are in cents."""
    import pandas as pd

    rng = np.random.default_rng(0)

    def sales(start, days, first, rows):
        at = pd.Timestamp(start) + pd.to_timedelta(np.sort(rng.integers(0, days * 86400, rows)), "s")
        table = {"number": first + np.arange(rows), "at": at, "month": at.month}
        return pd.DataFrame(table).assign(
            shop=rng.choice(["north", "south", "web"], rows), price=rng.lognormal(3, 0.5, rows).round(2)
        )

    starts = pd.date_range("2024-01-01", periods=6, freq="MS")
    months = {f"{day:%Y-%m}": sales(day, day.days_in_month, 9000 + 800 * k, 800) for k, day in enumerate(starts)}
    april = months["2024-04"]
    april["price"] = april["price"].mask(april["shop"] == "web", (100 * april["price"]).round())
    folder.mkdir(exist_ok=True)
    for name, table in months.items():
        table.to_csv(folder / f"{name}.csv", index=False)
    return sales("2023-01-01", 365, 5000, 4000), months


def ripples(n, seed=0):
    """A frame whose `y` has detail that a few thousand rows do not show, with the true mean of that."""
    import pandas as pd

    rng = np.random.default_rng(seed)
    a, b = rng.random((2, n))
    kind = rng.integers(3, size=n)
    mean = np.sin(20 * a) * np.sin(17 * b) + 0.5 * kind
    return pd.DataFrame({"kind": np.array(list("uvw"))[kind], "a": a, "b": b, "y": rng.normal(mean)}), mean
