"""Grow a mixture by stages: split the components where that pays, and let EM settle them all."""

from collections.abc import Iterator

import numpy as np

from dopt.mixture import em
from dopt.mixture.gaussians import Mixture
from dopt.mixture.moments import feature_count
from dopt.mixture.splitting import find_splits

_STEPS = 3  # of EM after a stage's splits, or up to four times that for a small mixture
_SMALL = 32  # components
_ROWS_PER_FEATURE = 20  # and component: more rows would add time to a stage, and little else
_LEAST_GROWTH = 1.1  # of a stage that is worth following with another


def one_gaussian(rows: em.Rows) -> Mixture:
    p = len(rows.z)
    return em.refine(Mixture(np.ones(1), np.zeros((1, p)), np.eye(p)[None]), rows, 1)


def strict_cost(rows: em.Rows) -> float:
    """A gain, in nats, that the split of a true Gaussian seldom makes."""
    return 1.5 * feature_count(len(rows.z)) + np.log(rows.weights.sum()) / 2


def lenient_cost(rows: em.Rows) -> float:
    """One that it often makes, but from which the splits of a real table still help on other rows."""
    return 0.5 * feature_count(len(rows.z)) + 1


def grow(mixture: Mixture, rows: em.Rows, cost: float, most: int, rng: np.random.Generator) -> Iterator[Mixture]:
    """Larger and larger mixtures, up to `most` components. A split must gain `cost`. The rows come in random order."""
    while len(mixture) < most:
        before = len(mixture)
        splits = find_splits(mixture, rows, rng)
        best = np.argsort((cost - splits.gain) / splits.tried, kind="stable")[: most - before]
        best = best[splits.gain[best] > cost]
        if not len(best):
            return
        sums = splits.whole / splits.tried[:, None]
        halves = splits.half[best] / splits.tried[best, None]
        sums[best] -= halves
        mixture = em.maximise(np.vstack([sums, halves]), mixture.p)
        enough_rows = int(_ROWS_PER_FEATURE * sums.size) + 4096
        mixture = em.refine(mixture, rows.first(enough_rows), _STEPS * int(np.clip(_SMALL / before, 1, 4)))
        yield mixture
        if len(mixture) < _LEAST_GROWTH * before:
            return
