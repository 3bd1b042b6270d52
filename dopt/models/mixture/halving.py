"""Halve the heaviest components of any mixture, whatever that gains. Held-out rows must say when to stop."""

from dataclasses import replace

import numpy as np

from dopt.models.mixture import em
from dopt.models.mixture.categorical import MISSING, NO_PARENT
from dopt.models.mixture.hyperparameters import HYPER
from dopt.models.mixture.model import Mixture
from dopt.models.mixture.rows import Rows

_MOST_TILTS = 1 << 20


def halve_heaviest(mixture: Mixture, rows: Rows, room: int, rng: np.random.Generator) -> Mixture | None:
    """At most `room` of them, unless those are too few to be worth a stage."""
    count = len(mixture)
    room = min(room, _MOST_TILTS // max(len(mixture.tables.tilt), 1) - count)
    halved = np.argsort(-mixture.weight)[: max(room, 0)]
    halved = halved[mixture.weight[halved] * rows.weights.sum() >= HYPER.min_rows_to_halve]
    if count + len(halved) < HYPER.min_growth * count:
        return None
    own = em.draw_components(mixture, rows, rng)
    other_half = np.arange(count)
    other_half[halved] = count + np.arange(len(halved))
    components = np.where(_principal_scores(mixture, rows, own, rng) > 0, other_half[own], own)
    return divide(mixture, np.r_[np.arange(count), halved], rows, components)


def divide(mixture: Mixture, sources: np.ndarray, rows: Rows, components: np.ndarray) -> Mixture:
    """New components, each of which starts as a copy of its source, and is fitted to the rows that are given to it."""
    most = HYPER.split_pseudo_count
    loose = [own._replace(tilt_pseudo_count=min(own.tilt_pseudo_count, most)) for own in mixture.variables]
    copies = replace(mixture, variables=loose).components(sources)
    return em.m_step(copies, em.e_step(copies, rows, components))


def _principal_scores(mixture: Mixture, rows: Rows, own: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Each row's place along a direction in which the rows of its component differ, in numbers and states together.

    This is a power iteration towards their first principal component. It stops early, so that restarts differ.
    """
    count = len(mixture)
    sizes = np.bincount(own, minlength=count).clip(1)
    std = np.sqrt(np.diagonal(mixture.covariance, axis1=1, axis2=2))
    scaled = np.nan_to_num((rows.z - mixture.mean[own].T) / std[own].T)
    indicators = []
    for variable, states in zip(mixture.variables, rows.states, strict=True):
        cell = own * (len(variable.tilt) + 1) + states - MISSING
        indicators.append((cell, (1.0 if variable.parent == NO_PARENT else 0.5) / (np.bincount(cell) + 2)))
    scores = rng.standard_normal(len(own))
    for _ in range(HYPER.power_iterations):
        moved = np.zeros(len(own))
        for column in scaled:
            moved += column * (np.bincount(own, column * scores, count) / sizes)[own]
        for cell, weight in indicators:
            moved += (np.bincount(cell, scores) * weight)[cell]
        scores = moved - (np.bincount(own, moved, count) / sizes)[own]
    return scores
