"""Commands that make a model, or prepare its data."""

import logging
from typing import Any

import click

import dopt
from dopt.cli import flags
from dopt.cluster.connection import connect
from dopt.errors import OptionError
from dopt.io.filesystems.outputs import Place, check_output
from dopt.io.options import ReadOptions
from dopt.plotting.pages import check_page
from dopt.support.options import NOT_FOR_ESTIMATE, BoostOptions, EstimateOptions, FitOptions, SmoothOptions

log = logging.getLogger("dopt")


@click.command()
@flags.data
@flags.output("The model to write.")
@click.option("--report", type=flags.PLACE, help="An HTML page to write, with the check of a quick trial model.")
@flags.declared(EstimateOptions, "rules")
@flags.rules
@flags.declared(FitOptions, *NOT_FOR_ESTIMATE, missing="keep")
@flags.declared(ReadOptions)
@flags.cluster
@flags.force
def estimate(data: tuple[str, ...], output: Place, report: Place | None, force: bool, **given: Any) -> None:
    """Make the most accurate density of the table DATA."""
    from dopt.tasks.estimate.numeric import for_estimating

    options = for_estimating(flags.read_options(FitOptions, given))
    estimating = flags.read_estimating(given)
    if report is not None:
        check_page(report, force)
    density, source = _fit(data, output, force, given, options, estimate=estimating)
    if report is None:
        return
    from dopt.checking.check import write_check
    from dopt.checking.rehearsal import rehearse

    if check := rehearse(density, source, estimating, options):
        write_check(report, check, is_trial=True)
        click.echo(flags.printable(str(check)))
        log.info("Wrote %s.", report)


@click.command()
@flags.data
@flags.output("The model to write.")
@flags.declared(FitOptions)
@click.option("--smooth", "smoothed", is_flag=True, help="Smooth the result, with the options below.")
@flags.declared(SmoothOptions, "max_memory")
@click.option("--boost", "boosted", is_flag=True, help="Fit many small trees, with the options below.")
@flags.declared(BoostOptions)
@flags.declared(ReadOptions)
@flags.cluster
@flags.force
def fit(data: tuple[str, ...], output: Place, smoothed: bool, boosted: bool, force: bool, **given: Any) -> None:
    """Fit one tree to the table DATA, or boost many."""
    options = flags.read_options(FitOptions, given)
    smoothing = flags.read_options(SmoothOptions, given)
    _check_belongs(smoothing.model_fields_set - {"max_memory"}, "--smooth", smoothed)
    boosting = flags.read_options(BoostOptions, given)
    _check_belongs(boosting.model_fields_set, "--boost", boosted)
    if smoothed and boosted:
        raise OptionError("A boosted density cannot be smoothed: choose --smooth or --boost.")
    _fit(
        data, output, force, given, options, smooth=smoothing if smoothed else None, boost=boosting if boosted else None
    )


def _check_belongs(keys: set[str], flag: str, has_flag: bool) -> None:
    if keys and not has_flag:
        raise OptionError(f"--{min(keys).replace('_', '-')} belongs to {flag}.")


def _fit(
    data: tuple[str, ...], output: Place, force: bool, given: dict[str, Any], options: FitOptions, **sections: Any
) -> tuple["dopt.Density", Any]:
    from dopt.densities.storage import MODEL
    from dopt.runs.data_section import DataOptions
    from dopt.runs.single_fit import Fit, fit_model

    cluster = flags.read_cluster(given)
    table = DataOptions.check({"path": data} | flags.read_options(ReadOptions, given).stated())
    check_output(output, MODEL, force)
    density, source = fit_model(Fit(table, options, **sections), cluster, output, force)
    _announce(density, output)
    return density, source


@click.command()
@flags.model
@flags.output("The model to write.")
@flags.declared(SmoothOptions)
@click.option("--data", metavar="DATA", help="The table that MODEL was fitted to, for --penalty cv.")
@flags.declared(ReadOptions)
@flags.cluster
@flags.force
def smooth(model: Place, output: Place, data: str | None, force: bool, **given: Any) -> None:
    """Turn the steps of MODEL into a continuous density."""
    from dopt.densities.storage import MODEL

    cluster = flags.read_cluster(given)
    options = flags.read_options(SmoothOptions, given)
    check_output(output, MODEL, force)
    _check_belongs(flags.read_options(ReadOptions, given).model_fields_set, "--data", data is not None)
    density = flags.load_density(model)
    source = None if data is None else flags.open_table([data], given)
    with connect(cluster) as client:
        density = dopt.smooth(density, data=source, client=client, **dict(options))
    density.save(output, force=force)
    _announce(density, output)


def _announce(density: "dopt.Density", output: Place) -> None:
    from dopt.plotting.overview import parts_in_words

    parts = parts_in_words(density.describe())
    log.info("Wrote %s: %s rows%s.", output, f"{density.n_samples:,}", parts and f" in {parts}")


@click.command("import")
@flags.data
@click.argument("store", type=flags.PLACE)
@click.option("--columns", metavar="A,B", help="The columns to keep. By default all but those of free text.")
@flags.declared(EstimateOptions, "effort", "target", "rules", "min_count")
@flags.declared(ReadOptions)
@flags.cluster
@flags.force
def import_table(data: tuple[str, ...], store: Place, columns: str | None, force: bool, **given: Any) -> None:
    """Stream the table DATA into the zarr array STORE, which workers can read in parallel."""
    from dopt.preprocess.importing import import_source

    flags.check_apart(store, data)
    types = flags.read_options(EstimateOptions, given).types
    source = flags.open_table(data, given)
    names = None if columns is None else flags.split_list(columns)
    with connect(flags.read_cluster(given)) as client:
        rows, width = import_source(source, names, types, store, force, client)
    log.info("Wrote %s: %s rows of %s column(s).", store, f"{rows:,}", width)
