"""Commands that answer a question about each row of a table."""

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from copy import copy
from functools import partial
from typing import TYPE_CHECKING, Any

import click

from dopt.cli import flags
from dopt.cli.emitting import announce, emit, is_text
from dopt.cluster.connection import connect
from dopt.errors import OptionError
from dopt.io.filesystems.outputs import Place, writing
from dopt.io.options import ReadOptions
from dopt.support import progress
from dopt.support.options import as_probabilities, whole_number

if TYPE_CHECKING:
    from dopt.io.source import Source
    from dopt.results.batch_fills import Fills
    from dopt.results.density import Density


def _about_rows(*extra_flags: Callable[[Any], Any]) -> Callable[[Callable[..., None]], click.Command]:
    """A command that takes MODEL and DATA, with some flags of its own."""

    def decorate(command: Callable[..., None]) -> click.Command:
        shared = flags.table_output, flags.declared(ReadOptions), flags.cluster, flags.force
        for add in reversed([flags.model, flags.data, *extra_flags, *shared]):
            command = add(command)
        return click.command()(command)

    return decorate


@contextmanager
def _opened(
    density: "Density", data: tuple[str, ...], output: Place | None, given: dict[str, Any]
) -> Iterator[tuple["Source", Any]]:
    """The table, and the client if there is a cluster."""
    flags.check_apart(output, data)
    source = flags.open_table(data, given).with_keys(density.columns)
    with connect(flags.read_cluster(given)) as client:
        yield source, client


@_about_rows()
def score(model: Place, data: tuple[str, ...], output: Place | None, force: bool, **given: Any) -> None:
    """Give the log density of each row of DATA, in row order."""
    from dopt.io.write.export import Columns
    from dopt.results.batch_scores import stream_scores

    density = flags.load_density(model)
    with _opened(density, data, output, given) as (source, client):
        scores = partial(stream_scores, density, source, client)
        emit("score", None, output, Columns.plain(["log_density"]), scores, force)


@_about_rows(
    click.option("--column", metavar="COLUMN", help="The column to predict. By default the model's target."),
    click.option("--quantiles", metavar="Q,…", help="By default 0.05,0.5,0.95, or for a category its probabilities."),
)
def predict(
    model: Place,
    data: tuple[str, ...],
    column: str | None,
    quantiles: str | None,
    output: Place | None,
    force: bool,
    **given: Any,
) -> None:
    """Predict one column of each row of DATA from its other cells, in row order."""
    from dopt.results.batch_answers import predictions

    wanted = None if quantiles is None else list(as_probabilities("--quantiles", flags.split_list(quantiles) or [""]))
    if wanted and len(set(wanted)) < len(wanted):
        raise OptionError(f"A quantile is named twice in {quantiles!r}.")
    density = flags.load_density(model)
    if (column := density.info.get("target") if column is None else column) is None:
        raise OptionError("Say which column to predict, with --column.")
    with _opened(density, data, output, given) as (source, client):
        emit("predict", None, output, *predictions(density, column, wanted, source, client, is_text(output)), force)


@_about_rows(click.option("--seed", type=int, help="Fill each row with a joint draw, in place of medians."))
def impute(
    model: Place, data: tuple[str, ...], seed: int | None, output: Place | None, force: bool, **given: Any
) -> None:
    """Write DATA with its missing values filled, in row order.

    The other cells stay as they were. A .npy or .zarr gets the model's columns alone.
    """
    from dopt.results.batch_fills import Fills

    seed = None if seed is None else whole_number("--seed", seed)
    density = flags.load_density(model)
    with _opened(density, data, output, given) as (source, client):
        source = source.with_empty_rows()
        imputed = Fills(density, seed, source, client)
        if output is None or is_text(output) or output.suffix.lower() in (".parquet", ".xlsx"):
            _emit_whole(source, imputed, output, force)
        else:
            emit("impute", None, output, imputed.columns, imputed.numbers, force)


def _emit_whole(source: "Source", imputed: "Fills", output: Place | None, force: bool) -> None:
    from dopt.io.table import counted
    from dopt.io.write.copy_files import TextCopier, text_header, write_parquet
    from dopt.io.write.export import encoded, table_kind, write_lines
    from dopt.io.write.workbook import with_values, write_workbook

    batches = imputed.copies(is_text(output), partial(encoded, TextCopier(source) if is_text(output) else copy))
    header = text_header(source)
    with progress.phase("impute", None) as phase:
        contents = (batch.content for batch in counted(batches, phase))
        if output is None:
            write_lines(sys.stdout.buffer, header, contents)
            sys.stdout.flush()
            return
        with writing(output, table_kind(output, source.names, header), force) as new, new.open("wb") as file:
            if is_text(output):
                write_lines(file, header, contents)
            elif output.suffix.lower() == ".parquet":
                write_parquet(file, source, contents)
            else:
                pairs = zip(imputed.positions, imputed.columns.types, strict=True)
                labels = [j for j, own in pairs if own.is_category and own.storage == "string"]
                tables = (with_values(own, labels) if source.is_text else own for own in contents)
                write_workbook(file, source.names, tables)
    announce(output, phase)


@_about_rows(click.option("--top", metavar="N", help="Only the N highest scores, in that order. By default all rows."))
def outliers(
    model: Place, data: tuple[str, ...], top: str | None, output: Place | None, force: bool, **given: Any
) -> None:
    """Give each row of DATA its number from 0, its outlier score, and the cells that explain a high one."""
    from dopt.results import batch_answers

    most = None if top is None else whole_number("--top", flags.number(top), 1)
    density = flags.load_density(model)
    with _opened(density, data, output, given) as (source, client):
        emit("outliers", None, output, *batch_answers.outliers(density, most, source, client), force)
