"""The values of one column that a rule allows in each row, and a predictive distribution that heeds them.

An equation allows one cell, and so is a point mass whose place depends on the row. An order is a bound.
"""

from typing import NamedTuple, Self

import numpy as np

from dopt.models.chain.recorder import Recorder
from dopt.models.conditional.predictive import Predictive, joined_edges
from dopt.models.mixture.columns.axes import Axis
from dopt.models.rules.constraint import Constraint
from dopt.models.rules.expressions import Values
from dopt.models.rules.solving import is_periodic, is_solvable, roots
from dopt.transforms.space import INNERMOST

_TRIED = np.r_[1e-5, 1e-4, 1e-3, np.arange(1, 256) / 256, 1 - 1e-3, 1 - 1e-4, 1 - 1e-5]
_FEW_STEPS = 128


class Allowed(NamedTuple):
    """The column's marginal CDF, cut into pieces in each of which a rule is either true or false."""

    edges: np.ndarray | None  # (rows, pieces + 1). Without, the pieces are the levels of a category
    is_broken: np.ndarray  # (rows, pieces)
    exceptions: float

    @classmethod
    def of(cls, rule: Constraint, axis: Axis, recorder: Recorder, others: Values, rows: int) -> Self | None:
        """The values of the rule's other columns have the shape (rows, 1). None if it cannot be imposed here."""
        edges = None
        if recorder.is_category:
            tried = np.arange(float(axis.states))[None]
        else:
            borders = _borders(rule, axis, recorder, others, rows)
            if borders is None:
                return None
            inner = axis.curve.to_unit(np.nan_to_num(borders, nan=-np.inf).clip(-1e300, 1e300).ravel())
            edges = joined_edges(inner.reshape(borders.shape), np.array([0.0, 1.0]))
            middles = (edges[:, :-1] + np.diff(edges) / 2).clip(*INNERMOST)
            tried = recorder.to_table(axis.curve.from_unit(middles.ravel()).reshape(middles.shape))
            edges = np.broadcast_to(edges, (rows, edges.shape[1]))
        is_broken = rule.is_broken({**others, recorder.name: tried})
        return cls(edges, np.broadcast_to(is_broken, (rows, tried.shape[1])), rule.exceptions)

    @property
    def matters(self) -> np.ndarray:
        """For each row, whether some values break the rule and some do not."""
        has_width = True if self.edges is None else np.diff(self.edges) > 0
        return (self.is_broken & has_width).any(axis=1) & (~self.is_broken & has_width).any(axis=1)

    def rows(self, chosen: np.ndarray) -> Self:
        return self._replace(edges=None if self.edges is None else self.edges[chosen], is_broken=self.is_broken[chosen])

    def imposed_on(self, predictive: Predictive) -> tuple[Predictive, np.ndarray]:
        """With no more mass on the values that break the rule than its exceptions; and the rows that this changes."""
        edges, masses, is_broken = predictive.edges, predictive.masses, self.is_broken
        if self.edges is not None:
            edges = joined_edges(predictive.edges, self.edges)
            middles = edges[:, :-1] + np.diff(edges) / 2
            masses = predictive.height_at(middles) * np.diff(edges)  # a difference of the CDF would lose a narrow cell
            is_broken = np.take_along_axis(is_broken, Predictive(self.edges, is_broken).cell(middles), 1)
        outside, inside = (np.sum(masses * own, axis=1, keepdims=True) for own in (is_broken, ~is_broken))
        is_changed = (outside > self.exceptions) & (inside > 0)
        with np.errstate(invalid="ignore", divide="ignore", over="ignore"):
            scaled = np.where(is_broken, masses / outside * self.exceptions, masses / inside * (1 - self.exceptions))
        return Predictive.of(edges, np.where(is_changed, scaled, masses)), is_changed[:, 0]


def _borders(rule: Constraint, axis: Axis, recorder: Recorder, others: Values, rows: int) -> np.ndarray | None:
    """As the chain's numbers, for each row or for all. A rule that cannot be solved is tried at quantiles."""
    repeats = is_periodic(rule.expression, recorder.name)
    if is_solvable(rule.expression, recorder.name) and not repeats:
        found = [np.broadcast_to(root, (rows, 1)) for root in roots(rule.expression, recorder.name, others)]
        with np.errstate(invalid="ignore", over="ignore"):
            return recorder.borders(np.hstack(found))
    if not axis.has_number:
        return axis.cells.reshape(1, -1)
    tried = np.unique(recorder.to_table(axis.curve.from_unit(_TRIED)))
    needs_every_step = repeats or rule.expression.operation == "="
    return None if needs_every_step and len(tried) > _FEW_STEPS else recorder.borders(tried[None])
