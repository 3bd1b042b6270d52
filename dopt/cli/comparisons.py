"""Commands that compare two tables, batches with a reference, or the parts of one table."""

import json
import logging
import textwrap
from typing import Any, TypeVar

import click

import dopt
from dopt.cli import flags
from dopt.cluster.connection import connect
from dopt.comparison.drift.gate import BatchGate, Gate, exit_status
from dopt.io.filesystems.outputs import Place
from dopt.io.options import ReadOptions
from dopt.plotting.pages import check_page
from dopt.support.options import ChangesOptions, CompareOptions, MonitorOptions

log = logging.getLogger("dopt")

G = TypeVar("G", bound=Gate)

_page = flags.output("An HTML report to write.", required=False)


def _gated(command: Any) -> Any:
    described = {key: field.description for key, field in Gate.model_fields.items()}
    command = click.option("--fail-on-schema", is_flag=True, help=described["fail_on_schema"])(command)
    command = click.option("--fail-above", type=float, metavar="SIZE", help=described["fail_above"])(command)
    return click.option("--fail-below", type=float, metavar="P", help=described["fail_below"])(command)


def _checked(given: dict[str, Any], output: Place | None, force: bool, kind: type[G]) -> tuple[CompareOptions, G]:
    options = flags.read_options(CompareOptions, given)
    gate = kind.check({key: given[key] for key in kind.model_fields})
    gate.check_reach(options.permutations, "--permutations")
    if output is not None:
        check_page(output, force)
    return options, gate


def _open_reference(path: str, given: dict[str, Any]) -> Any:
    from dopt.comparison.drift.reference import read_reference

    return read_reference(path, **flags.read_options(ReadOptions, given).stated())


@click.command()
@click.argument("a")
@click.argument("b")
@_page
@flags.as_json
@_gated
@flags.declared(CompareOptions)
@flags.declared(ReadOptions)
@flags.cluster
@flags.force
def compare(a: str, b: str, output: Place | None, as_json: bool, force: bool, **given: Any) -> int:
    """Say whether the tables A and B differ, and where. A may be a model.

    The exit status is 3 if the gate that the --fail flags set is failed.
    """
    cluster = flags.read_cluster(given)
    options, gate = _checked(given, output, force, Gate)
    tables = _open_reference(a, given), flags.open_table([b], given)
    with connect(cluster) as client:
        comparison = dopt.compare(*tables, client=client, **dict(options))
    click.echo(json.dumps(comparison.describe(), indent=2) if as_json else flags.printable(str(comparison)))
    words = gate.in_words([("", comparison)])
    if output is not None:
        from dopt.runs.comparison_page import write_comparison

        write_comparison(output, comparison, gate=words)
        log.info("Wrote %s.", output)
    return exit_status(words)


@click.command()
@click.argument("reference")
@click.argument("batches", metavar="BATCH...", nargs=-1, required=True)
@_page
@flags.as_json
@_gated
@click.option("--fail-unusual", is_flag=True, help=BatchGate.model_fields["fail_unusual"].description)
@click.option("--judge", metavar="NAME", help=BatchGate.model_fields["judge"].description)
@flags.declared(MonitorOptions)
@flags.declared(CompareOptions)
@flags.declared(ReadOptions)
@flags.cluster
@flags.force
def monitor(
    reference: str, batches: tuple[str, ...], output: Place | None, as_json: bool, force: bool, **given: Any
) -> int:
    """Compare each BATCH, or each file of a folder, with the table or the model REFERENCE.

    The exit status is 3 if any batch fails the gate that the --fail flags set.
    """
    from dopt.comparison.drift import monitoring
    from dopt.comparison.drift.batches import files_to_read

    cluster = flags.read_cluster(given)
    options, gate = _checked(given, output, force, BatchGate)
    how = flags.read_options(MonitorOptions, given)
    first = _open_reference(reference, given)
    files = files_to_read(batches, flags.read_options(ReadOptions, given).stated())
    with connect(cluster) as client:
        found = dopt.monitor(first, files, client=client, **dict(options) | dict(how))
    gate.check_batches([name for name, _ in found])
    click.echo(monitoring.as_json(found, gate) if as_json else flags.printable(monitoring.as_text(found)))
    if output is not None:
        from dopt.runs.monitor_page import write_monitor

        write_monitor(output, found, gate)
        log.info("Wrote %s.", output)
    return exit_status(gate.in_words(found))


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

    cluster = flags.read_cluster(given)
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
