"""Commands that ask a saved model something."""

import json
import logging
import sys
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

import click

import dopt
from dopt import progress
from dopt.cli import flags
from dopt.cluster.connection import connect
from dopt.cluster.options import ClusterOptions
from dopt.data.options import ReadOptions
from dopt.errors import OptionError, in_words
from dopt.options import whole_number
from dopt.outputs import Kind, check_output, writing

log = logging.getLogger("dopt")

_SAMPLE_BATCH = 1 << 20
_MAKER = "dopt plot"  # in a picture's metadata, so that we know an earlier one
_MAKER_KEYS = {".png": "Software", ".svg": "Creator", ".pdf": "Creator"}

_model = click.argument("model", type=flags.PATH)
_table_output = flags.output("A .csv, .npy or .zarr to write. By default CSV on standard output.", required=False)


@click.command()
@_model
@click.option("--json", "as_json", is_flag=True, help="Print JSON.")
def show(model: Path, as_json: bool) -> None:
    """Describe MODEL."""
    facts = dopt.load(model).describe()
    if as_json:
        click.echo(json.dumps(facts, indent=2))
        return
    for key, value in facts.items():
        if value is not None:
            click.echo(f"{key:<{max(map(len, facts))}}  {in_words(value)}")


@click.command()
@_model
@flags.data
@_table_output
@flags.declared(ReadOptions)
@flags.cluster
@flags.force
def score(model: Path, data: tuple[str, ...], output: Path | None, force: bool, **given: Any) -> None:
    """Give the log density of each row of DATA, in row order."""
    from dopt.phases.score import stream_scores

    flags.check_apart(output, data)
    density = dopt.load(model)
    source = flags.open_table(data, given)
    with connect(flags.read_cluster(given) or ClusterOptions()) as client:
        _emit("score", None, output, ["log_density"], stream_scores(density, source, client), force)


@click.command()
@_model
@click.option("-n", "n", default="1000", metavar="N", show_default=True, help="The rows to draw.")
@click.option("--seed", type=int, help="Draw the same rows every time.")
@_table_output
@flags.force
def sample(model: Path, n: str, seed: int | None, output: Path | None, force: bool) -> None:
    """Draw rows from MODEL."""
    from dopt.randomness import generator

    density = dopt.load(model)
    rows = whole_number("-n", flags.number(n))
    rng = generator(seed)
    batches = (density.sample(min(_SAMPLE_BATCH, rows - first), rng) for first in range(0, rows, _SAMPLE_BATCH))
    _emit("sample", rows, output, density.columns, batches, force)


def _emit(
    name: str, rows: int | None, output: Path | None, columns: Sequence[str], batches: Iterable[Any], force: bool
) -> None:
    from dopt.data.export import write_csv, write_table
    from dopt.data.table import counted

    with progress.phase(name, rows) as phase:
        if output is None:
            write_csv(sys.stdout.buffer, columns, counted(iter(batches), phase))
            sys.stdout.flush()
        else:
            write_table(output, columns, counted(iter(batches), phase), force)


@click.command()
@_model
@flags.output("The .png, .svg or .pdf to write.")
@click.option("--columns", metavar="A,B", help="The columns to draw. By default all.")
@click.option("--contours", metavar="MASSES", help="The masses that contours enclose, such as 0.5,0.9, or none.")
@flags.force
def plot(model: Path, output: Path, columns: str | None, contours: str | None, force: bool) -> None:
    """Draw MODEL: a curve, a map with its partition, or a corner plot."""
    if (suffix := output.suffix.lower()) not in _MAKER_KEYS:
        raise OptionError(f"Cannot write {output}: its name must end in .png, .svg or .pdf.")
    kind = Kind("a picture that dopt drew", lambda path: _MAKER.encode() in path.read_bytes())
    check_output(output, kind, force)
    from matplotlib import pyplot

    chosen: dict[str, Any] = {} if contours is None else {"contours": _masses(contours)}
    dopt.load(model).plot(None if columns is None else [*flags.split_list(columns)], **chosen)
    with writing(output, kind, force) as new:
        pyplot.savefig(new, dpi=150, metadata={_MAKER_KEYS[suffix]: _MAKER})
    pyplot.close()
    log.info("Wrote %s.", output)


def _masses(text: str) -> list[float]:
    try:
        return [] if flags.number(text) is None else [float(item) for item in flags.split_list(text)]
    except ValueError:
        raise OptionError(f"--contours must be numbers such as 0.5,0.9, or none, not {text!r}.") from None
