"""Predictive and imputations for a density with no closed forms: its proposal's, corrected by the ratio of the two."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property, partial

import numpy as np
from scipy.special import ndtri, rel_entr

from dopt.densities.ensemble.importance import ImportanceSampler, WeightedDraws
from dopt.models.conditional.mixtures import of_proposal
from dopt.models.conditional.predictive import Predictive
from dopt.models.mixture.columns.warps import Warp
from dopt.models.mixture.conditioning import quasi_random
from dopt.models.mixture.growth import strict_stages
from dopt.models.mixture.members.base import BaseMeasure
from dopt.models.mixture.members.proposal import Proposal
from dopt.models.mixture.rows import Rows
from dopt.schema.missingness import by_missing_pattern
from dopt.transforms.linear import Linear

CELLS = 112  # of a predictive distribution, before the common edges

_COSTLY_CELLS = 48  # where each needs a score of more columns than the next
_FEW_COLUMNS = 3  # whose scores are cheap
_LOSS_DRAWS = 2048
_SLIGHT = 0.002  # nats for each column, within which the proposal answers for the density
_PROBES = 64
_FEWER = 0, 4, 16  # ratios for a row
_EVERY_CELL = 1 << 30  # in place of their number
_BEARABLE = 0.03  # nats
_LEAST_RATIO = 1e-3  # of the highest, where a cell has no ratio of its own
_MISSING_DRAWS = 128
_GROUPS = 8  # of those draws, each with one ratio
_CANDIDATES = 32  # among which a draw for a row's missing values is chosen
_POINTS = 1 << 14  # that are scored at once
_FITTED_COMPONENTS = 48
_FITTED_FLOOR = 0.05


def fit_sampler(draws: np.ndarray, logpdf: Callable[[np.ndarray], np.ndarray]) -> ImportanceSampler:
    """For a density that has no mixtures of its own, one that is fitted to its draws."""
    p = len(draws)
    last = strict_stages(Rows.of(ndtri(draws.clip(1e-5, 1 - 1e-5))), _FITTED_COMPONENTS, np.random.default_rng(0))[-1]
    base = BaseMeasure([Linear(0.0, 1.0)] * p, (Warp(),) * p, last.widened(1.2), np.arange(p))
    proposal = Proposal([base], np.array([1 - _FITTED_FLOOR]), _FITTED_FLOOR)
    return ImportanceSampler(proposal, partial(_log_ratio, proposal, logpdf), 0.0)


def _log_ratio(proposal: Proposal, logpdf: Callable[[np.ndarray], np.ndarray], u: np.ndarray) -> np.ndarray:
    return logpdf(np.ascontiguousarray(u)) - proposal.log_marginal(np.arange(len(u)), u)


def _log_ratios(sampler: ImportanceSampler, u: np.ndarray) -> np.ndarray:
    """At points of the shape (columns, rows, draws)."""
    flat = u.reshape(len(u), -1)
    parts = [sampler.log_ratio(flat[:, k : k + _POINTS].copy()) for k in range(0, flat.shape[1], _POINTS)]
    return np.concatenate([np.empty(0), *parts]).reshape(u.shape[1:])


def _relative(logs: np.ndarray) -> np.ndarray:
    return np.exp(logs - logs.max(axis=1, keepdims=True).clip(-1e300))


@dataclass(frozen=True)
class ImportanceProfiles:
    """A ratio costs a score, so a few draws show how many ratios each axis needs."""

    sampler: ImportanceSampler
    p: int
    _ratios: dict[int, int] = field(default_factory=dict)  # for a row, by axis

    @cached_property
    def _draws(self) -> WeightedDraws:
        return self.sampler.weighted(np.repeat([[0.0], [1.0]], self.p, axis=1), _LOSS_DRAWS, np.random.default_rng(0))

    @cached_property
    def _is_like_proposal(self) -> bool:
        own, proposed = self._draws.own, self._draws.proposed
        return bool(rel_entr(own / own.sum(), proposed / proposed.sum()).sum() < _SLIGHT * self.p)

    def _needed(self, j: int) -> int:
        """The fewest ratios that lose little against one for every cell."""
        if self._is_like_proposal:
            return 0
        if self.p <= _FEW_COLUMNS:
            return _EVERY_CELL
        if j not in self._ratios:
            own = self._draws.own
            u = self._draws.u[:, np.random.default_rng(0).choice(len(own), _PROBES, p=own / own.sum())]
            u[j] = np.nan
            proposed = of_proposal(self.sampler.proposal, u, j, _COSTLY_CELLS)
            best, *others = (self._corrected(proposed, u, j, count).masses for count in (_EVERY_CELL, *_FEWER))
            losses = [np.nanmean(rel_entr(best, masses).sum(axis=1)) for masses in others]
            enough = [count for count, loss in zip(_FEWER, losses, strict=True) if loss < _BEARABLE]
            self._ratios[j] = min(enough, default=_EVERY_CELL)
        return self._ratios[j]

    def predictive(self, u: np.ndarray, j: int, fineness: int) -> Predictive:
        """The points miss their value on axis j."""
        count = _EVERY_CELL if fineness > 1 and not self._is_like_proposal else self._needed(j)
        cells = _COSTLY_CELLS if count == _EVERY_CELL and self.p > _FEW_COLUMNS else CELLS
        return self._corrected(of_proposal(self.sampler.proposal, u, j, cells * fineness), u, j, count, fineness)

    def _corrected(self, proposed: Predictive, u: np.ndarray, j: int, count: int, fineness: int = 1) -> Predictive:
        if not count:
            return proposed
        ratios: np.ndarray = np.empty(proposed.masses.shape)
        for fixed, rows in by_missing_pattern(u):
            if len(fixed) < self.p - 1:
                ratios[rows] = _mean_ratios(self.sampler, fixed, u[:, rows], j, proposed.rows(rows), fineness)
            else:
                ratios[rows] = _ratios_along(self.sampler, u[:, rows], j, proposed.rows(rows), count)
        return Predictive.of(proposed.edges, proposed.masses * ratios)

    def completed(self, u: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """The points with a joint draw for their missing values: one of the proposal's, chosen by its ratio."""
        u = u.copy()
        for fixed, rows in by_missing_pattern(u):
            shape = 1 + self.p - len(fixed), len(rows), 4 if self._is_like_proposal else _CANDIDATES
            uniforms = rng.random(shape).clip(2.0**-53)
            _, whole, is_inside = self.sampler.proposal.completed(fixed, u[np.ix_(fixed, rows)], uniforms)
            logs = np.where(is_inside, 0 if self._is_like_proposal else _log_ratios(self.sampler, whole), -np.inf)
            u[:, rows] = whole[:, np.arange(len(rows)), np.argmax(logs + rng.gumbel(size=logs.shape), axis=1)]
        return u


def _ratios_along(sampler: ImportanceSampler, u: np.ndarray, j: int, proposed: Predictive, count: int) -> np.ndarray:
    """For each cell: at its middle, or else on a line between those at so many of the proposal's quantiles."""
    places = proposed.middles if count == _EVERY_CELL else proposed.at((np.arange(count)[None] + 0.5) / count)
    points = np.repeat(u[:, :, None], places.shape[1], axis=2)
    points[j] = places
    ratios = _relative(_log_ratios(sampler, points))
    if count == _EVERY_CELL:
        return ratios
    position = (proposed.below(proposed.middles) * count - 0.5).clip(0, count - 1)
    low = position.astype(np.int64).clip(max=count - 2)
    below, above = (np.take_along_axis(ratios, index, 1) for index in (low, low + 1))
    return below + (position - low) * (above - below) + _LEAST_RATIO


def _mean_ratios(
    sampler: ImportanceSampler, fixed: np.ndarray, u: np.ndarray, j: int, proposed: Predictive, fineness: int
) -> np.ndarray:
    """For each cell, over draws of the missing values. Groups of draws are shrunk towards their common mean."""
    groups = _GROUPS * int(fineness**0.5)
    n = _MISSING_DRAWS * fineness * int(fineness**0.5)
    rng = np.random.default_rng(0)
    uniforms = np.vstack([(np.arange(n) + 0.5) / n, quasi_random(len(u) - len(fixed), n, rng)])
    _, whole, is_inside = sampler.proposal.completed(fixed, u[fixed], uniforms)
    order = whole[j].argsort(axis=1)
    ratios = np.take_along_axis(_relative(_log_ratios(sampler, whole)), order, 1).reshape(len(order), groups, -1)
    counts = np.take_along_axis(is_inside, order, 1).reshape(ratios.shape)
    overall = np.sum(ratios * counts, axis=(1, 2))[:, None] / counts.sum(axis=(1, 2))[:, None].clip(1)
    ratios = np.where(counts, ratios, overall[:, :, None])
    means = ratios.mean(axis=2)
    chance = ratios.var(axis=2).mean(axis=1, keepdims=True) / (ratios.shape[2] - 1)
    kept = 1 - chance / np.maximum(means.var(axis=1, ddof=1, keepdims=True), chance).clip(1e-300)
    borders = np.take_along_axis(whole[j], order, 1)[:, n // groups :: n // groups]
    group = np.sum(proposed.middles[:, :, None] >= borders[:, None], axis=2)
    return np.take_along_axis(overall + kept * (means - overall), group, 1) + _LEAST_RATIO * overall + 1e-300
