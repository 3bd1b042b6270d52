"""A made-up survey of forest plots: twelve columns of numbers, counts and labels, whose density is known.

Each column depends on a few earlier ones through random fields, which have detail at every scale.
"""

from functools import cache
from typing import Any

import numpy as np
from scipy import fft, special, stats

TYPES = {"owner": "category", "soil": "category", "species": "category"}

_SIDES = {1: 4096, 2: 512, 3: 96}  # of the cells of a field, by its dimensions


@cache
def _field(name: str, dimensions: int, count: int) -> np.ndarray:
    """So many, each with a variance of 1. A wave's amplitude falls as a power of its frequency."""
    side = _SIDES[dimensions]
    frequency = np.sqrt(np.square(np.indices([side] * dimensions)).sum(axis=0))
    waves = np.random.default_rng(list(name.encode())).normal(size=(count, *frequency.shape))
    axes = tuple(range(1, dimensions + 1))
    values = fft.idctn(waves * (frequency > 0) / (2 + frequency) ** (dimensions / 2 + 0.75), axes=axes)
    return np.moveaxis(values / values.std(axis=axes, keepdims=True), 0, -1).astype(np.float32)


def fields(name: str, count: int, *places: np.ndarray) -> np.ndarray:
    """Of shape (rows, count), at places between 0 and 1."""
    side = _SIDES[len(places)]
    return _field(name, len(places), count)[tuple((side * place).astype(int).clip(0, side - 1) for place in places)]


def field(name: str, *places: np.ndarray) -> np.ndarray:
    return fields(name, 1, *places)[:, 0]


def effects(name: str, *shape: int) -> np.ndarray:
    return np.random.default_rng(list(name.encode())).normal(size=shape)


class Rows:
    """Columns that are drawn in turn. If `is_scored`, it also keeps the log density of each given those before it."""

    def __init__(self, n: int, seed: int, is_scored: bool) -> None:
        self.columns: dict[str, np.ndarray] = {}
        self.logs: dict[str, np.ndarray] = {}
        self._n, self._rng, self._is_scored = n, np.random.default_rng(seed), is_scored

    def draw(self, name: str, law: Any) -> np.ndarray:
        x = self.columns[name] = law.rvs(self._n, random_state=self._rng)
        if self._is_scored:
            self.logs[name] = law.logpmf(x) if hasattr(law, "pmf") else law.logpdf(x)
        return x

    def label(self, name: str, logits: np.ndarray) -> np.ndarray:
        below = np.exp(np.broadcast_to(logits, (self._n, logits.shape[-1]))).cumsum(axis=1)
        x = self.columns[name] = (below < self._rng.random((self._n, 1)) * below[:, -1:]).sum(axis=1)
        if self._is_scored:
            logs = np.broadcast_to(special.log_softmax(logits, axis=-1), below.shape)
            self.logs[name] = logs[np.arange(self._n), x]
        return x


def plots(n: int, seed: int, is_scored: bool = False) -> Rows:
    rows = Rows(n, seed, is_scored)
    east = rows.draw("east", stats.beta(2, 2))
    north = rows.draw("north", stats.beta(2 + east, 3 - east))
    season = rows.draw("season", stats.uniform())
    owner = rows.label("owner", -np.log(np.arange(1, 21)))
    height = rows.draw("height", stats.norm(field("height", east, north), 0.6))
    high = special.expit(height)
    soil = rows.label("soil", 0.7 * fields("soil", 4, east, high))
    centre = 0.7 * field("warmth", season) - 0.5 * height + 0.2 * effects("warmth", 20)[owner]
    warm = special.expit(rows.draw("warmth", stats.norm(centre, 0.6 * np.exp(0.2 * field("swing", high, season)))))
    rain = rows.draw("rain", stats.gamma(4, scale=np.exp(0.4 * field("rain", north, season)) / 4))
    wet = rain / (1 + rain)
    rows.draw("burnt", stats.bernoulli(special.expit(field("burnt", warm, wet, high) - 1)))
    species = rows.label("species", 0.7 * fields("species", 6, warm, wet) + 0.5 * effects("species", 4, 6)[soil])
    stems = rows.draw(
        "stems", stats.poisson(np.exp(0.3 * field("stems", east, wet) + 0.3 * effects("stems", 6)[species]))
    )
    value = 0.2 * np.log1p(stems) + 0.15 * effects("price", 20, 6)[owner, species] + 0.3 * field("price", north, high)
    rows.draw("price", stats.lognorm(0.4, scale=np.exp(value)))
    return rows
