"""Commands that integrate a saved model: over a box, over columns, or above a height."""

import logging
from pathlib import Path

import click

import dopt
from dopt.cli import flags
from dopt.errors import OptionError

log = logging.getLogger("dopt")

_model = click.argument("model", type=flags.PATH)


@click.command()
@_model
@click.option("--box", required=True, metavar="LOW:HIGH,…|A=LOW:HIGH,…", help="A range for each column, or for some.")
def probability(model: Path, box: str) -> None:
    """Give the mass of a box. An end that is left out is open."""
    ranges = flags.per_column(lambda text: tuple(flags.interval(text)))(box)
    if isinstance(ranges, dict):
        ranges = [{name: pair[end] for name, pair in ranges.items()} for end in (0, 1)]
    elif isinstance(ranges, list):
        ranges = zip(*ranges, strict=True)
    click.echo(dopt.load(model).probability(*ranges))


@click.command()
@_model
@click.argument("masses", metavar="MASS…", nargs=-1, required=True, type=float)
def level(model: Path, masses: tuple[float, ...]) -> None:
    """Give the height above which the density holds each MASS."""
    for height in dopt.load(model).level(masses):
        click.echo(height)


@click.command()
@_model
@click.option("--columns", required=True, metavar="A,B", help="The columns to keep.")
@flags.output("The model to write.")
@flags.force
def marginal(model: Path, columns: str, output: Path, force: bool) -> None:
    """Save the density of some columns of MODEL."""
    _save(dopt.load(model).marginal(flags.split_list(columns)), output, force)


@click.command()
@_model
@click.option("--given", required=True, metavar="A=VALUE,…", help="The columns to fix, and their values.")
@flags.output("The model to write.")
@flags.force
def conditional(model: Path, given: str, output: Path, force: bool) -> None:
    """Save the density of the other columns of MODEL, given the values of some."""
    values = flags.per_column(flags.number)(given)
    if not isinstance(values, dict):
        raise OptionError(f"Write --given as NAME=VALUE pairs, such as age=40,income=3.5, not {given!r}.")
    _save(dopt.load(model).conditional(values), output, force)


def _save(density: "dopt.Density", output: Path, force: bool) -> None:
    density.save(output, force=force)
    log.info("Wrote %s.", output)
