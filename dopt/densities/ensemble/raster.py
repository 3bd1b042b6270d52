"""A picture's grid of masses for an ensemble: its proposal's closed form, times a blurred ratio for what the trees add.

So it shows the thin components sharply, and none of the steps that trees leave.
"""

from collections.abc import Sequence

import numpy as np
from scipy.special import logsumexp, ndtr

from dopt.densities.ensemble.importance import ImportanceSampler, WeightedDraws
from dopt.models.mixture import em
from dopt.models.mixture.columns.warps import Points
from dopt.models.mixture.members.proposal import ConditionalBase
from dopt.models.mixture.model import Mixture
from dopt.models.mixture.rows import Rows

_PARTS = np.linspace(0, 1, 65)  # of an axis: a cell that holds a point mass is worked out in pieces
_CURVE_CELLS = 512
_CURVE_BLUR = 5.0
_MAP_BLURS = 1 / 30, 1 / 150  # of each axis: first coarse, and then fine where there are draws enough
_TRUSTED_DRAWS = 40  # under a blur, from which its ratio is half believed


def raster(sampler: ImportanceSampler, box: np.ndarray, axes: Sequence[int], edges: Sequence[np.ndarray]) -> np.ndarray:
    """The masses of a grid over one or two axes, given the values on the box's flat axes."""
    fixed = np.flatnonzero(box[0] == box[1])
    givens = list(sampler.proposal.given(fixed, box[0, fixed, None], np.array(axes)))
    logs = np.array([*(logsumexp(given.log_joint) for given in givens), np.log(sampler.proposal.floor)])
    fractions = np.exp(logs - logsumexp(logs))
    draws = sampler.many(box)
    if len(axes) == 1:
        return _curve(givens, fractions, draws, axes[0], edges[0])
    fine = [np.union1d(along, _PARTS[(along[0] < _PARTS) & (along[-1] > _PARTS)]) for along in edges]
    mass = fractions[-1] * np.outer(*map(np.diff, fine))
    for given, fraction in zip(givens, fractions, strict=False):
        mass += fraction * _cell_masses(given, fine)
    for axis, (along, pieces) in enumerate(zip(edges, fine, strict=True)):
        running = np.cumsum(np.insert(mass, 0, 0, axis), axis)
        mass = np.diff(running.take(pieces.searchsorted(along), axis), axis=axis).clip(0)
    return _corrected(mass, draws, axes, edges)


def _curve(
    givens: list[ConditionalBase], fractions: np.ndarray, draws: WeightedDraws, axis: int, edges: np.ndarray
) -> np.ndarray:
    """The ratio is blurred along the proposal's own distribution function, where a point mass is wide."""
    from scipy.ndimage import gaussian_filter1d

    places = np.r_[edges, np.linspace(0, 1, _CURVE_CELLS + 1)]
    below = fractions[-1] * places
    for given, fraction in zip(givens, fractions, strict=False):
        mixture = given.regression.at(given.z)[0]
        z = given.base.transforms[axis].at(given.base.marginals[axis], places)
        below += fraction * (mixture.weight @ ndtr((z - mixture.mean) / mixture.root[:, 0]))
    at_edges, at_cells = np.split(below, [len(edges)])
    own, proposed = (
        gaussian_filter1d(np.histogram(draws.u[axis], _CURVE_CELLS, (0, 1), weights=weights)[0], _CURVE_BLUR)
        for weights in (draws.own, draws.proposed)
    )
    chance = draws.proposed.mean() / 10
    running = np.r_[0, np.cumsum(np.diff(at_cells) * (own + chance) / (proposed + chance))]
    return np.diff(np.interp(at_edges, at_cells, running / running[-1])).clip(0)


def _cell_masses(given: ConditionalBase, edges: Sequence[np.ndarray]) -> np.ndarray:
    """From the density at each cell's middle. Components are widened by a cell, so that none falls between two."""
    middles = []
    widths = []
    for j, along in zip(given.free, edges, strict=True):
        points = Points.from_cube([given.base.marginals[j]], (along[None, :-1] + along[None, 1:]) / 2)
        z, log_slope = given.base.transforms[j].apply(points, 0)
        middles.append(z)
        widths.append(np.diff(along) * np.exp(log_slope))
    if not all(map(len, middles)):
        return np.outer(*widths)
    mixture = given.regression.at(given.z)[0]
    covariance = mixture.covariance.copy()
    for j in range(2):
        covariance[:, j, j] += np.interp(mixture.mean[:, j], middles[j], widths[j]) ** 2 / 6
    grid = np.reshape(np.meshgrid(*middles, indexing="ij"), (2, -1))
    densities = np.exp(em.log_density(Mixture(mixture.weight, mixture.mean, covariance), Rows.of(grid)))
    return densities.reshape(len(middles[0]), -1) * np.outer(*widths)


def _corrected(mass: np.ndarray, draws: WeightedDraws, axes: Sequence[int], edges: Sequence[np.ndarray]) -> np.ndarray:
    from scipy.ndimage import gaussian_filter

    own, proposed = (
        np.histogramdd(draws.u[list(axes)].T, list(edges), weights=weights / weights.sum())[0]
        for weights in (draws.own, draws.proposed)
    )
    one_draw = np.sum(draws.own**2) / draws.own.sum() ** 2
    ratio = np.ones(mass.shape)
    for blur in _MAP_BLURS:
        cells = blur * np.array(mass.shape)
        pseudo_count = _TRUSTED_DRAWS * one_draw / max(4 * np.pi * cells.prod(), 1)
        ratio *= (gaussian_filter(own, cells) + pseudo_count) / (
            gaussian_filter(proposed * ratio, cells) + pseudo_count
        )
    mass = mass * ratio
    return mass * own.sum() / (mass.sum() or 1)
