"""Commands that compare two tables, or the parts of one."""

import json
import logging
import textwrap
from typing import Any

import click

import dopt
from dopt.cli import flags
from dopt.cluster.connection import connect
from dopt.cluster.options import ClusterOptions
from dopt.errors import OptionError
from dopt.io.filesystems.outputs import Place, check_output
from dopt.io.options import ReadOptions
from dopt.plotting.pages import PAGE
from dopt.support.options import ChangesOptions, CompareOptions

log = logging.getLogger("dopt")

_DIFFERENT = 3  # the exit status of --fail-below


@click.command()
@click.argument("a")
@click.argument("b")
@flags.output("An HTML report to write.", required=False)
@flags.as_json
@click.option("--fail-below", type=float, metavar="P", help="Exit with status 3 if the p-value is below this.")
@flags.declared(CompareOptions)
@flags.declared(ReadOptions)
@flags.cluster
@flags.force
def compare(
    a: str, b: str, output: Place | None, as_json: bool, fail_below: float | None, force: bool, **given: Any
) -> int:
    """Say whether the tables A and B differ, and where."""
    cluster = flags.read_cluster(given) or ClusterOptions()
    options = flags.read_options(CompareOptions, given)
    if fail_below is not None:
        _check_level(fail_below, options.permutations)
    if output is not None:
        if output.suffix.lower() not in (".html", ".htm"):
            raise OptionError(f"The report is a web page, so its name must end in .html, unlike {output}.")
        check_output(output, PAGE, force)
    tables = [flags.open_table([path], given) for path in (a, b)]
    with connect(cluster) as client:
        comparison = dopt.compare(*tables, client=client, **dict(options))
    click.echo(json.dumps(comparison.describe(), indent=2) if as_json else flags.printable(str(comparison)))
    if output is not None:
        from dopt.runs.comparison_page import write_comparison

        write_comparison(output, comparison)
        log.info("Wrote %s.", output)
    is_below = fail_below is not None and comparison.p_value is not None and comparison.p_value < fail_below
    return _DIFFERENT if is_below else 0


def _check_level(level: float, permutations: int) -> None:
    if not 0 < level < 1:
        raise OptionError(f"--fail-below must be between 0 and 1, not {level:g}.")
    if level * (permutations + 1) <= 1:
        raise OptionError(
            f"With {permutations:,} permutations the p-value may never get below {level:g}. "
            f"Pass --permutations {round(2 / level) - 1}."
        )


@click.command()
@flags.data
@flags.as_json
@flags.declared(ChangesOptions)
@flags.declared(ReadOptions)
@flags.cluster
def changes(data: tuple[str, ...], as_json: bool, **given: Any) -> None:
    """Find the rows at which the table DATA changes."""
    from dopt.comparison.result.columns import value_in_words
    from dopt.comparison.result.comparison import as_json_value

    cluster = flags.read_cluster(given) or ClusterOptions()
    options = flags.read_options(ChangesOptions, given)
    source = flags.open_table(data, given)
    with connect(cluster) as client:
        detected = dopt.changes(source, client=client, **dict(options))
    if as_json:
        facts = [{"at": as_json_value(change.at), "comparison": change.comparison.describe()} for change in detected]
        click.echo(json.dumps(facts, indent=2))
        return
    for change in detected:
        place = f"{options.by} {value_in_words(change.at)}" if options.by else f"row {change.at:,}, counted from 0"
        words = textwrap.indent(str(change.comparison), "  ")
        click.echo(
            flags.printable(f"A change at {place}. The rows before it are a, and those from it on are b.\n{words}")
        )
    if not detected:
        click.echo("No change was found.")
