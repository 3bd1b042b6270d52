"""The phase `transforms`: the candidate marginal transforms under which members are to be fitted."""

from collections.abc import Sequence
from functools import partial

import numpy as np

from dopt.cluster.heartbeat import Heartbeat
from dopt.models.flow.flow import choose_parting
from dopt.models.flow.parting import Parting
from dopt.models.mixture.columns.choice import TransformChoice, choose_transforms, with_breaks
from dopt.models.mixture.hyperparameters import HYPER
from dopt.models.mixture.members.fit_centred import CubeSample
from dopt.schema.ties import Ties
from dopt.support.randomness import private_generator
from dopt.tasks.estimate.sample import SharedSample
from dopt.transforms.space import Marginal


def choose_candidates(
    ties: Sequence[Ties],
    borders: Sequence[np.ndarray],
    sampled: SharedSample,
    effective_rows: float,
    most: int,
    seed: int,
) -> tuple[list[TransformChoice], Parting]:
    """Those of centred members, the best first. Last comes an empty one for uncentred members, with their parting."""
    marginals = sampled.sample.marginals
    optimism = np.array([HYPER.knot_optimism * len(marginal.table()) / effective_rows for marginal in marginals])
    masses = {j: ends for j, ends in enumerate(map(_largest_point_mass, ties, marginals)) if ends}
    in_cube = [marginal.to_unit(places) for marginal, places in zip(marginals, borders, strict=True)]
    choices, parting = sampled.each(
        "transforms", [partial(_choices, optimism, masses, most, seed), partial(_parting, in_cube)]
    )
    return [*choices, TransformChoice((), float(optimism.sum()))], parting


def _largest_point_mass(ties: Ties, marginal: Marginal) -> tuple[float, float] | None:
    """Its ends in the cube, if one recorded value has so much of the mass that no smooth warp could do it justice."""
    values = marginal.from_unit(np.linspace(0, 1, 201)[1:-1])
    low, high = map(marginal.to_unit, np.transpose([ties.zones.cell(value) for value in values]).copy())
    heaviest = np.argmax(high - low)
    if high[heaviest] - low[heaviest] <= (HYPER.scored_point_mass if _is_spike(ties, marginal) else HYPER.scored_step):
        return None
    return float(low[heaviest]), float(high[heaviest])


def _is_spike(ties: Ties, marginal: Marginal) -> bool:
    jumps = np.sort(ties.jumps)
    is_cell = np.diff(jumps) <= 1.01 * ties.zones.width.max()
    return bool(
        ties.point_masses and np.diff(marginal.to_unit(jumps))[is_cell].max(initial=0) > HYPER.scored_point_mass
    )


def _choices(
    optimism: np.ndarray,
    masses: dict[int, tuple[float, float]],
    most: int,
    seed: int,
    sample: CubeSample,
    heartbeat: Heartbeat,
) -> list[TransformChoice]:
    """At most so many, and one more with the point masses set apart. A rare flag is set apart in all."""
    points = sample.points
    must_score = np.isin(np.arange(len(optimism)), list(masses))
    choices = choose_transforms(points, sample.weights, optimism, must_score, private_generator("transforms", seed))[
        :most
    ]
    breaks = {j: _inner_ends(ends, points.u[j]) for j, ends in masses.items()}
    flags = {j: (low, high) for j, (low, high) in breaks.items() if high - low > 1 - HYPER.rare_flag}
    choices = [with_breaks(choice, flags, points, sample.weights) for choice in choices]
    return choices if len(flags) == len(masses) else [*choices, with_breaks(choices[0], breaks, points, sample.weights)]


def _inner_ends(ends: tuple[float, float], u: np.ndarray) -> tuple[float, float]:
    """An end with no rows beyond it moves to the face of the cube."""
    low, high = ends
    return low if u.min() < low else 0.0, high if u.max() > high else 1.0


def _parting(borders: list[np.ndarray], sample: CubeSample, heartbeat: Heartbeat) -> Parting:
    weights = sample.weights if np.ptp(sample.weights) else None
    return choose_parting(np.ascontiguousarray(sample.points.u.T), weights, borders)
