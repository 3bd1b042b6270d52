"""Draws from the joint density given a condition, and the condition's probability.

A draw goes through the links. Each column of the condition is set or drawn inside it, and multiplies the draw's weight
by its probability there (progressive sampling; Yang and others, 2019). If the condition tells much of earlier columns,
few draws get any weight. The full conditionals then propose those columns instead, since they see the condition.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from dopt.densities.chain.conditions import ChainCondition
from dopt.densities.chain.joint import Joint
from dopt.densities.cube import Cube
from dopt.errors import warn
from dopt.models.chain.cells import ChainCells

BATCH_ROWS = 1 << 13

_PILOT_DRAWS = 1 << 11
_MOST_DRAWS = 1 << 16  # for a probability
_WANTED_ERROR = 0.005  # its relative standard error
_ROUGH = 0.1  # one that earns a warning
_EFFICIENT = 0.3  # effective draws for each, from which no other proposal is tried
_MOST_FOR_EACH = 16  # weighted draws, for each that is wanted
_DUPLICATES = 0.01  # the fraction of resampled draws that may repeat another's first columns


class WeightedCells(NamedTuple):
    x: np.ndarray  # (columns, draws), up to the last column of the condition
    log_weights: np.ndarray

    @classmethod
    def joined(cls, parts: list["WeightedCells"]) -> "WeightedCells":
        return cls(*map(np.hstack, zip(*parts, strict=True)))

    @property
    def weights(self) -> np.ndarray:
        """Over the greatest."""
        return np.exp(self.log_weights - self.log_weights.max().clip(-1e300))

    @property
    def efficiency(self) -> float:
        weights = self.weights
        return float(weights.mean() ** 2 / np.mean(weights**2)) if weights.any() else 0.0


@dataclass(frozen=True)
class ChainSampler:
    joint: Joint
    condition: ChainCondition

    @cached_property
    def _first(self) -> list[int]:
        """The columns up to the last of the condition, and the whole block."""
        chain = self.joint.chain
        last = max([len(self.joint.in_block), *(chain.places[self.condition.columns] + 1)])
        return chain.order[:last].tolist()

    @cached_property
    def given_block(self) -> tuple[Cube | None, list[int], float]:
        """The block given its part of the condition; the columns that it still has; and that part's log mass."""
        joint = self.joint
        values, restrictions = self.condition
        assert joint.block
        own = joint.in_block
        ranges = {
            k: joint.curves[j].to_unit(restrictions[j].intervals.ravel()).reshape(-1, 2)
            for k, j in enumerate(own)
            if j in restrictions and j not in values
        }
        cube, mass = joint.block.within(ranges) if ranges else (joint.block, 1.0)
        free = [k for k, j in enumerate(own) if j not in values]
        log_slopes = np.zeros(1)
        if len(free) < len(own) and mass:
            u = np.array([[values.get(j, np.nan)] for j in own])
            for k in set(range(len(own))).difference(free):
                joint.curves[own[k]].place(u[k], log_slopes)
            mass *= cube.integrate(np.where(np.isnan(u.T), [[[0.0], [1.0]]], u.T))[0]
            cube = cube.view(free, u[:, 0])
        log_mass = float(np.log(mass) + log_slopes[0]) if mass else -np.inf
        return cube if free and mass else None, [own[k] for k in free], log_mass

    def cells(self, x: np.ndarray, can_lack: Sequence[int] = ()) -> ChainCells:
        """As `Chain.cells`, with the condition's values."""
        chain = self.joint.chain
        cells = chain.cells(x, can_lack)
        for j, value in self.condition.values.items():
            chain.reveal(cells, j, np.full(len(cells), value))
        return cells

    def _with_values(self, n: int) -> ChainCells:
        cells = self.joint.chain.hidden(n)
        for j, value in self.condition.values.items():
            cells.set(j, value)
        return cells

    def _through_links(self, n: int, rng: np.random.Generator) -> WeightedCells:
        joint = self.joint
        values, restrictions = self.condition
        cells = self._with_values(n)
        logs = np.zeros(n)
        if joint.block:
            cube, free, log_mass = self.given_block
            logs += log_mass
            for j, u in zip(free, cube.sample(n, rng) if cube else (), strict=False):
                cells.set(j, joint.from_unit(j, u))
        for j in self._first[len(joint.in_block) :]:
            link = joint.chain.link(j, cells)
            if j in values:
                logs += link.log_density(cells.x[j])
            elif j in restrictions:
                drawn, log_masses = restrictions[j].draw(link.axis, link.predictive(), rng.random(n))
                cells.set(j, drawn)
                logs += log_masses
            else:
                cells.set(j, link.draw(rng))
        return WeightedCells(cells.x, logs)

    def _proposed(self, n: int, rng: np.random.Generator) -> WeightedCells:
        """By the full conditionals, with the negative log density of proposing each."""
        chain = self.joint.chain
        values, restrictions = self.condition
        cells = self._with_values(n)
        for j in values.keys() & chain.indicators.keys():
            cells.set(chain.indicators[j], 0.0)
        logs = np.zeros(n)
        free = [j for j in self._first if j < chain.p and j not in values]
        for j in sorted(free, key=lambda j: j not in restrictions):
            if j in restrictions:
                drawn, log_masses = restrictions[j].draw(
                    chain.columns[j].axis, chain.predictive(j, cells), rng.random(n)
                )
                logs += log_masses
            else:
                drawn = chain.draw(j, cells, np.arange(n), rng)
            logs -= chain.log_factor(j, cells, drawn)
            if chain.indicators.get(j) in values:
                cells.set(j, drawn)
            else:
                chain.reveal(cells, j, drawn)
        return WeightedCells(cells.x, logs)

    def _through_full(self, n: int, rng: np.random.Generator) -> WeightedCells:
        joint = self.joint
        p = joint.chain.p
        x, logs = self._proposed(n, rng)
        cells = joint.chain.holding(x)
        logs = logs + joint.log_links(cells, [j for j in self._first if j < p])
        for j in (j for j in self._first if j >= p):
            if j in self.condition.values:
                logs += joint.chain.link(j, cells).log_density(x[j])
            else:
                joint.draw_links(cells, [j], rng)
        return WeightedCells(x, np.where(np.isnan(logs), -np.inf, logs))

    @cached_property
    def _best(self) -> tuple[Callable[[int, np.random.Generator], WeightedCells], WeightedCells]:
        """The better way to draw, and some of its draws."""
        rng = np.random.default_rng(0)
        linked = self._through_links(_PILOT_DRAWS, rng)
        if self._worth(linked) < _EFFICIENT:
            proposed = self._through_full(_PILOT_DRAWS, rng)
            if self._worth(proposed) > self._worth(linked):
                return self._through_full, proposed
        return self._through_links, linked

    def _worth(self, draws: WeightedCells) -> float:
        """Their efficiency. Draws that all break a rule have even weights, but have missed those that would count."""
        obeying = np.mean(self.joint.chain.holding(draws.x).log_exceptions() == 0)
        return min(draws.efficiency, float(obeying) + 1 / _PILOT_DRAWS)

    @cached_property
    def log_mass(self) -> float:
        """Of the condition. Along a column that has a single value, it is a density."""
        if not self.condition.columns:
            return 0.0
        draw, draws = self._best
        rng = np.random.default_rng(1)
        while draws.efficiency and _error(draws) > _WANTED_ERROR and len(draws.log_weights) < _MOST_DRAWS:
            draws = WeightedCells.joined([draws, draw(BATCH_ROWS, rng)])
        if not draws.efficiency:
            return -np.inf
        if _error(draws) > _ROUGH:
            warn(f"This answer is rough: its standard error is about {_error(draws):.0%} of it.")
        return float(np.log(draws.weights.mean()) + draws.log_weights.max())

    def _weighted_by_rules(self, n: int, rng: np.random.Generator) -> WeightedCells:
        x = self._through_full(n, rng).x
        return WeightedCells(x, self.joint.chain.holding(x).log_exceptions())

    def _resampled(self, n: int, rng: np.random.Generator) -> np.ndarray:
        """Where even the better weights are too uneven, the full conditionals answer by themselves, under the rules."""
        draw, pilot = self._best
        if self._worth(pilot) * _MOST_FOR_EACH < 1:
            if not self.joint.chain.structure.rules:
                return self._through_full(n, rng).x
            draw = self._weighted_by_rules
        draws = draw(max(n, _PILOT_DRAWS), rng)
        while _duplicates(draws, n) > _DUPLICATES and len(draws.log_weights) < _MOST_FOR_EACH * n:
            draws = WeightedCells.joined([draws, draw(n, rng)])
        running = np.cumsum(draws.weights)
        chosen = running.searchsorted((np.arange(n) + rng.random()) / n * running[-1])
        return draws.x[:, rng.permutation(chosen)]

    def sample(self, n: int, columns: list[int], rng: np.random.Generator) -> np.ndarray:
        """Of some columns."""
        chain = self.joint.chain
        rest = chain.order[len(self._first) : chain.places[columns].max() + 1].tolist()
        parts = [np.empty((len(columns), 0))]
        for start in range(0, n, BATCH_ROWS):
            size = min(n - start, BATCH_ROWS)
            x = self._resampled(size, rng) if self.condition.columns else self._through_links(size, rng).x
            cells = chain.holding(x)
            self.joint.draw_links(cells, rest, rng)
            parts.append(cells.x[columns])
        return np.hstack(parts)


def _error(draws: WeightedCells) -> float:
    return float(np.sqrt(max(1 / draws.efficiency - 1, 0) / len(draws.log_weights)))


def _duplicates(draws: WeightedCells, n: int) -> float:
    weights = draws.weights
    return float((weights / weights.sum() - 1 / n).clip(0).sum())
