"""Carry out the config of a single fit."""

import json
import math
import platform
import time
from importlib.metadata import version
from typing import Any

import dopt
from dopt import progress
from dopt.density.storage import MODEL
from dopt.engine.cluster import connect
from dopt.engine.plan import make_plan
from dopt.engine.scan import select
from dopt.experiments.config import Config, DataOptions
from dopt.options import Options
from dopt.outputs import Kind, check_output, writing

FORMAT, VERSION = "dopt-run", 1
RECORD = Kind("the record of a dopt run", lambda path: json.loads(path.read_bytes())["format"] == FORMAT)


def run(config: Config, force: bool) -> None:
    """Leave model.zarr and run.json in the output folder. Other files there stay as they are."""
    model, record = config.output / "model.zarr", config.output / "run.json"
    check_output(model, MODEL, force)
    check_output(record, RECORD, force)
    started = time.perf_counter()
    with progress.timing() as seconds:
        density = fit_on_cluster(open_data(config.data), config)
    density.save(model, force=force)
    facts = {
        "format": FORMAT,
        "version": VERSION,
        "config": {key: part.model_dump() for key, part in vars(config).items() if isinstance(part, Options)},
        "versions": {"python": platform.python_version(), "dopt": dopt.__version__}
        | {name: version(name) for name in ("numpy", "numba", "dask", "zarr")},
        "seconds": time.perf_counter() - started,
        "phases": {name: {"seconds": spent} for name, spent in seconds.items()},
    }
    facts["config"]["output"] = str(config.output)  # type: ignore[index]
    with writing(record, RECORD, force) as new:
        new.write_text(json.dumps(_strict(facts), indent=2) + "\n")


def open_data(data: DataOptions) -> Any:
    """The table that a `data` section names."""
    if data.path is not None:
        return dopt.read(data.path, **data.stated())
    return dopt.examples.get(data.example or "").sample(data.n or 0, data.seed)


def fit_on_cluster(data: Any, config: Config) -> dopt.Density:
    """Fit as the config says. Mistakes that need no rows to be found are found before a cluster starts."""
    selection = select(data, config.fit)
    make_plan(config.fit, len(selection.columns))
    options = dict(config.fit) | {"columns": selection.positions}
    if config.cluster.address and not config.fit.scratch:  # remote workers will not see our temporary folder
        options["scratch"] = next(str(folder) for folder in config.output.absolute().parents if folder.is_dir())
    with connect(config.cluster) as client:
        density = dopt.fit(selection.source, client=client, **options)
        if config.smooth is None:
            return density
        try:
            return dopt.smooth(density, data=selection.source, client=client, **dict(config.smooth))
        except dopt.DoptError as error:
            raise type(error)(f"{error} Nothing was saved; the fit alone would succeed.") from error


def _strict(value: Any) -> Any:
    """JSON has no infinity: an open bound is null."""
    if isinstance(value, dict):
        return {key: _strict(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_strict(item) for item in value]
    return None if isinstance(value, float) and math.isinf(value) else value
