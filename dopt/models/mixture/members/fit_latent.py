"""Fit members to a table with categories or missing values. Each fit is one task.

A mixture grows on the sample as it was drawn, in which a rare level has all its rows. Its last steps of EM then weigh
the rows as the whole table does.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from dopt.models.mixture import categorical, em, growth
from dopt.models.mixture.columns.axes import Axes
from dopt.models.mixture.columns.warps import MarginalTransforms, Points, Warp
from dopt.models.mixture.halving import divide
from dopt.models.mixture.hyperparameters import HYPER
from dopt.models.mixture.members.latent import LatentMember
from dopt.models.mixture.model import Mixture
from dopt.models.mixture.rows import Rows
from dopt.schema.ties import Ties
from dopt.support.progress import Tick
from dopt.support.randomness import private_generator


@dataclass(frozen=True)
class TableSample:
    """Rows in random order, with NaN for a missing value."""

    axes: Axes
    x: np.ndarray  # (columns, rows)
    weights: np.ndarray  # which add up to the effective rows
    inclusion: np.ndarray  # the probability with which each row was sampled
    ties: Sequence[Ties | None]
    frequencies: Sequence[np.ndarray]  # of the states of each categorical variable

    def points(self, seed: int) -> Points:
        return self.axes.from_data(dequantize(self.x, self.ties, seed, 0))

    def rows(self, transforms: MarginalTransforms, seed: int) -> tuple[Rows, np.ndarray]:
        rows, log_jacobian = self.axes.rows(self.points(seed), transforms)
        return replace(rows, weights=self.weights, expansion=self.inclusion.min() / self.inclusion), log_jacobian

    @property
    def held_out(self) -> slice:
        return slice(len(self.weights) // HYPER.held_out_one_in)


def dequantize(x: np.ndarray, ties: Sequence[Ties | None], seed: int, first_row: int) -> np.ndarray:
    """A copy of some rows, with each tied value somewhere in its cell."""
    moved = np.array(x, order="C")
    for j, own in enumerate(ties):
        if own and own.exist:
            own.dequantize(moved[j], seed, j, first_row)
    return np.where(np.isnan(x), np.nan, moved)


def independent(sample: TableSample) -> LatentMember:
    """Each column follows its own marginal CDF, with its heavy tails."""
    p = len(sample.axes.numbers)
    return LatentMember(sample.axes, (Warp(),) * p, Mixture.standard(p, categorical.independent(sample.frequencies)))


def fit_pilot(
    transforms: MarginalTransforms, most: int, seed: int, sample: TableSample, heartbeat: Tick
) -> tuple[LatentMember, np.ndarray]:
    """A fit that finds how many components the table bears; and the held-out rows' log densities before it saw them."""
    rows, log_jacobian = sample.rows(transforms, seed)
    held = rows[sample.held_out]
    fitted = rows[len(held) :]
    rng = private_generator("classes", seed)
    first = _start(fitted, sample.frequencies, rng)
    best = growth.stop_early(
        first,
        growth.grow(first, fitted.as_drawn(), most, rng),
        lambda stage: em.log_density(stage, held),
        held.as_drawn().weights,
        HYPER.stage_margin,
        HYPER.patient_components,
    )
    if np.ptp(rows.expansion):
        best = em.refine(best, fitted, HYPER.final_steps)
    logs = em.log_density(best, held) + log_jacobian[sample.held_out]
    if len(best) == 1:  # it gets no restarts, so its parents are chosen from all the rows
        best = growth.one_component(rows, sample.frequencies, rng)
    return LatentMember(sample.axes, transforms, em.refine(best, rows, HYPER.final_steps)), logs


def fit_restart(pilot: LatentMember, most: int, seed: int, sample: TableSample, heartbeat: Tick) -> LatentMember:
    """Another fit, to all the rows, with more components than its pilot fit."""
    count = min(HYPER.restart_growth * len(pilot.mixture), most)
    rows, _ = sample.rows(pilot.transforms, seed)
    rng = private_generator("classes", seed)
    mixture = growth.halved_until(_start(rows, sample.frequencies, rng), rows.as_drawn(), count, rng)
    return pilot._replace(mixture=em.refine(mixture, rows, HYPER.final_steps))


def _start(rows: Rows, frequencies: Sequence[np.ndarray], rng: np.random.Generator) -> Mixture:
    """A component for each stratum of the sample, since halving seldom finds a few rows of a rare level."""
    drawn = rows.as_drawn()
    single = growth.one_component(drawn, frequencies, rng)
    rates, strata = np.unique(np.log2(rows.expansion).round(), return_inverse=True)
    return single if len(rates) == 1 else divide(single, np.zeros(len(rates), np.int64), drawn, strata)
