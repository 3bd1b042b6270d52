"""The distribution of a number's share: an average of two Pólya trees on one base, over a floor.

The cells of one tree are *fixed* in the column, which suits modes and edges that stay in place. Those of the other are
quantiles of each row's base, so that it learns the *shape* of the residuals. Within a cell, both follow the base.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from dopt.models.conditional.base import LocationScale, RowBases
from dopt.models.conditional.hyperparameters import HYPER
from dopt.models.conditional.polya import PolyaTree
from dopt.models.conditional.predictive import COMMON_EDGES, Predictive, joined_edges
from dopt.models.mixture.stacking import log_average
from dopt.models.regression.inputs import Inputs

FIXED, SHAPE, FLOOR = range(3)

_PARTS = 128  # of a base, in a predictive distribution
_TAIL = 10.0 ** np.arange(-7, -3.9, 0.5)


def cell_edges(cells: int) -> np.ndarray:
    """From 0 to 1, and closer together at the ends."""
    return np.sin(np.linspace(0, np.pi / 2, cells + 1)) ** 2


def cell_of(edges: np.ndarray, places: np.ndarray) -> np.ndarray:
    return edges[1:-1].searchsorted(places, "right")


def smoothed_cdf(bases: RowBases, edges: np.ndarray) -> np.ndarray:
    """At fixed edges. A little of the marginal distribution gives every cell some mass."""
    below = bases.cdf(edges[None])
    below *= 1 - HYPER.smoothing
    below += HYPER.smoothing * edges
    return below


def log_within_fixed(base: np.ndarray, cells: np.ndarray, log_density: np.ndarray) -> np.ndarray:
    """The log density of each row's share, given its cell."""
    rows = np.arange(len(cells))
    smoothed = np.logaddexp(np.log1p(-HYPER.smoothing) + log_density, np.log(HYPER.smoothing))
    return smoothed - np.log(base[rows, cells + 1] - base[rows, cells])


@dataclass(frozen=True)
class NumberModel:
    base: LocationScale
    fixed: PolyaTree | None
    shape: PolyaTree | None
    weights: np.ndarray  # of those, and of the marginal distribution

    def _start(self, inputs: Inputs) -> tuple[RowBases, Inputs]:
        bases = self.base.of(inputs)
        return bases, inputs.beside(*bases.as_inputs)

    def log_density(self, inputs: Inputs, share: np.ndarray) -> np.ndarray:
        bases, inputs = self._start(inputs)
        of_base = bases.log_density(share)
        logs = np.zeros((3, len(share)))
        if self.fixed:
            edges = cell_edges(len(self.fixed.cuts) + 1)
            base = smoothed_cdf(bases, edges)
            cells = cell_of(edges, share)
            logs[FIXED] = self.fixed.log_masses(inputs, base, cells) + log_within_fixed(base, cells, of_base)
        if self.shape:
            edges = cell_edges(len(self.shape.cuts) + 1)
            cells = cell_of(edges, bases.cdf(share[:, None])[:, 0])
            logs[SHAPE] = self.shape.log_masses(inputs, edges[None], cells) - np.log(np.diff(edges))[cells] + of_base
        return log_average(logs, self.weights)

    def draw(self, inputs: Inputs, rng: np.random.Generator) -> np.ndarray:
        bases, inputs = self._start(inputs)
        share = rng.random(inputs.count)
        member = rng.choice(3, inputs.count, p=self.weights)
        if self.fixed:
            rows = np.flatnonzero(member == FIXED)
            share[rows] = _from_fixed(self.fixed, bases.rows(rows), inputs.rows(rows), rng)
        if self.shape:
            rows = np.flatnonzero(member == SHAPE)
            edges = cell_edges(len(self.shape.cuts) + 1)
            cells = self.shape.draw(inputs.rows(rows), edges[None], rng)
            share[rows] = bases.rows(rows).quantile(rng.uniform(edges[cells], edges[cells + 1])[:, None])[:, 0]
        return share

    def predictive(self, inputs: Inputs, fineness: int) -> Predictive:
        bases, inputs = self._start(inputs)
        parts = np.union1d(cell_edges(_PARTS * fineness), np.r_[_TAIL, 1 - _TAIL])
        of_base = Predictive(bases.quantile(parts[None]), np.tile(np.diff(parts), (inputs.count, 1)))
        fixed_edges = cell_edges(len(self.fixed.cuts) + 1 if self.fixed else 1)
        edges = joined_edges(of_base.edges, np.union1d(fixed_edges, COMMON_EDGES))
        below = of_base.below(edges)
        total = self.weights[FLOOR] * edges
        if self.fixed:
            masses = self.fixed.masses(inputs, smoothed_cdf(bases, fixed_edges))
            cells = (1 - HYPER.smoothing) * of_base.below(fixed_edges[None]) + HYPER.smoothing * fixed_edges
            smoothed = (1 - HYPER.smoothing) * below + HYPER.smoothing * edges
            total += self.weights[FIXED] * Predictive(cells, masses).below(smoothed)
        if self.shape:
            cells = cell_edges(len(self.shape.cuts) + 1)[None]
            total += self.weights[SHAPE] * Predictive.of(cells, self.shape.masses(inputs, cells)).below(below)
        return Predictive.of(edges, np.maximum(np.diff(total), self.weights[FLOOR] * np.diff(edges)))

    def drawn(self, rng: np.random.Generator) -> Self:
        fixed, shape = (tree and tree.drawn(rng) for tree in (self.fixed, self.shape))
        return replace(self, base=self.base.drawn(rng), fixed=fixed, shape=shape)


def _from_fixed(tree: PolyaTree, bases: RowBases, inputs: Inputs, rng: np.random.Generator) -> np.ndarray:
    edges = cell_edges(len(tree.cuts) + 1)
    base = smoothed_cdf(bases, edges)
    cells = tree.draw(inputs, base, rng)
    rows = np.arange(len(cells))
    low, high = edges[cells], edges[cells + 1]
    is_smoothing = rng.random(len(rows)) * (base[rows, cells + 1] - base[rows, cells]) < HYPER.smoothing * (high - low)
    at_low, at_high = bases.cdf(np.column_stack([low, high])).T
    fraction = rng.random(len(rows))
    from_base = bases.quantile((at_low + fraction * (at_high - at_low))[:, None])[:, 0]
    return np.where(is_smoothing, low + fraction * (high - low), from_base.clip(low, high))
