"""The rows that conditionals are fitted to, and each conditional's fit as a job on them."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Self

import numpy as np

from dopt.models.chain.cells import ChainCells
from dopt.models.chain.model import Chain
from dopt.models.chain.structure import Structure
from dopt.models.conditional.columns import ModelColumn
from dopt.models.conditional.fitting import fit_conditional, fit_with_copies
from dopt.models.conditional.hyperparameters import HYPER
from dopt.models.conditional.model import Conditional
from dopt.models.conditional.screening import Screen, telling_indicators
from dopt.models.refinement.revising import NewRows
from dopt.models.regression.fitting import Fitter, TrainingRows, in_turn
from dopt.models.regression.hyperparameters import Budget
from dopt.models.regression.inputs import Inputs
from dopt.support.progress import Tick
from dopt.support.randomness import private_generator


@dataclass(frozen=True)
class ChainSample:
    """Rows in random order.

    After the table's columns comes a *missingness indicator* for each that lacks a value, then any derived column.
    """

    columns: Sequence[ModelColumn]
    owners: np.ndarray  # for each that is not derived, the table's column that it is, or that it indicates
    structure: Structure
    x: np.ndarray  # (columns, rows), dequantized, and NaN where it is missing
    recorded: np.ndarray  # the same, as the table has them
    weights: np.ndarray  # which add up to the effective rows
    inputs: Sequence[Inputs]  # of each column
    screen: Screen

    @classmethod
    def of(
        cls,
        columns: Sequence[ModelColumn],
        owners: np.ndarray,
        structure: Structure,
        x: np.ndarray,
        recorded: np.ndarray,
        weights: np.ndarray,
    ) -> Self:
        """From the columns that are not derived."""
        x, recorded, inputs = _with_derived(columns, structure, x, recorded)
        return cls(columns, owners, structure, x, recorded, weights, inputs, Screen.of(inputs))

    def with_rows(self, x: np.ndarray, recorded: np.ndarray, weights: np.ndarray) -> Self:
        """Others in place of its own, from the columns that are not derived. Its screen stays."""
        x, recorded, inputs = _with_derived(self.columns, self.structure, x, recorded)
        return replace(self, x=x, recorded=recorded, weights=weights, inputs=inputs)

    def filled(self, chain: Chain, rng: np.random.Generator) -> Self:
        """With a draw for each missing value, which is also recorded as the table would have it. Its screen stays."""
        cells = self.cells()
        chain.fill(cells, range(self.p), rng)
        recorded = self.recorded[: len(self.owners)].copy()
        x = np.where(np.isnan(recorded), cells.x, self.x[: len(self.owners)])
        for j in chain.indicators:
            rows = np.isnan(recorded[j])
            drawn = self.columns[j].recorded(cells.x[j, rows])
            recorder = self.structure.recorders[j]
            recorded[j, rows] = recorder.from_space(recorder.grid.snapped(recorder.to_space(drawn), rng))
        return self.with_rows(x, recorded, self.weights)

    @property
    def p(self) -> int:
        """The columns of the table."""
        return int(self.owners.max()) + 1

    @property
    def has_indicators(self) -> bool:
        return len(self.owners) > self.p

    def cells(self, rows: slice = slice(None)) -> ChainCells:
        """A column that has a rule is as recorded, since dequantizing it may have broken that."""
        x, ruled = self.x[: len(self.owners), rows].copy(), list(self.structure.imposed)
        x[ruled] = self.recorded[ruled][:, rows]
        return ChainCells(self.columns, self.structure, x)

    def chain(self, order: np.ndarray, links: Mapping[int, Conditional], full: Mapping[int, Conditional]) -> Chain:
        return Chain(self.columns, self.owners, self.structure, order, links, full, {})

    @property
    def is_mostly_complete(self) -> bool:
        return bool(np.isnan(self.x).any(axis=0).mean() < 0.5)

    def rows(self, chosen: np.ndarray) -> Self:
        inputs = [own.rows(chosen) for own in self.inputs]
        x, recorded = self.x[:, chosen], self.recorded[:, chosen]
        return replace(self, x=x, recorded=recorded, weights=self.weights[chosen], inputs=inputs)

    def telling(self, target: int, inputs: Sequence[int]) -> list[int]:
        """The indicators that may join some inputs. Each must show that it tells of the target, as most are noise.

        If the target nearly always goes missing with a column, the few rows that have it cannot speak for the others.
        """
        has_target = ~np.isnan(self.x[target])
        rows = np.flatnonzero(has_target)[: HYPER.screening_rows]
        places = {
            int(self.owners[k]): k
            for k in range(self.p, len(self.owners))
            if has_target[self.x[k] > 0.5].sum() > HYPER.min_overlap * has_target.mean() * self.x[k].sum()
        }
        if not (places and len(rows)):
            return []
        columns = {j: self.inputs[j].rows(rows) for j in inputs}
        indicators = {j: self.inputs[k].rows(rows) for j, k in places.items()}
        telling = telling_indicators(self.inputs[target].rows(rows), columns, indicators)
        return [places[j] for j in telling[: HYPER.max_inputs // 2]]


def _with_derived(
    columns: Sequence[ModelColumn], structure: Structure, x: np.ndarray, recorded: np.ndarray
) -> tuple[np.ndarray, np.ndarray, list[Inputs]]:
    cells = ChainCells(columns, structure, recorded)
    derived = [structure.derived(k, cells.values) for k in structure.operands]
    residuals = [x[j] - structure.offset(j, cells.values) for j in structure.residuals]
    x, recorded = np.vstack([x, *derived[: len(structure.features)], *residuals]), np.vstack([recorded, *derived])
    return x, recorded, [column.as_input(own) for column, own in zip(columns, recorded, strict=True)]


@dataclass(frozen=True)
class ConditionalJob:
    """The fit of a link, of a marginal, or with `later` of a full conditional."""

    target: int
    candidates: Sequence[int]  # of which, with those derived from them, it takes the most telling as inputs
    budget: Budget
    later: Sequence[int] | None = None  # the columns after it in the chain, which its copies often hide
    most_inputs: int = HYPER.max_inputs

    def __call__(self, sample: ChainSample, heartbeat: Tick) -> tuple[Conditional, float]:
        return self.fit(sample, Fitter(partial(in_turn, heartbeat), self.budget))

    def fit(self, sample: ChainSample, fitter: Fitter) -> tuple[Conditional, float]:
        """With the mean log density of held-out rows."""
        candidates = [*self.candidates, *sample.structure.derived_from(self.candidates)]
        inputs = sample.screen.inputs(self.target, candidates, self.most_inputs)
        screening_cost = HYPER.screening_cost * math.log(max(len(candidates) / self.most_inputs, 1))
        fitter = fitter._replace(budget=fitter.budget._replace(screening_cost=screening_cost))
        if self.later is not None:
            inputs += tuple(sample.telling(self.target, inputs))
        originals = np.flatnonzero(~np.isnan(sample.x[self.target]))
        used = *inputs, *sample.structure.sources_of(self.target, self.candidates)
        copied, is_hidden = self._copies(sample, len(originals), used)
        numbers = np.r_[np.arange(len(originals)), copied]
        is_hidden = np.hstack([np.zeros((len(used), len(originals)), bool), is_hidden])
        parts = [
            sample.inputs[j].rows(originals[numbers]).hiding(own) for j, own in zip(inputs, is_hidden, strict=False)
        ]
        weights = sample.weights[originals[numbers]]
        weights[len(originals) :] *= min(HYPER.masked_weight * len(originals) / max(len(copied), 1), 1)
        lacking = np.flatnonzero(np.isnan(sample.x[self.target]))[: HYPER.min_masked_rows]
        unlabelled = Inputs.joined([sample.inputs[j].rows(lacking) for j in inputs], len(lacking))
        rows = TrainingRows(Inputs.joined(parts, len(numbers)), weights, numbers, len(originals), unlabelled)
        rows = rows.rows(np.arange(len(numbers)))
        column = sample.columns[self.target]
        x = sample.x[self.target, originals[numbers]]
        if column.axis.has_number and column.step[0]:
            values = {
                j: np.where(own, np.nan, sample.recorded[j, originals[numbers]])
                for j, own in zip(used, is_hidden, strict=True)
                if sample.columns[j].axis.has_number and (j < sample.p or j not in inputs)
            }
            conditional, logs = fit_with_copies(fitter, column, inputs, rows, x, values)
        else:
            conditional, logs = fit_conditional(fitter, column.axis, column.is_ordered, inputs, rows, x)
        return conditional, float(np.average(logs, weights=rows.weights[: len(logs)])) if len(logs) else 0.0

    def _copies(self, sample: ChainSample, rows: int, used: Sequence[int]) -> tuple[np.ndarray, np.ndarray]:
        """The rows that are copied, and which of the used columns each copy hides."""
        if self.later is None or not len(used) or not rows:
            return np.empty(0, int), np.empty((len(used), 0), bool)
        count = min(np.clip(rows, HYPER.min_masked_rows, HYPER.max_masked_rows), HYPER.max_masks_of_a_row * rows)
        rng = private_generator("hidden inputs", self.budget.seed, self.target)
        return np.arange(count) % rows, self._masks(sample, count, used, rng)

    def _masks(self, sample: ChainSample, count: int, used: Sequence[int], rng: np.random.Generator) -> np.ndarray:
        """Each hides its own fraction of the table's columns."""
        owners = [sample.owners[sample.structure.behind([j])] for j in used]
        columns = np.unique(np.concatenate(owners))
        is_hidden = rng.random((len(columns), count)) < rng.random(count)
        is_hidden |= np.isin(columns, self.later or ())[:, None] & (rng.random(count) < HYPER.later_hidden)
        is_hidden[rng.integers(len(columns), size=count), np.arange(count)] = True
        return np.array([is_hidden[columns.searchsorted(own)].any(axis=0) for own in owners])

    def new_rows(self, sample: ChainSample, conditional: Conditional, rng: np.random.Generator) -> NewRows:
        """Other rows for the conditional that it fitted. For a full one, some of them hide inputs."""
        rows = np.flatnonzero(~np.isnan(sample.x[self.target]))
        used = *conditional.inputs, *conditional.sources
        is_hidden = np.zeros((len(used), len(rows)), bool)
        if self.later is not None and used:
            is_masked = rng.random(len(rows)) < HYPER.masked_new_rows
            is_hidden[:, is_masked] = self._masks(sample, int(is_masked.sum()), used, rng)
        parts = [
            sample.inputs[j].subset(rows).hiding(own) for j, own in zip(conditional.inputs, is_hidden, strict=False)
        ]
        sources = sample.recorded[list(conditional.sources)][:, rows]
        sources[is_hidden[len(parts) :]] = np.nan
        return NewRows(Inputs.joined(parts, len(rows)), sample.x[self.target, rows], sources, sample.weights[rows])
