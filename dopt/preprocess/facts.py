"""What a density's `info` says of how its table was taken."""

from collections.abc import Mapping
from typing import Any

from dopt.schema.ties import Ties
from dopt.support.options import FitOptions


def per_row_facts(options: FitOptions, is_weighted: bool) -> dict[str, Any]:
    """The columns of the weights and the counts, or True for an array."""
    given = {"weights": options.weights if is_weighted else None, "counts": options.counts}
    return {key: own if isinstance(own, str | int) else True for key, own in given.items() if own is not None}


def tie_facts(ties: Mapping[str, Ties]) -> dict[str, Any]:
    uneven = [name for name, own in ties.items() if own.is_uneven]
    return {
        "resolution": {name: own.step for name, own in ties.items()},
        "piles": {name: own.point_masses for name, own in ties.items()},
        **({"uneven_steps": uneven} if uneven else {}),
    }
