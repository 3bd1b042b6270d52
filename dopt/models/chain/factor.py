"""One column's distribution in some rows: a conditional, moved by the column's offset, and held to its rules."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from dopt.models.chain.allowed import Allowed
from dopt.models.chain.cells import ChainCells
from dopt.models.conditional.copies import INSIDE
from dopt.models.conditional.model import Conditional
from dopt.models.conditional.predictive import Predictive, gathered
from dopt.models.mixture.columns.axes import Axis
from dopt.models.mixture.columns.warps import Points
from dopt.models.regression.inputs import Inputs
from dopt.transforms.space import INNERMOST

_MOST_MASSES = 1 << 21  # at once


@dataclass(frozen=True)
class Factor:
    """Its methods take and give values for its own rows alone."""

    j: int
    conditional: Conditional  # of the column, or of its residual
    cells: ChainCells
    rows: np.ndarray
    inputs: Inputs
    unseen: Sequence[int] = ()  # columns that its rules take as hidden

    @property
    def axis(self) -> Axis:
        return self.cells.columns[self.j].axis

    @cached_property
    def _sources(self) -> np.ndarray:
        return self.cells.recorded(self.conditional.sources, self.rows).reshape(
            len(self.conditional.sources), len(self.rows)
        )

    @cached_property
    def _offset(self) -> np.ndarray | None:
        structure = self.cells.structure
        k = structure.residuals.get(self.j)
        is_residual = k is not None and self.conditional.axis is self.cells.columns[k].axis
        return structure.offset(self.j, self.cells.values)[self.rows] if is_residual else None

    def _allowed(self, some: np.ndarray) -> Iterator[Allowed]:
        structure = self.cells.structure
        for rule in structure.imposed.get(self.j, ()):
            recorder = structure.recorders[self.j]
            names = [name for name in rule.columns if name != recorder.name]
            others = structure.named(names, lambda k: self._seen(k)[self.rows[some], None])
            if rule.needs_every_cell and any(np.isnan(own).all() for own in others.values()):
                continue
            if allowed := Allowed.of(rule, self.axis, recorder, others, len(some)):
                yield allowed

    def _seen(self, k: int) -> np.ndarray:
        return np.full(len(self.cells), np.nan) if k in self.unseen else self.cells.values(k)

    def _unruled(self, some: np.ndarray, fineness: int) -> Predictive:
        own = self.conditional.predictive(self.inputs.rows(some), fineness, self._sources[:, some])
        if self._offset is None:
            return own
        residuals = self.conditional.axis.curve.from_unit(own.edges.ravel().clip(*INNERMOST)).reshape(own.edges.shape)
        edges = self.axis.curve.to_unit((residuals + self._offset[some, None]).ravel()).reshape(residuals.shape)
        edges[:, 0], edges[:, -1] = 0, 1
        return Predictive.of(np.maximum.accumulate(edges, axis=1), own.masses)

    def _ruled(self, fineness: int = 1) -> Iterator[tuple[np.ndarray, Predictive]]:
        """The places of the rows in which the rules change anything, with their distributions."""
        if self.j not in self.cells.structure.imposed:
            return
        size = _MOST_MASSES // max(self.axis.states, 256)
        for start in range(0, len(self.rows), size):
            some = np.arange(start, min(start + size, len(self.rows)))
            each = list(self._allowed(some))
            places = np.flatnonzero(np.any([own.matters for own in each], axis=0))
            if not len(places):
                continue
            predictive, is_changed = self._unruled(some[places], fineness), np.zeros(len(places), bool)
            for allowed in each:
                predictive, own = allowed.rows(places).imposed_on(predictive)
                is_changed |= own
            if is_changed.any():
                yield some[places[is_changed]], predictive.rows(is_changed)

    def log_unruled(self, x: np.ndarray) -> np.ndarray:
        return self.conditional.log_density(self.inputs, x if self._offset is None else x - self._offset, self._sources)

    def log_density(self, x: np.ndarray) -> np.ndarray:
        logs = self.log_unruled(x)
        for some, predictive in self._ruled():
            points = Points.from_data([self.axis.curve], x[None, some])
            with np.errstate(divide="ignore"):
                logs[some] = np.log(predictive.height_at(points.u.T)[:, 0]) + points.log_slope[0]
        return logs

    def draw(self, rng: np.random.Generator) -> np.ndarray:
        x = self.conditional.draw(self.inputs, rng, self._sources)
        x = x if self._offset is None else x + self._offset
        for some, (edges, masses) in self._ruled():
            running = np.cumsum(masses, axis=1)
            cell = np.sum(running <= rng.random((len(some), 1)) * running[:, -1:], axis=1, keepdims=True)
            low, high = (np.take_along_axis(edges, own, 1)[:, 0] for own in (cell, cell + 1))
            u = low + (high - low) * rng.uniform(INSIDE, 1 - INSIDE, len(some))
            x[some] = self.axis.curve.from_unit(u.clip(*INNERMOST))
        return x

    def predictive(self, fineness: int = 1) -> Predictive:
        """On the column's own marginal CDF."""
        parts = list(self._ruled(fineness))
        others = np.setdiff1d(np.arange(len(self.rows)), [place for some, _ in parts for place in some.tolist()])
        if len(others) or not parts:
            parts.append((others, self._unruled(others, fineness)))
        return parts[0][1] if len(parts) == 1 else gathered([own for _, own in parts], [some for some, _ in parts])
