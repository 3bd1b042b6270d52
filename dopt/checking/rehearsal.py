"""For a model that has seen all its table: fit a quick one to a part of the rows, and check it on the rest."""

from typing import Any

from dopt.api import estimate
from dopt.checking.check import Check
from dopt.checking.measuring import batches_of, check
from dopt.errors import DoptError, held_warnings
from dopt.io.write.export import Columns
from dopt.queries.reservoir import Reservoir
from dopt.results.density import Density, space_of
from dopt.support.options import EstimateOptions, FitOptions

_MOST_ROWS = 1 << 14
_FEWEST_ROWS = 200
_HELD_OUT = 0.25


def rehearse(density: Density, data: Any, estimating: EstimateOptions, options: FitOptions) -> Check | None:
    """None if the rows are too few, or are weighted, since a check counts each row once."""
    space = space_of(density)
    if options.weights is not None or options.counts is not None or density.n_samples < _FEWEST_ROWS:
        return None
    columns = Columns(space.columns, space.types, space.origins)
    given = {key: getattr(options, key) for key in ("bounds", "resolution", "periodic", "missing", "seed")}
    given |= {"effort": "quick", "rules": estimating.rules and "auto", "target": density.info.get("target")}
    types = {name: kind for name, kind in density.types.items() if kind == "category"}
    with held_warnings():  # the fit itself has given them
        rows = Reservoir.of(batches_of(space, data), len(space.columns), _MOST_ROWS).rows
        held_out = int(_HELD_OUT * len(rows))
        try:
            fitted, unseen = columns.arrow(rows[held_out:]), columns.arrow(rows[:held_out])
            return check(estimate(fitted, types=types or None, **given), unseen, fitted, None)
        except DoptError:  # a part of the rows may not suit options that the whole table does
            return None
