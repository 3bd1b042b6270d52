"""The comparisons: of two tables, of batches with a reference, and of the parts of one series."""

from functools import partial
from typing import Any

from dopt.cluster.folders import Folder
from dopt.cluster.runner import Runner
from dopt.comparison.changes import find_changes
from dopt.comparison.compare import compare_tables
from dopt.comparison.drift.monitoring import monitor_batches
from dopt.comparison.drift.reference import open_reference
from dopt.comparison.pairing import pair_columns
from dopt.comparison.result.comparison import Change, Comparison
from dopt.comparison.tables import load_series
from dopt.io.columns import find_column
from dopt.io.filesystems.remote import using
from dopt.io.inputs import open_source
from dopt.io.source import Source
from dopt.preprocess.selection import select
from dopt.support.options import ChangesOptions, CompareOptions, EstimateOptions, FitOptions, MonitorOptions, takes


@takes(CompareOptions)
def compare(a: Any, b: Any, *, client: Any = None, **options: Any) -> Comparison:
    """Find whether the rows of two tables come from one distribution, and if not, where they differ.

    Columns are matched by name. They may be numbers, categories or times, with missing values.

    Parameters
    ----------
    a, b : array, frame or path
        Anything that `fit` takes. They need not be of one kind or of one size. `a` may also be a `Density`, or the
        path of one.
    client
        As for `fit`.
    {options}

    Returns
    -------
    Comparison
        The same whatever the chunks, tasks and workers. Print it for the verdict.

    Examples
    --------
    >>> import dopt
    >>> a, b = (dopt.examples.get("ridge").sample(2000, seed=seed) for seed in (1, 2))
    >>> dopt.compare(a, b[b[:, 0] < 0.7]).regions()[0].lower
    {'x0': 0.7}
    """
    checked = CompareOptions.check(options)
    with using(checked.storage_options):
        tables = _named(open_reference(a, checked), a, "a"), _named(open_source(b, takes_text=True), b, "b")
        return _compare(checked, Runner(client), *tables)


@takes(MonitorOptions, CompareOptions)
def monitor(reference: Any, batches: Any, *, client: Any = None, **options: Any) -> list[tuple[Any, Comparison]]:
    """Compare each of many batches with one reference.

    Parameters
    ----------
    reference : table or Density
        Anything that `compare` takes as `a`.
    batches
        A folder, a pattern or a list of files; a list or a dict of tables; or with `by`, one table.
    client
        As for `fit`.
    {options}

    Returns
    -------
    list of (name, Comparison)
        In order. A comparison's `info["unusual"]` lists the columns in which its batch stands out from the others.

    Examples
    --------
    >>> import dopt
    >>> old, new, odd = (dopt.examples.get("ridge").sample(1000, seed=seed) for seed in (1, 2, 3))
    >>> odd[:300, 0] += 5
    >>> [(name, round(found.size, 1)) for name, found in dopt.monitor(old, dict(new=new, odd=odd))]
    [('new', 0.0), ('odd', 0.3)]
    """
    how = MonitorOptions.check({key: options.pop(key) for key in MonitorOptions.model_fields if key in options})
    checked = CompareOptions.check(options)
    with using(checked.storage_options), Folder(checked.scratch, checked.storage_options) as folder:
        source = _named(open_reference(reference, checked), reference, "a")
        return monitor_batches(source, batches, checked, how, Runner(client), folder)


def _named(source: Source, data: Any, name: str) -> Source:
    """A table with no name of its own becomes "the frame a", or the like."""
    if source is not data and source.label.startswith("the "):
        source.label = f"{source.label} {name}"
    return source


def _compare(options: CompareOptions, runner: Runner, a: Source, b: Source) -> Comparison:
    table_pair = pair_columns(a, b, options)
    with Folder(options.scratch, options.storage_options) as folder:
        return compare_tables(table_pair, options, runner, folder)


@takes(ChangesOptions)
def changes(data: Any, *, client: Any = None, **options: Any) -> list[Change]:
    """Find the rows at which the distribution of a table changes.

    Between changes, the rows must be independent of each other. A slow drift shows as several changes.

    Parameters
    ----------
    data, client
        As for `estimate`.
    {options}

    Returns
    -------
    list of Change
        In order. Each has `at`, and the `comparison` of the rows before it with those after it.

    Examples
    --------
    >>> import dopt
    >>> rows = dopt.examples.get("ridge").sample(2000, seed=1)
    >>> rows[1200:, 1] += 1
    >>> [change.at for change in dopt.changes(rows)]
    [1200]
    """
    checked = ChangesOptions.check(options)
    runner = Runner(client)
    of_machines = checked.model_dump(include={"chunk_rows", "scratch", "storage_options"})
    reading = FitOptions.check(of_machines | {"columns": checked.columns, "missing": "keep"})
    with using(checked.storage_options):
        source = open_source(data, takes_text=True)
    if checked.by is not None:
        find_column(checked.by, source.names, f"{source.label}, for by")
    selection = select(source, reading, whole=EstimateOptions.check({"types": checked.types, "target": checked.by}))
    by = None if selection.target is None else selection.columns.index(selection.target)
    with Folder(checked.scratch, checked.storage_options) as folder:
        series = load_series(selection, reading, runner, folder)
        return find_changes(series, by, checked.window, runner, partial(_compare_all, of_machines, runner))


def _compare_all(of_machines: dict[str, Any], runner: Runner, a: Source, b: Source) -> Comparison:
    return _compare(CompareOptions.check(of_machines | {"columns": list(range(len(a.names)))}), runner, a, b)
