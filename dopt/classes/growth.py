"""Fit classes by EM. They start as one, and each stage cuts the heaviest in two."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from dopt.classes.expectation import Rows, Statistics, expect
from dopt.classes.levels import GAP, NO_PARENT, Prior, Variable
from dopt.classes.links import LOOSE_PULL, linked, unlinked
from dopt.classes.model import Classes
from dopt.mixture import em
from dopt.mixture.moments import ROWS

STEPS = 8  # of EM, in a stage
_FIRST_STEPS = 60  # for the first class, which is cheap, and slow to settle where many cells are gaps
_SETTLED = 0.02  # nats that a step gains, in all
FEWEST_ROWS = 8  # of a class that is cut
_PILOT_CLASSES = 16
_TURNS = 3  # of the power iteration that finds a cut
_MOST_TILTS = 1 << 20


class Fitted(NamedTuple):
    classes: Classes
    priors: Sequence[Prior]


def first_class(rows: Rows, shares: Sequence[np.ndarray], rng: np.random.Generator) -> Fitted:
    """With two discrete variables there is but one link to choose, and so no need of a pilot."""
    pilot = _one_class(rows, *unlinked(shares))
    if len(shares) > 2:
        *_, pilot = pilot, *stages(pilot, rows, _PILOT_CLASSES, rng)
    return _one_class(rows, *linked(rows, shares, pilot.classes)) if len(shares) > 1 else pilot


def _one_class(rows: Rows, variables: Sequence[Variable], priors: Sequence[Prior]) -> Fitted:
    fitted = Fitted(Classes.single(rows.z.shape[1], variables), priors)
    last = -np.inf
    for _ in range(_FIRST_STEPS):
        found = expect(fitted.classes.mixture, fitted.classes.levels, rows, is_counted=True)
        fitted = maximised(fitted, found.statistics)
        likelihood = found.log_density @ rows.weights
        if likelihood - last < _SETTLED:
            break
        last = likelihood
    return fitted


def stages(fitted: Fitted, rows: Rows, most: int, rng: np.random.Generator) -> Iterator[Fitted]:
    """Ever more classes, up to about `most`."""
    most = min(most, _MOST_TILTS // max(len(fitted.classes.levels.tables.tilt), 1))
    for _ in range(most.bit_length() + 1):
        count = len(fitted.classes)
        cut = np.argsort(-fitted.classes.mixture.weight)[: max(most - count, 0)]
        cut = cut[fitted.classes.mixture.weight[cut] * rows.weights.sum() >= FEWEST_ROWS]
        if 8 * len(cut) < count:
            return
        fitted = refined(_with_cuts(fitted, rows, cut, rng), rows, STEPS)
        yield fitted


def refined(fitted: Fitted, rows: Rows, steps: int) -> Fitted:
    for step in range(steps):
        classes = fitted.classes
        statistics = expect(classes.mixture, classes.levels, rows, is_counted=True).statistics
        if step == 1:
            fitted = fitted._replace(priors=classes.levels.likeliest_priors(statistics.counts, fitted.priors))
        fitted = maximised(fitted, statistics)
    return fitted


def maximised(fitted: Fitted, statistics: Statistics) -> Fitted:
    """The M-step. Classes with next to no rows are dropped."""
    rows = statistics.sums[:, ROWS]
    kept = np.flatnonzero(rows >= min(em.FEWEST_ROWS, rows.max()))
    levels = fitted.classes.levels.refitted(statistics.counts, fitted.priors).of_classes(kept)
    return Fitted(Classes(em.maximise(statistics.sums[kept], fitted.classes.mixture.p), levels), fitted.priors)


def _with_cuts(fitted: Fitted, rows: Rows, cut: np.ndarray, rng: np.random.Generator) -> Fitted:
    classes = fitted.classes
    count = len(classes)
    own = expect(classes.mixture, classes.levels, rows, uniforms=rng.random(len(rows.z))).classes
    twin = np.arange(count)
    twin[cut] = count + np.arange(len(cut))
    forced = np.where(_main_direction(classes, rows, own, rng) > 0, twin[own], own)
    doubled = classes.some(np.r_[np.arange(count), cut])
    statistics = expect(doubled.mixture, doubled.levels, rows, is_counted=True, forced=forced).statistics
    loose = [prior._replace(tilt_pull=min(prior.tilt_pull, LOOSE_PULL)) for prior in fitted.priors]
    return maximised(Fitted(doubled, loose), statistics)


def _main_direction(classes: Classes, rows: Rows, own: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Each row's place along a direction in which the rows of its class differ, in numbers and states together.

    This is a power iteration towards their first principal component. It stops early, so that fits differ.
    """
    count = len(classes)
    sizes = np.bincount(own, minlength=count).clip(1)
    spread = np.sqrt(np.diagonal(classes.mixture.covariance, axis1=1, axis2=2))
    scaled = np.nan_to_num((rows.z - classes.mixture.mean[own]) / spread[own]).T
    variables = classes.levels.variables
    cells = [
        own * (len(variable.tilt) + 1) + states - GAP for variable, states in zip(variables, rows.states.T, strict=True)
    ]
    says = [
        (1.0 if variable.parent == NO_PARENT else 0.5) / (np.bincount(cell) + 2)
        for variable, cell in zip(variables, cells, strict=True)
    ]
    place = rng.standard_normal(len(own))
    for _ in range(_TURNS):
        moved = np.zeros(len(own))
        for column in scaled:
            moved += column * (np.bincount(own, column * place, count) / sizes)[own]
        for cell, say in zip(cells, says, strict=True):
            moved += (np.bincount(cell, place) * say)[cell]
        place = moved - (np.bincount(own, moved, count) / sizes)[own]
    return place
