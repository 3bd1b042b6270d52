"""Commands that carry out a config, and watch it."""

import json
import logging
import shlex
from pathlib import Path
from typing import Any

import click

from dopt.cli import flags
from dopt.comparison.drift.gate import exit_status

log = logging.getLogger("dopt")

_config = click.argument("config_file", metavar="CONFIG", type=flags.PATH)
_output = flags.output("The folder for the results, in place of the config's.", required=False, kind=flags.PATH)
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
) -> int:
    """Carry out the YAML file CONFIG. After a failure or a kill, the same command resumes."""
    from dopt.experiments.config import load_config
    from dopt.runs import run as runs

    config = load_config(config_file, settings, output, flags.stated_cluster(given), submitted_from)
    gate = runs.run(config, force, config_file.name if submitted_from else None)
    log.info("Wrote %s.", config.output)
    return exit_status(gate)


@click.command()
@_config
@_output
@_settings
@flags.cluster_file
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
    printed = (submitting.scripts if dry_run else submitting.submit)(config, force)
    click.echo(printed)
    if not dry_run:
        log.info("Submitted as job %s. Follow it with: dopt status %s", printed, shlex.quote(str(config.output)))


@click.command()
@click.argument("folder", metavar="DIR", type=flags.PATH)
@flags.as_json
def status(folder: Path, as_json: bool) -> None:
    """Show the state of the run whose output is DIR, and how to reach its dashboard."""
    from dopt.runs.status import describe, read_status

    facts = read_status(folder)
    lines = [json.dumps(facts, indent=2)] if as_json else [f"{key:<14} {text}" for key, text in describe(facts).items()]
    click.echo(flags.printable("\n".join(lines)))


@click.command()
@click.argument("folder", metavar="DIR", type=flags.PATH)
def cancel(folder: Path) -> None:
    """End the run whose output is DIR, with its workers' jobs. The same command as before resumes it."""
    from dopt.runs.cancel import cancel_run

    log.info("%s", cancel_run(folder))


@click.command()
@click.argument("folder", metavar="DIR", type=flags.PATH)
@click.option("--job", metavar="ID", help="Show only this job.")
@click.option("-n", "--lines", type=click.IntRange(0), default=20, show_default=True, help="Of each log. 0 gives all.")
def logs(folder: Path, job: str | None, lines: int) -> None:
    """Show how the logs of the jobs end, for the run whose output is DIR. The latest comes last."""
    from dopt.cluster.queues.logs import last_lines, log_files
    from dopt.runs.status import read_status

    read_status(folder)  # to refuse another folder
    files = [file for file in log_files(folder / "logs", job) if file.stat().st_size]
    for file in files:
        click.echo(flags.printable("\n".join([f"==> {file} <==", *last_lines(file, lines or None), ""]).expandtabs()))
    if not files:
        log.info("%s has written no log. Only jobs on a batch queue do.", f"Job {job}" if job else "This run")


@click.command()
def schema() -> None:
    """Print the JSON Schema of configs, for editors."""
    from dopt.experiments import config

    click.echo(json.dumps(config.schema(), indent=2))
