"""For a model that has seen all its table: fit a quick one to a part of the rows, and check it on the rest."""

import logging
from typing import Any

from dopt.api import estimate
from dopt.checking.check import Check
from dopt.checking.measuring import batches_of, check
from dopt.errors import DataError, DoptError, OptionError, held_warnings
from dopt.io.write.export import Columns
from dopt.queries.reservoir import Reservoir
from dopt.results.density import Density, space_of
from dopt.support.options import EstimateOptions, FitOptions

_MOST_ROWS = 1 << 14
_FEWEST_ROWS = 80
_HELD_OUT = 0.25


def rehearse(density: Density, data: Any, estimating: EstimateOptions, options: FitOptions) -> Check | None:
    """None, with a line in the log, if the table does not allow it."""
    try:
        with held_warnings():  # the fit itself has given them
            return _rehearsed(density, data, estimating, options)
    except DoptError as error:  # a part of the rows may not suit options that the whole table does
        logging.getLogger("dopt").warning("The model was not checked. %s", error)
        return None


def _rehearsed(density: Density, data: Any, estimating: EstimateOptions, options: FitOptions) -> Check:
    if options.weights is not None or options.counts is not None:
        raise OptionError("A check counts each row once, and so cannot judge a fit with weights or counts.")
    if density.n_samples < _FEWEST_ROWS:
        raise DataError(f"A check needs {_FEWEST_ROWS} rows, so that it can hold some out.")
    space = space_of(density)
    columns = Columns(space.columns, space.types, space.origins)
    given = {key: getattr(options, key) for key in ("bounds", "resolution", "periodic", "missing", "seed")}
    given |= {"min_count": estimating.min_count}
    given |= {"effort": "quick", "rules": estimating.rules and "auto", "target": density.info.get("target")}
    types = {name: kind for name, kind in density.types.items() if kind == "category"}
    rows = Reservoir.of(batches_of(space, data), len(space.columns), _MOST_ROWS).rows
    held_out = int(_HELD_OUT * len(rows))
    fitted, unseen = columns.arrow(rows[held_out:]), columns.arrow(rows[:held_out])
    return check(estimate(fitted, types=types or None, **given), unseen, fitted, None)
