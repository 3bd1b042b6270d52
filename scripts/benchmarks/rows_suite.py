"""What `estimate` gains from more rows and from a second worker, and the driver's share of each command's work.

`--tables` chooses among its parts: joint, target, workers and driver.
"""

import argparse
import sys
import tempfile
from collections.abc import Callable
from contextlib import chdir
from functools import cache, partial
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import zarr
from distributed import Client
from forest_plots import TYPES, plots
from measure import print_table, seconds, selected
from pyarrow import csv
from scale_suite import with_driver_share, workers

import dopt
from dopt.cli.main import execute

CHUNK = 250_000
SCORED = plots(200_000, 0, is_scored=True)
FRESH = pd.DataFrame(SCORED.columns)
NAMED = {f"x{j}": name for j, name in enumerate(FRESH)}  # an array's columns have no names of their own
LABELS = {own: TYPES[name] for own, name in NAMED.items() if name in TYPES}
TEXT_ROWS = 2_000_000
COMMANDS = (
    "fit rows.csv --columns east,north,height,rain -o fit.zarr",
    "import rows.csv rows.zarr",
    "score model.zarr rows.csv -o score.csv",
    "predict model.zarr rows.csv --column price -o predict.csv",
    "impute model.zarr rows.csv -o impute.csv",
    "outliers model.zarr rows.csv -o outliers.csv",
    f"synthesize model.zarr -n {TEXT_ROWS} --parts -o synthesize.csv",
)


def stored(n: int) -> str:
    path = f"{n}.zarr"
    if not Path(path).exists():
        store = zarr.create_array(path, shape=(n, len(NAMED)), chunks=(CHUNK, len(NAMED)), dtype="f4")
        for k, start in enumerate(range(0, n, CHUNK), 1):
            store[start : start + CHUNK] = np.column_stack(list(plots(min(CHUNK, n - start), k).columns.values()))
    return path


def joint_loss(model: dopt.Density) -> float:
    return float(np.mean(sum(SCORED.logs.values()) - model.logpdf(FRESH.set_axis(list(NAMED), axis=1))))


def target_loss(model: dopt.Density) -> float:
    """The price is drawn last, so its law is that given all the others."""
    fresh = FRESH.set_axis(list(NAMED), axis=1)
    return float(np.mean(SCORED.logs["price"] - model.predict("x11", fresh).logpdf(fresh["x11"])))


def by_rows(name: str, most_rows: int, loss_of: Callable[[dopt.Density], float], **options: str) -> None:
    lines = []
    last_loss = last_seconds = None
    with workers(2) as client:
        dopt.estimate(stored(5000), types=LABELS, client=client, **options)  # so that no kernel is left to compile
        for n in (10**power for power in range(5, len(str(most_rows)))):
            estimate = partial(dopt.estimate, stored(n), types=LABELS, client=client, **options)
            model, spent, share = with_driver_share(client, estimate)
            loss = loss_of(model)
            steps = (loss / last_loss, spent / last_seconds) if last_loss and last_seconds else ("", "")
            lines.append([f"{n:.0e}".replace("+0", ""), f"{loss:.4f}", steps[0], spent, steps[1], f"{share:.0%}"])
            last_loss, last_seconds = loss, spent
            print(lines[-1], file=sys.stderr)
    print_table(name, ["Rows", "Loss", "Over the last", "Seconds", "Over the last", "Driver's CPU / workers'"], lines)


def command(client: Client, line: str) -> None:
    if execute([*line.split(), "--force", "--scheduler", client.scheduler.address]):
        raise SystemExit(f"dopt {line} failed")


def control(client: Client) -> None:
    """Equal tasks that share nothing, with work of the same kind."""

    def score(_: int) -> None:
        dopt.load(path).logpdf(rows)

    path, rows = Path("model.zarr").absolute(), FRESH[:30_000]
    client.gather(client.map(score, range(16), pure=False))


def by_workers() -> None:
    calls: dict[str, Callable[[Client], object]] = {
        "A control with no serial part": control,
        "`estimate`, 1e6 rows": lambda client: dopt.estimate(stored(10**6), types=LABELS, client=client),
        "`score`, 2e6 rows of CSV": lambda client: command(client, COMMANDS[2]),
    }
    write_text()
    stored(10**6)
    times = []
    for count in 1, 2:
        with workers(count) as client:
            dopt.estimate(stored(5000), types=LABELS, client=client)
            times.append([seconds(partial(call, client)) for call in calls.values()])
    gains = np.divide(*times).tolist()
    lines = [[*own, f"{own[-1] / gains[0]:.0%}"] for own in zip(calls, *times, gains, strict=True)]
    print_table("rows-workers", ["Work", "One worker, s", "Two, s", "Gain", "Of the control's"], lines)


@cache
def write_text() -> None:
    """One rain in twenty is missing."""
    table = pd.DataFrame(plots(TEXT_ROWS, 1).columns)
    table.loc[::20, "rain"] = None
    csv.write_csv(pa.table(table.astype({name: "f4" for name in table.select_dtypes(float)})), "rows.csv")
    dopt.estimate(FRESH[:20_000], types=TYPES, effort="quick").save("model.zarr")


def by_commands() -> None:
    write_text()
    with workers(2) as client:
        found = [with_driver_share(client, partial(command, client, line))[1:] for line in COMMANDS]
    lines = [
        [f"`{line.split()[0]}`", spent, f"{share:.0%}"] for line, (spent, share) in zip(COMMANDS, found, strict=True)
    ]
    print_table("rows-driver", ["Command", "Seconds", "Driver's CPU / workers'"], lines)


def main(chosen: argparse.Namespace) -> None:
    with tempfile.TemporaryDirectory() as folder, chdir(folder):
        parts = {
            "joint": partial(by_rows, "rows-joint", chosen.most_rows, joint_loss),
            "target": partial(by_rows, "rows-target", chosen.most_rows, target_loss, target="x11"),
            "workers": by_workers,
            "driver": by_commands,
        }
        for name in selected(parts, chosen.tables):
            parts[name]()
