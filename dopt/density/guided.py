"""Profiles and draws for gaps, for a density with no closed forms: its guide's, corrected by the ratio of the two."""

from collections.abc import Callable, Iterator
from functools import partial

import numpy as np
from scipy.special import ndtri

from dopt.conditional.mixtures import of_guide
from dopt.conditional.profiles import Profiles
from dopt.density.importance import Sampler
from dopt.mixture import em
from dopt.mixture.base import Base
from dopt.mixture.growth import grow, one_gaussian, strict_cost
from dopt.mixture.guide import Guide, evenly
from dopt.mixture.warps import Warp
from dopt.space.linear import Linear

CELLS = 112  # of a profile, before the common edges

_COSTLY_CELLS = 48  # where each needs a score of more columns than the next
_FEW_COLUMNS = 3
_GAP_DRAWS = 128
_GROUPS = 8  # of those draws, each with one ratio
_CANDIDATES = 32  # among which a draw for a row's gaps is chosen
_POINTS = 1 << 14  # that are scored at once
_STAND_IN_COMPONENTS = 48
_STAND_IN_FLOOR = 0.05


def stand_in(draws: np.ndarray, logpdf: Callable[[np.ndarray], np.ndarray]) -> Sampler:
    """For a density that has no mixtures of its own, one that is fitted to its draws."""
    p, n = draws.shape
    rows = em.Rows(ndtri(draws.clip(1e-5, 1 - 1e-5)), np.ones(n))
    first = one_gaussian(rows)
    *_, last = first, *grow(first, rows, strict_cost(rows), _STAND_IN_COMPONENTS, np.random.default_rng(0))
    base = Base([Linear(0.0, 1.0)] * p, (Warp(),) * p, last.widened(1.2), np.arange(p))
    guide = Guide([base], np.array([1 - _STAND_IN_FLOOR]), _STAND_IN_FLOOR)
    return Sampler(guide, partial(_log_ratio, guide, logpdf), 0.0)


def _log_ratio(guide: Guide, logpdf: Callable[[np.ndarray], np.ndarray], u: np.ndarray) -> np.ndarray:
    return logpdf(np.ascontiguousarray(u)) - guide.log_marginal(np.arange(len(u)), u)


def _log_ratios(sampler: Sampler, u: np.ndarray) -> np.ndarray:
    """At points of the shape (columns, rows, draws)."""
    flat = u.reshape(len(u), -1)
    parts = [sampler.log_ratio(flat[:, k : k + _POINTS].copy()) for k in range(0, flat.shape[1], _POINTS)]
    return np.concatenate([np.empty(0), *parts]).reshape(u.shape[1:])


def _relative(logs: np.ndarray) -> np.ndarray:
    return np.exp(logs - logs.max(axis=1, keepdims=True).clip(-1e300))


def by_gaps(u: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """The axes that some points have, and those points' numbers."""
    patterns, own = np.unique(~np.isnan(u), axis=1, return_inverse=True)
    for k, has in enumerate(patterns.T):
        yield np.flatnonzero(has), np.flatnonzero(own.ravel() == k)


def profiles(sampler: Sampler, u: np.ndarray, j: int, fineness: int) -> Profiles:
    """The points have a gap on axis j."""
    p = len(u)
    if sampler.is_like_guide(p):
        return of_guide(sampler.guide, u, j, CELLS * fineness)
    guided = of_guide(sampler.guide, u, j, (CELLS if p <= _FEW_COLUMNS else _COSTLY_CELLS) * fineness)
    ratios: np.ndarray = np.empty(guided.masses.shape)
    for fixed, rows in by_gaps(u):
        own = guided.rows(rows)
        if len(fixed) < p - 1:
            ratios[rows] = _mean_ratios(sampler, fixed, u[:, rows], j, own, fineness)
            continue
        points = np.repeat(u[:, rows, None], ratios.shape[1], axis=2)
        points[j] = own.edges[:, :-1] + np.diff(own.edges) / 2
        ratios[rows] = _relative(_log_ratios(sampler, points))
    return Profiles.of(guided.edges, guided.masses * ratios)


def _mean_ratios(
    sampler: Sampler, fixed: np.ndarray, u: np.ndarray, j: int, guided: Profiles, fineness: int
) -> np.ndarray:
    """For each cell, over draws of all the gaps. Groups of draws differ only as far as chance cannot explain it."""
    groups = _GROUPS * int(fineness**0.5)
    n = _GAP_DRAWS * fineness * int(fineness**0.5)
    rng = np.random.default_rng(0)
    uniforms = np.vstack([(np.arange(n) + 0.5) / n, evenly(len(u) - len(fixed), n, rng)])
    _, whole, is_inside = sampler.guide.completed(fixed, u[fixed], uniforms)
    order = whole[j].argsort(axis=1)
    ratios = np.take_along_axis(_relative(_log_ratios(sampler, whole)), order, 1).reshape(len(order), groups, -1)
    counts = np.take_along_axis(is_inside, order, 1).reshape(ratios.shape)
    overall = np.sum(ratios * counts, axis=(1, 2))[:, None] / counts.sum(axis=(1, 2))[:, None].clip(1)
    ratios = np.where(counts, ratios, overall[:, :, None])
    means = ratios.mean(axis=2)
    chance = ratios.var(axis=2).mean(axis=1, keepdims=True) / (ratios.shape[2] - 1)
    kept = 1 - chance / np.maximum(means.var(axis=1, ddof=1, keepdims=True), chance).clip(1e-300)
    borders = np.take_along_axis(whole[j], order, 1)[:, n // groups :: n // groups]
    middles = guided.edges[:, :-1] + np.diff(guided.edges) / 2
    group = np.sum(middles[:, :, None] >= borders[:, None], axis=2)
    return np.take_along_axis(overall + kept * (means - overall), group, 1) + 1e-3 * overall + 1e-300


def completed(sampler: Sampler, u: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """The points with a joint draw in their gaps: one of the guide's, chosen by its ratio."""
    p = len(u)
    is_like = sampler.is_like_guide(p)
    u = u.copy()
    for fixed, rows in by_gaps(u):
        uniforms = rng.random((1 + p - len(fixed), len(rows), 4 if is_like else _CANDIDATES)).clip(2.0**-53)
        _, whole, is_inside = sampler.guide.completed(fixed, u[np.ix_(fixed, rows)], uniforms)
        logs = np.where(is_inside, 0 if is_like else _log_ratios(sampler, whole), -np.inf)
        u[:, rows] = whole[:, np.arange(len(rows)), np.argmax(logs + rng.gumbel(size=logs.shape), axis=1)]
    return u
