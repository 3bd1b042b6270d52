"""The phase `views`: the ways in which members are to be fitted."""

from functools import partial

import numpy as np

from dopt.boosting.flow import choose_parting
from dopt.boosting.parting import Parting
from dopt.cluster.pulse import Pulse
from dopt.mixture.members import Sample
from dopt.mixture.views import Choice, choose_views, with_piles_apart
from dopt.phases.prepare import Prepared
from dopt.phases.sample import Sampled
from dopt.randomness import private_generator
from dopt.space.space import Marginal
from dopt.space.ties import Ties

_OPTIMISM = 3.0  # the nats by which each knot of a column's curve flatters the rows that it was fitted to
_RARE = 0.02  # of the rows
_PILE, _LEVEL = 0.01, 0.15  # with such a share of its rows in one pile or on one step, a column needs normal scores


def choose_lines(
    table: Prepared, sampled: Sampled, effective_rows: float, most: int, seed: int
) -> tuple[list[Choice], Parting]:
    """Views for centred members, the best first. Last comes an empty one for uncentred members, with their parting."""
    marginals = table.encoder.space.marginals
    optimism = np.array([_OPTIMISM * len(marginal.table()) / effective_rows for marginal in marginals])
    piles = {j: pile for j, pile in enumerate(map(_largest_pile, table.encoder.cleaner.ties, marginals)) if pile}
    borders = [marginal.to_unit(places) for marginal, places in zip(marginals, table.borders, strict=True)]
    views, parting = sampled.each("views", [partial(_views, optimism, piles, most, seed), partial(_parting, borders)])
    return [*views, Choice((), float(optimism.sum()))], parting


def _largest_pile(ties: Ties, marginal: Marginal) -> tuple[float, float] | None:
    """Its ends in the cube, if one recorded value has so much of the mass that no smooth warp could do it justice."""
    values = marginal.from_unit(np.linspace(0, 1, 201)[1:-1])
    low, high = map(marginal.to_unit, np.transpose([ties.zones.cell(value) for value in values]).copy())
    heaviest = np.argmax(high - low)
    if high[heaviest] - low[heaviest] <= (_PILE if _is_spike(ties, marginal) else _LEVEL):
        return None
    return float(low[heaviest]), float(high[heaviest])


def _is_spike(ties: Ties, marginal: Marginal) -> bool:
    jumps = np.sort(ties.jumps)
    is_cell = np.diff(jumps) <= 1.01 * ties.zones.width.max()
    return bool(ties.piles and np.diff(marginal.to_unit(jumps))[is_cell].max(initial=0) > _PILE)


def _views(
    optimism: np.ndarray, piles: dict[int, tuple[float, float]], most: int, seed: int, sample: Sample, pulse: Pulse
) -> list[Choice]:
    """At most so many, and one more with the piles set apart. A rare flag is set apart in all."""
    points = sample.points
    must_score = np.isin(np.arange(len(optimism)), list(piles))
    views = choose_views(points, sample.weights, optimism, must_score, private_generator("transforms", seed))[:most]
    breaks = {j: _inner_ends(ends, points.u[j]) for j, ends in piles.items()}
    flags = {j: (low, high) for j, (low, high) in breaks.items() if high - low > 1 - _RARE}
    views = [with_piles_apart(view, flags, points, sample.weights) for view in views]
    return views if len(flags) == len(piles) else [*views, with_piles_apart(views[0], breaks, points, sample.weights)]


def _inner_ends(ends: tuple[float, float], u: np.ndarray) -> tuple[float, float]:
    """An end with no rows beyond it moves to the face of the cube."""
    low, high = ends
    return low if u.min() < low else 0.0, high if u.max() > high else 1.0


def _parting(borders: list[np.ndarray], sample: Sample, pulse: Pulse) -> Parting:
    weights = sample.weights if np.ptp(sample.weights) else None
    return choose_parting(np.ascontiguousarray(sample.points.u.T), weights, borders)
