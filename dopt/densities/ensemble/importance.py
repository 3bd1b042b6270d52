"""Importance sampling: an integral is the proposal's closed form, times the mean ratio of the two over its draws.

The draws are seeded, so an answer is the same each time. Where there are no trees and no bounds the ratio is 1.
"""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from dopt.models.mixture.conditioning import quasi_random
from dopt.models.mixture.members.proposal import Proposal

_BOX_DRAWS = 1 << 13, 1 << 16  # the second only if the first leave too large an error
_BOX_ERROR = 0.01
_POINT_DRAWS = 32, 96, 384  # for each point, by rounds
_POINT_ERROR = 0.03
_POINTS = 128  # at once
_CAPPED = 1e-3  # the most of the mass that conditional draws may miss, at the highest ratios


@dataclass(frozen=True)
class WeightedDraws:
    """Draws from the proposal in a box. Their weights are in units of exp(log_unit)."""

    u: np.ndarray
    proposed: np.ndarray  # weights that stand for the proposal
    own: np.ndarray  # and for the density
    log_unit: float


@dataclass(frozen=True)
class ImportanceSampler:
    proposal: Proposal
    log_ratio: Callable[[np.ndarray], np.ndarray]  # of the density to the proposal
    least: float  # the density is nowhere lower
    _last: dict[bytes, WeightedDraws] = field(default_factory=dict)

    def weighted(self, box: np.ndarray, n: int, rng: np.random.Generator, is_quasi: bool = True) -> WeightedDraws:
        u, log_weight = self.proposal.in_box(box, n, rng, is_quasi)
        proposed = np.exp(log_weight - log_weight.max())
        return WeightedDraws(u, proposed, proposed * np.exp(self.log_ratio(u)), log_weight.max())

    def many(self, box: np.ndarray) -> WeightedDraws:
        """It keeps the last ones, since each panel of a picture asks for them."""
        draws = self._last.get(box.tobytes()) or self.weighted(box, _BOX_DRAWS[-1], np.random.default_rng(0))
        self._last.clear()
        self._last[box.tobytes()] = draws
        return draws

    def integral(self, box: np.ndarray) -> tuple[float, float]:
        """Over a box, as a density along its flat axes; and about its relative standard error."""
        for n in _BOX_DRAWS:
            draws = self.weighted(box, n, np.random.default_rng(0))
            total = draws.own.sum()
            surprise = draws.own - draws.proposed * total / draws.proposed.sum()
            # With few effective draws, the proposal's own mass is unsure too.
            is_rare = draws.proposed.sum() ** 2 < n / 4 * (draws.proposed @ draws.proposed)
            error = float(np.linalg.norm(draws.own - draws.own.mean() if is_rare else surprise) / total)
            if error <= _BOX_ERROR:
                break
        return float(total * np.exp(draws.log_unit)), error

    def log_marginal(self, fixed: np.ndarray, u: np.ndarray, p: int) -> np.ndarray:
        """At points that have only the fixed ones of p columns, and a second row with relative standard errors.

        All the points get the same draws, so their errors vary smoothly.
        """
        rng = np.random.default_rng(0)
        rounds = []
        for n in _POINT_DRAWS:
            picks = (np.arange(n) + rng.random()) / n
            rounds.append(np.vstack([picks, quasi_random(p - len(fixed), n, rng)]))
        logs = [self._log_marginal(fixed, u[:, k : k + _POINTS], rounds) for k in range(0, u.shape[1], _POINTS)]
        return np.hstack([np.empty((2, 0)), *logs])

    def _log_marginal(self, fixed: np.ndarray, u: np.ndarray, rounds: list[np.ndarray]) -> np.ndarray:
        logs, count, total, squares = np.zeros((4, u.shape[1]))
        unsure = np.arange(u.shape[1])
        for uniforms in rounds:
            logs[unsure], whole, is_inside = self.proposal.completed(fixed, u[:, unsure], uniforms)
            ratio = np.zeros(is_inside.shape)
            ratio[is_inside] = np.exp(self.log_ratio(whole[:, is_inside]))
            count[unsure] += uniforms.shape[1]
            total[unsure] += ratio.sum(axis=1)
            squares[unsure] += (ratio**2).sum(axis=1)
            unsure = np.flatnonzero(squares - total**2 / count >= (_POINT_ERROR * total) ** 2)
            if not len(unsure):
                break
        errors = np.sqrt((squares - total**2 / count).clip(0)) / total.clip(1e-300)
        with np.errstate(divide="ignore"):
            return np.array([np.maximum(logs + np.log(total / count), np.log(self.least)), errors])

    def sample(self, box: np.ndarray, n: int, rng: np.random.Generator) -> np.ndarray:
        """Draws of the density in a box, by rejection."""
        kept = [np.empty((box.shape[1], 0))]
        missing = n
        while missing > 0:
            draws = self.weighted(box, int(np.clip(4 * missing, *_BOX_DRAWS)), rng, is_quasi=False)
            falling = np.sort(draws.own)[::-1]
            excess = np.cumsum(falling) - falling * np.arange(1, len(falling) + 1)
            cap = min(falling[excess <= _CAPPED * falling.sum()].min(), 100 * falling.mean())
            accepted = np.flatnonzero(rng.random(len(falling)) * cap < draws.own)
            kept.append(draws.u[:, rng.permutation(accepted)[:missing]])
            missing -= kept[-1].shape[1]
        return np.hstack(kept)
