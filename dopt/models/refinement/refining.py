"""The two halves of a round that refines a conditional with grids: counting them, and weighing them to propose more."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from dopt.models.conditional.model import Conditional
from dopt.models.refinement.fit_grids import GridProblem, count_grids, propose_grids, weigh_grids
from dopt.models.refinement.revising import FIXED, LOCATION, SCALE, SHAPE, STATES, NewRows, RegressionKey, revised
from dopt.models.regression.grids import GridLayout
from dopt.models.regression.hyperparameters import HYPER
from dopt.models.regression.regressor import Regressor

GridSums = dict[RegressionKey, dict[GridLayout, np.ndarray]]
Proposals = dict[RegressionKey, dict[GridLayout, float]]  # with the nats that held-out rows expect of each


class RoundResult(NamedTuple):
    conditional: Conditional
    log_density: float  # the mean of the held-out rows
    proposals: Proposals


def counted(conditional: Conditional, rows: NewRows, layouts: Mapping[RegressionKey, Sequence[GridLayout]]) -> GridSums:
    counter = _GridCounter(layouts)
    revised(conditional, rows, counter)
    return counter.sums


def first_proposals(conditional: Conditional, held_out: NewRows, more_rows: float) -> RoundResult:
    """For a round that has so many times the held-out rows."""
    proposer = _GridWeigher(None, more_rows)
    revised(conditional, held_out, proposer)
    return RoundResult(conditional, held_out.log_density(conditional), proposer.proposals)


def refined(last: RoundResult, held_out: NewRows, sums: GridSums, more_rows: float) -> RoundResult:
    """Only regressions that were counted propose again, and only if there are `more_rows`.

    The Pólya trees were fitted to the old base. So a better one may lose on the whole, and is then left as it was.
    """
    conditional, before, _ = last
    of_trees = {key: own for key, own in sums.items() if key[0] not in (LOCATION, SCALE)}
    for tried in [sums, of_trees] if len(of_trees) < len(sums) else [sums]:
        weigher = _GridWeigher(tried, more_rows)
        new = revised(conditional, held_out, weigher)
        after = held_out.log_density(new) if weigher.has_changed else before
        if after >= before:
            return RoundResult(new, after, _with_nearby(new, weigher.proposals, weigher.gains))
    return RoundResult(conditional, before, {})


def _with_nearby(conditional: Conditional, proposals: Proposals, gains: Proposals) -> Proposals:
    """What has gained at one cut is likely to gain next to it too, though too faintly for the held-out rows to find."""
    number = conditional.number
    trees = {STATES: conditional.states.tree, FIXED: number and number.fixed, SHAPE: number and number.shape}
    proposals = dict(proposals)
    for (part, k), own in gains.items():
        if tree := trees.get(part):
            for other in tree.next_to(k):
                nearby = {layout: HYPER.gain_nearby * gain for layout, gain in own.items()}
                proposals[part, other] = nearby | proposals.get((part, other), {})
    return proposals


def _is_among(keys: Iterable[RegressionKey], part: str, cut: int | None) -> bool:
    return any(own == part and cut in (None, k) for own, k in keys)


@dataclass
class _GridCounter:
    layouts: Mapping[RegressionKey, Sequence[GridLayout]]
    sums: GridSums = field(default_factory=dict)

    def wants(self, part: str, cut: int | None = None) -> bool:
        return _is_among(self.layouts, part, cut)

    def __call__(self, key: RegressionKey, regressor: Regressor, problem: GridProblem) -> tuple[Regressor, np.ndarray]:
        self.sums[key] = count_grids(problem, self.layouts[key])
        return regressor, problem.outputs


@dataclass
class _GridWeigher:
    sums: GridSums | None  # None before the first round
    more_rows: float
    proposals: Proposals = field(default_factory=dict)
    gains: Proposals = field(default_factory=dict)  # of the grids that it kept, if there are more rows
    has_changed: bool = False

    def wants(self, part: str, cut: int | None = None) -> bool:
        return self.sums is None or _is_among(self.sums, part, cut)

    def __call__(self, key: RegressionKey, regressor: Regressor, problem: GridProblem) -> tuple[Regressor, np.ndarray]:
        grids, gains, added = weigh_grids(problem, self.sums[key] if self.sums else {})
        if grids:
            self.has_changed = True
            regressor = regressor.with_grids(grids)
            problem = problem._replace(outputs=problem.outputs + added)
        if self.more_rows:
            self.gains[key] = gains
            again = {layout: HYPER.gain_again * gain for layout, gain in gains.items()}
            if proposed := again | propose_grids(problem, regressor, self.more_rows, key[0] in (FIXED, SHAPE)):
                self.proposals[key] = proposed
        return regressor, problem.outputs
