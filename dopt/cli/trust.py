"""Commands that ask whether a model, or a table, can be trusted."""

import json
import logging
from pathlib import PurePath
from typing import Any

import click

from dopt.cli import flags
from dopt.cluster.connection import connect
from dopt.io.filesystems.outputs import Place, check_output
from dopt.io.options import ReadOptions
from dopt.plotting.pages import check_page
from dopt.support.options import NOT_FOR_ESTIMATE, EstimateOptions, FitOptions

log = logging.getLogger("dopt")


@click.command()
@flags.model
@flags.data
@click.option("--fitted", metavar="DATA", multiple=True, help="The rows that MODEL was fitted to, to measure privacy.")
@flags.output("An HTML page to write.", required=False)
@flags.as_json
@flags.declared(ReadOptions)
@flags.cluster
@flags.force
def check(
    model: Place,
    data: tuple[str, ...],
    fitted: tuple[str, ...],
    output: Place | None,
    as_json: bool,
    force: bool,
    **given: Any,
) -> None:
    """Say whether MODEL can be trusted, from rows of DATA that it has not seen."""
    if output is not None:
        check_page(output, force)
    density = flags.load_density(model)
    seen = flags.open_table(fitted, given) if fitted else None
    with connect(flags.read_cluster(given)) as client:
        found = density.check(flags.open_table(data, given), fitted=seen, client=client)
    click.echo(json.dumps(found.describe(), indent=2) if as_json else flags.printable(str(found)))
    if output is not None:
        found.save(output)
        log.info("Wrote %s.", output)


@click.command()
@flags.data
@flags.output("A .csv, .xlsx or .html page to write. By default CSV on standard output.", required=False)
@click.option("--top", metavar="N", default="100", help="How many rows to list.  [default: 100]")
@click.option("--key", metavar="COLUMN", help="A column that tells which row is which. It is shown, and not modelled.")
@flags.rules
@flags.declared(EstimateOptions, "rules", "target")
@flags.declared(FitOptions, *NOT_FOR_ESTIMATE, missing="keep")
@flags.declared(ReadOptions)
@flags.cluster
@flags.force
def audit(data: tuple[str, ...], output: Place | None, top: str, key: str | None, force: bool, **given: Any) -> None:
    """List the cells of DATA that are most likely to be errors."""
    from dopt.checking.audit.api import audit_table
    from dopt.checking.audit.output import as_csv, kind_of, write_audit
    from dopt.tasks.estimate.numeric import for_estimating

    flags.check_apart(output, data)
    if output is not None:
        check_output(output, kind_of(output), force)
    estimating, options = flags.read_estimating(given), for_estimating(flags.read_options(FitOptions, given))
    source = flags.open_table(data, given)
    with connect(flags.read_cluster(given)) as client:
        found = audit_table(source, estimating, options, flags.number(top), key, client)
    if output is None:
        click.echo(flags.printable(as_csv(found)), nl=False)
        return
    write_audit(output, found, f"Cells to check in {PurePath(data[0]).name}", force)
    log.info("%s Wrote %s.", found.summary, output)
