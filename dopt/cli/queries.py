"""Commands that ask a saved model something."""

import json
import logging
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import click

import dopt
from dopt.cli import flags
from dopt.cli.emitting import emit_draws, is_text
from dopt.cluster.connection import connect
from dopt.errors import OptionError, in_words
from dopt.io.filesystems.outputs import OutputKind, Place, check_output, writing
from dopt.support.options import whole_number

if TYPE_CHECKING:
    from dopt.io.write.export import Columns

log = logging.getLogger("dopt")

_MAKER = "dopt plot"  # in a picture's metadata, so that we know an earlier one
_MAKER_KEYS = {".png": "Software", ".svg": "Creator", ".pdf": "Creator"}

_rows = click.option("-n", "n", default="1000", metavar="N", show_default=True, help="The rows to draw.")
_CONDITIONS = "A=1 for a value, A=1|2 for either, A=1..5 or A=..5 for a range, and A= for a missing value."
_seed = click.option("--seed", type=int, help="Draw the same rows every time.")
_parts = click.option("--parts", is_flag=True, help="Make the output a folder of files, which the workers write.")


@click.command()
@flags.model
@flags.as_json
def show(model: Place, as_json: bool) -> None:
    """Describe MODEL."""
    facts = dopt.load(model).describe()
    if as_json:
        click.echo(json.dumps(facts, indent=2))
        return
    from dopt.models.rules.text import share_in_words

    width = max(map(len, facts))
    for key, value in facts.items():
        if key == "rules":
            for k, own in enumerate(value):
                click.echo(f"{'' if k else key:<{width}}  {share_in_words(own['share']):>5}  {in_words(own['rule'])}")
        elif value is not None:
            click.echo(f"{key:<{width}}  {in_words(value)}")


@click.command()
@flags.model
@_rows
@_seed
@flags.table_output
@_parts
@flags.cluster
@flags.force
def sample(model: Place, **chosen: Any) -> None:
    """Draw rows of numbers from MODEL."""
    from dopt.io.write.export import Columns

    density = flags.load_density(model)
    _emit_draws("sample", density.sample, Columns.plain(density.columns), **chosen)


@click.command()
@flags.model
@_rows
@_seed
@click.option("--given", metavar="A=VALUE,…", help=f"What every row must meet: {_CONDITIONS}")
@flags.table_output
@_parts
@flags.cluster
@flags.force
def synthesize(model: Place, given: str | None, **chosen: Any) -> None:
    """Draw a table like the one that MODEL was fitted to. It guarantees no privacy."""
    from dopt.queries.synthesis import real_labels_in_words
    from dopt.results.density import space_of, synthesizer_of

    density = flags.load_density(model)
    synthesizer = synthesizer_of(density, None if given is None else flags.conditions(given, density))
    columns = synthesizer.written if is_text(chosen["output"]) else synthesizer.columns
    _emit_draws("synthesize", synthesizer.rows, columns, **chosen)
    if caution := real_labels_in_words(space_of(density)):
        logging.getLogger("dopt").warning(caution)


def _emit_draws(
    name: str,
    draw: Callable[[int, Any], Any],
    columns: "Columns",
    n: str,
    seed: int | None,
    output: Place | None,
    parts: bool,
    force: bool,
    **cluster: Any,
) -> None:
    from dopt.results.batch_draws import Draws

    seed = None if seed is None else whole_number("seed", seed)
    draws = Draws(name, draw, whole_number("-n", flags.number(n)), len(columns.names), seed)
    with connect(flags.read_cluster(cluster)) as client:
        emit_draws(draws, output, columns, parts, client, force)


@click.command()
@flags.model
@flags.output("The .png, .svg or .pdf to write.")
@click.option("--columns", metavar="A,B", help="The columns to draw. By default all.")
@click.option("--contours", metavar="MASSES", help="The masses that contours enclose, such as 0.5,0.9, or none.")
@flags.force
def plot(model: Place, output: Place, columns: str | None, contours: str | None, force: bool) -> None:
    """Draw MODEL: a curve, a map with its partition, or a corner plot."""
    if (suffix := output.suffix.lower()) not in _MAKER_KEYS:
        raise OptionError(f"Cannot write {output}: its name must end in .png, .svg or .pdf.")
    kind = OutputKind("a picture that dopt drew", lambda path: _MAKER.encode() in path.read_bytes())
    check_output(output, kind, force)
    from matplotlib import pyplot

    chosen: dict[str, Any] = {} if contours is None else {"contours": _masses(contours)}
    flags.load_density(model).plot(None if columns is None else [*flags.split_list(columns)], **chosen)
    with writing(output, kind, force) as new:
        pyplot.savefig(new, dpi=150, metadata={_MAKER_KEYS[suffix]: _MAKER})
    pyplot.close()
    log.info("Wrote %s.", output)


def _masses(text: str) -> list[float]:
    try:
        return [] if flags.number(text) is None else [float(item) for item in flags.split_list(text)]
    except ValueError:
        raise OptionError(f"--contours must be numbers such as 0.5,0.9, or none, not {text!r}.") from None


@click.command()
@flags.model
@click.option("--box", required=True, metavar="LOW:HIGH,…|A=LOW:HIGH,…", help="A range for each column, or for some.")
def probability(model: Place, box: str) -> None:
    """Give the mass of a box. An end that is left out is open.

    A range may also be LOW..HIGH, as times need. A category takes a label, or several, as in A=red|blue.
    """
    density = flags.load_density(model)
    if "=" in box:
        named = flags.values("--box", box, density, _range)
        corners = [{name: ends[k] if isinstance(ends, tuple) else ends for name, ends in named.items()} for k in (0, 1)]
    else:
        ranges = flags.per_column(_range)(box)
        corners = list(zip(*ranges, strict=True)) if isinstance(ranges, list) else ranges  # type: ignore[arg-type]
    click.echo(density.probability(*corners))


def _range(text: str) -> tuple[object, ...]:
    return tuple(flags.interval(text))


@click.command()
@flags.model
@click.argument("masses", metavar="MASS…", nargs=-1, required=True, type=float)
def level(model: Place, masses: tuple[float, ...]) -> None:
    """Give the height above which the density holds each MASS."""
    for height in flags.load_density(model).level(masses):
        click.echo(height)


@click.command()
@flags.model
@click.option("--columns", required=True, metavar="A,B", help="The columns to keep.")
@flags.output("The model to write.")
@flags.force
def marginal(model: Place, columns: str, output: Place, force: bool) -> None:
    """Save the density of some columns of MODEL."""
    _save(flags.load_density(model).marginal(flags.split_list(columns)), output, force)


@click.command()
@flags.model
@click.option("--given", required=True, metavar="A=VALUE,…", help=f"The conditions: {_CONDITIONS}")
@flags.output("The model to write.")
@flags.force
def conditional(model: Place, given: str, output: Place, force: bool) -> None:
    """Save the density of the other columns of MODEL, given a condition on each of some."""
    density = flags.load_density(model)
    _save(density.conditional(flags.conditions(given, density)), output, force)


def _save(density: "dopt.Density", output: Place, force: bool) -> None:
    density.save(output, force=force)
    log.info("Wrote %s.", output)
