"""The recipes of a table's members. Each is one task."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from dopt.classes import growth
from dopt.classes.axes import Axes
from dopt.classes.levels import Prior
from dopt.classes.links import unlinked
from dopt.classes.member import Member
from dopt.classes.model import Classes
from dopt.mixture.warps import Points, View, Warp
from dopt.randomness import private_generator
from dopt.space.ties import Ties

_HELD_OUT = 6  # one row in so many
_PATIENCE = 2  # stages that gain nothing, while there are few classes
_FEW_CLASSES = 8
_CLOSING_STEPS = 4


@dataclass(frozen=True)
class TableSample:
    """Rows in random order, with NaN for a gap."""

    axes: Axes
    x: np.ndarray  # (columns, rows)
    weights: np.ndarray  # which add up to the effective rows
    inclusion: np.ndarray  # the probability with which each row was sampled
    ties: Sequence[Ties | None]
    shares: Sequence[np.ndarray]  # of the states of each discrete variable

    def points(self, seed: int) -> Points:
        return self.axes.from_data(spread(self.x, self.ties, seed, 0))

    @property
    def held_out(self) -> slice:
        return slice(len(self.weights) // _HELD_OUT)


def spread(x: np.ndarray, ties: Sequence[Ties | None], seed: int, first_row: int) -> np.ndarray:
    """A copy of some rows, with each tied value somewhere in its cell."""
    spread = np.array(x, order="C")
    for j, own in enumerate(ties):
        if own and own.exist:
            own.spread(spread[j], seed, j, first_row)
    return np.where(np.isnan(x), np.nan, spread)


class Grown(NamedTuple):
    member: Member
    priors: Sequence[Prior]


class Scout(NamedTuple):
    """The first fit in a view, which finds how many classes it can bear."""

    grown: Grown
    held_out: np.ndarray  # the log density of those rows, before it saw them


def independent(sample: TableSample) -> Member:
    """Each column follows its own curve, with its heavy tails."""
    p = len(sample.axes.numbers)
    variables = unlinked(sample.shares)[0]
    return Member((Warp(),) * p, Classes.single(p, variables))


def scout(view: View, most: int, seed: int, sample: TableSample) -> Scout:
    rows, log_jacobian = sample.axes.rows(sample.points(seed), view, sample.weights)
    held = rows.some(sample.held_out)
    fitted = rows.some(slice(len(held.z), None)).grouped()
    rng = private_generator("classes", seed)
    best = growth.first_class(fitted, sample.shares, rng)
    best_logs = best.classes.log_density(held)
    misses = 0
    for stage in growth.stages(best, fitted, most, rng):
        logs = stage.classes.log_density(held)
        gains = np.maximum(logs - best_logs, -20) * held.weights  # the average's floor will catch a wild row
        misses += 1
        if gains.sum() > np.linalg.norm(gains - gains.mean()) / 2:
            best, best_logs, misses = stage, logs, 0
        if misses >= (_PATIENCE if len(stage.classes) <= _FEW_CLASSES else 1):
            break
    rows = rows.grouped()
    is_single = len(best.classes) == 1
    best = growth.first_class(rows, sample.shares, rng) if is_single else growth.refined(best, rows, _CLOSING_STEPS)
    return Scout(Grown(Member(view, best.classes), best.priors), best_logs + log_jacobian[sample.held_out])


def follower(view: View, count: int, seed: int, sample: TableSample) -> Grown:
    """Another fit, to all the rows, with about so many classes."""
    rows = sample.axes.rows(sample.points(seed), view, sample.weights)[0].grouped()
    rng = private_generator("classes", seed)
    first = growth.first_class(rows, sample.shares, rng)
    *_, last = first, *growth.stages(first, rows, count, rng)
    return Grown(Member(view, growth.refined(last, rows, _CLOSING_STEPS).classes), last.priors)
