"""A picture's grid of masses for an average: its guide's closed form, times a blurred ratio for what the trees add.

So it shows the thin components sharply, and none of the steps that trees leave.
"""

from collections.abc import Sequence

import numpy as np
from scipy.special import logsumexp, ndtr

from dopt.density.importance import Sampler, Weighted
from dopt.mixture import em
from dopt.mixture.gaussians import Mixture
from dopt.mixture.guide import Given
from dopt.mixture.warps import Points

_PARTS = np.linspace(0, 1, 65)  # of an axis: a cell that holds a pile is worked out in pieces
_CURVE_CELLS = 512
_CURVE_BLUR = 5.0
_MAP_BLURS = 1 / 30, 1 / 150  # of each axis: first coarse, and then fine where there are draws enough
_TRUSTED_DRAWS = 40  # under a blur, from which its ratio is half believed


def shadow(sampler: Sampler, box: np.ndarray, axes: Sequence[int], edges: Sequence[np.ndarray]) -> np.ndarray:
    """The masses of a grid over one or two axes, given the values on the box's flat axes."""
    fixed = np.flatnonzero(box[0] == box[1])
    givens = list(sampler.guide.given(fixed, box[0, fixed, None], np.array(axes)))
    logs = np.array([*(logsumexp(given.log_parts) for given in givens), np.log(sampler.guide.floor)])
    shares = np.exp(logs - logsumexp(logs))
    draws = sampler.many(box)
    if len(axes) == 1:
        return _curve(givens, shares, draws, axes[0], edges[0])
    fine = [np.union1d(along, _PARTS[(along[0] < _PARTS) & (along[-1] > _PARTS)]) for along in edges]
    mass = shares[-1] * np.outer(*map(np.diff, fine))
    for given, share in zip(givens, shares, strict=False):
        mass += share * _cell_masses(given, fine)
    for axis, (along, pieces) in enumerate(zip(edges, fine, strict=True)):
        running = np.cumsum(np.insert(mass, 0, 0, axis), axis)
        mass = np.diff(running.take(pieces.searchsorted(along), axis), axis=axis).clip(0)
    return _corrected(mass, draws, axes, edges)


def _curve(givens: list[Given], shares: np.ndarray, draws: Weighted, axis: int, edges: np.ndarray) -> np.ndarray:
    """The ratio is blurred along the guide's own distribution function, where a pile is wide."""
    from scipy.ndimage import gaussian_filter1d

    places = np.r_[edges, np.linspace(0, 1, _CURVE_CELLS + 1)]
    below = shares[-1] * places
    for given, share in zip(givens, shares, strict=False):
        mixture = given.conditional()
        z = given.base.view[axis].at(given.base.marginals[axis], places)
        below += share * (mixture.weight @ ndtr((z - mixture.mean) / mixture.root[:, 0]))
    at_edges, at_cells = np.split(below, [len(edges)])
    own, guided = (
        gaussian_filter1d(np.histogram(draws.u[axis], _CURVE_CELLS, (0, 1), weights=weights)[0], _CURVE_BLUR)
        for weights in (draws.own, draws.guided)
    )
    chance = draws.guided.mean() / 10
    running = np.r_[0, np.cumsum(np.diff(at_cells) * (own + chance) / (guided + chance))]
    return np.diff(np.interp(at_edges, at_cells, running / running[-1])).clip(0)


def _cell_masses(given: Given, edges: Sequence[np.ndarray]) -> np.ndarray:
    """From the density at each cell's middle. Components are widened by a cell, so that none falls between two."""
    middles = []
    widths = []
    for j, along in zip(given.free, edges, strict=True):
        points = Points.from_cube([given.base.marginals[j]], (along[None, :-1] + along[None, 1:]) / 2)
        z, log_slope = given.base.view[j].apply(points, 0)
        middles.append(z)
        widths.append(np.diff(along) * np.exp(log_slope))
    if not all(map(len, middles)):
        return np.outer(*widths)
    mixture = given.conditional()
    covariance = mixture.covariance.copy()
    for j in range(2):
        covariance[:, j, j] += np.interp(mixture.mean[:, j], middles[j], widths[j]) ** 2 / 6
    grid = np.reshape(np.meshgrid(*middles, indexing="ij"), (2, -1))
    heights = np.exp(em.log_density(Mixture(mixture.weight, mixture.mean, covariance), grid))
    return heights.reshape(len(middles[0]), -1) * np.outer(*widths)


def _corrected(mass: np.ndarray, draws: Weighted, axes: Sequence[int], edges: Sequence[np.ndarray]) -> np.ndarray:
    from scipy.ndimage import gaussian_filter

    own, guided = (
        np.histogramdd(draws.u[list(axes)].T, list(edges), weights=weights / weights.sum())[0]
        for weights in (draws.own, draws.guided)
    )
    one_draw = np.sum(draws.own**2) / draws.own.sum() ** 2
    ratio = np.ones(mass.shape)
    for blur in _MAP_BLURS:
        cells = blur * np.array(mass.shape)
        doubt = _TRUSTED_DRAWS * one_draw / max(4 * np.pi * cells.prod(), 1)
        ratio *= (gaussian_filter(own, cells) + doubt) / (gaussian_filter(guided * ratio, cells) + doubt)
    mass = mass * ratio
    return mass * own.sum() / (mass.sum() or 1)
