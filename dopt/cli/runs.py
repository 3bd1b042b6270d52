"""Commands that carry out a config, and watch it."""

import json
import logging
import shlex
from pathlib import Path
from typing import Any

import click

from dopt.cli import flags

log = logging.getLogger("dopt")

_config = click.argument("config_file", metavar="CONFIG", type=flags.PATH)
_output = flags.output("The folder for the results, in place of the config's.", required=False)
_settings = click.option(
    "--set", "settings", multiple=True, metavar="KEY=VALUE", help="Override a key, such as fit.lookahead=3."
)


@click.command()
@_config
@_output
@_settings
@click.option("--submitted-from", type=flags.PATH, hidden=True)
@flags.cluster
@flags.force
def run(
    config_file: Path,
    output: Path | None,
    settings: tuple[str, ...],
    submitted_from: Path | None,
    force: bool,
    **given: Any,
) -> None:
    """Carry out the YAML file CONFIG. After a failure or a kill, the same command resumes."""
    from dopt.experiments.config import load_config
    from dopt.runs import run as runs

    config = load_config(config_file, settings, output, flags.read_cluster(given), submitted_from)
    runs.run(config, force, config_file.name if submitted_from else None)
    log.info("Wrote %s.", config.output)


@click.command()
@_config
@_output
@_settings
@click.option("--cluster", "cluster_file", type=flags.PATH, help="A YAML file with a cluster section.")
@click.option("--dry-run", is_flag=True, help="Print the job scripts, and submit nothing.")
@flags.force
def submit(
    config_file: Path,
    output: Path | None,
    settings: tuple[str, ...],
    cluster_file: Path | None,
    dry_run: bool,
    force: bool,
) -> None:
    """Send the run of CONFIG to its batch queue, and print the job's id."""
    from dopt.experiments.config import load_config
    from dopt.runs import submit as submitting
    from dopt.runs.config import load_cluster

    config = load_config(config_file, settings, output, load_cluster(cluster_file) if cluster_file else None)
    click.echo((submitting.scripts if dry_run else submitting.submit)(config, force))
    if not dry_run:
        log.info("Submitted. Follow it with: dopt status %s", shlex.quote(str(config.output)))


@click.command()
@click.argument("folder", metavar="DIR", type=flags.PATH)
@click.option("--json", "as_json", is_flag=True, help="Print JSON.")
def status(folder: Path, as_json: bool) -> None:
    """Show the state of the run whose output is DIR, and how to reach its dashboard."""
    from dopt.runs.status import describe, read_status

    facts = read_status(folder)
    lines = [json.dumps(facts, indent=2)] if as_json else [f"{key:<14} {text}" for key, text in describe(facts).items()]
    click.echo(flags.printable("\n".join(lines)))


@click.command()
def schema() -> None:
    """Print the JSON Schema of configs, for editors."""
    from dopt.experiments import config

    click.echo(json.dumps(config.schema(), indent=2))
