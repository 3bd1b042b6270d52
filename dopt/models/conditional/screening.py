"""Cheap linear looks at the columns, by a few numbers that stand for each: which tell of which, and which levels are
alike."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple, Self

import numpy as np

from dopt.models.conditional.hyperparameters import HYPER
from dopt.models.conditional.polya import halving
from dopt.models.regression.inputs import Inputs
from dopt.support.randomness import private_generator

_FARTHEST = 4.0
_NEW = 1e-3  # of a variance, which the chosen inputs must leave
_LEVEL_PSEUDO_COUNT = 2.0


def embedded(inputs: Inputs) -> np.ndarray:
    """Standardised numbers of the shape (any, rows), which are 0 where hidden. Each level gets some at random."""
    parts = [inputs.terms.clip(-_FARTHEST, _FARTHEST)]
    for levels in inputs.levels:
        count = levels.max(initial=0) + 1
        table = private_generator("embedding").standard_normal((count, HYPER.embedding_size), np.float32)
        table = table if count > HYPER.embedding_size + 1 else np.eye(count, dtype=np.float32)[:, 1:]
        parts.append(np.where(levels < 0, np.nan, table[levels].T))
    return _standardised(np.vstack(parts))


def _standardised(values: np.ndarray) -> np.ndarray:
    is_there = ~np.isnan(values)
    values = np.where(is_there, values, 0)
    values = (values - values.sum(axis=1, keepdims=True) / is_there.sum(axis=1, keepdims=True).clip(1)) * is_there
    return (values / np.sqrt(np.mean(values**2, axis=1, keepdims=True)).clip(1e-10)).astype(np.float32)


class Screen(NamedTuple):
    correlations: np.ndarray
    owners: np.ndarray  # the column of each of their rows
    rows: int

    @classmethod
    def of(cls, columns: Sequence[Inputs]) -> Self:
        """A number also stands for itself by its distance from its middle, which shows scales and bends."""
        parts = []
        for column in columns:
            own = embedded(column.rows(np.arange(min(column.count, HYPER.screening_rows))))
            is_number = column.bins.max(initial=0) > 2 and len(column.terms)
            parts.append(np.vstack([own, _standardised(np.abs(own[:1]))]) if is_number else own)
        values = np.vstack(parts)
        owners = np.repeat(np.arange(len(parts)), list(map(len, parts)))
        return cls((values @ values.T).astype(np.float64) / values.shape[1], owners, values.shape[1])

    def evidence(self, column: int, others: Sequence[int]) -> float:
        """In nats, of the strongest correlation between a column and any of some others."""
        correlations = self.correlations[np.ix_(self.owners == column, np.isin(self.owners, others))]
        return float(self.rows * np.max(correlations**2, initial=0) / 2)

    def inputs(self, target: int, candidates: Sequence[int], most: int) -> tuple[int, ...]:
        """Half by forward selection, and the rest by their own correlations, as they may stand in for hidden ones."""
        if len(candidates) <= most:
            return tuple(candidates)
        is_target = self.owners == target
        is_candidate = np.isin(self.owners, candidates)
        products = self.correlations[is_target]
        alone = np.sum(products**2, axis=0) * is_candidate
        left = np.ones(len(alone))
        basis = np.zeros((most // 2, len(alone)))
        chosen = []
        for k in range(len(basis)):
            gains = np.sum(products**2, axis=0) / left.clip(_NEW) * (is_candidate & (left > _NEW))
            best = int(gains.argmax())
            if self.rows * gains[best] / 2 < np.log(len(alone) / (k + 1)):
                break
            basis[k] = (self.correlations[best] - basis[:, best] @ basis) / np.sqrt(left[best])
            products = products - np.outer(products[:, best] / np.sqrt(left[best]), basis[k])
            left -= basis[k] ** 2
            chosen.append(best)
        ranked = [*chosen, *(k for k in np.argsort(-alone, kind="stable") if is_candidate[k])]
        return tuple(sorted(list(dict.fromkeys(self.owners[ranked].tolist()))[:most]))


def telling_indicators(target: Inputs, columns: Mapping[int, Inputs], indicators: Mapping[int, Inputs]) -> list[int]:
    """The columns whose missingness tells of a target beyond what the other columns do. Both mappings go by column."""
    parts = [embedded(own) for own in (*columns.values(), target, *indicators.values())]
    places = np.repeat(np.arange(len(parts)), list(map(len, parts)))
    values = np.vstack(parts).astype(np.float64)
    correlations = values @ values.T / target.count + _NEW * np.eye(len(values))
    telling = []
    for k, j in enumerate(indicators, len(columns) + 1):
        given = np.isin(places, [place for place, other in enumerate(columns) if other != j])
        both = (places == len(columns)) | (places == k)
        across = correlations[np.ix_(given, both)]
        left = correlations[np.ix_(both, both)] - across.T @ np.linalg.solve(correlations[np.ix_(given, given)], across)
        squares = left[-1, :-1] ** 2 / (left[-1, -1] * np.diagonal(left)[:-1])
        if (target.count - given.sum()) * squares.max(initial=0) / 2 > np.log(len(indicators)) + HYPER.indicator_margin:
            telling.append(j)
    return telling


def ordered_by_likeness(
    values: np.ndarray, levels: np.ndarray, weights: np.ndarray, masses: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """An order of some levels, and cuts that part it where their rows differ most in these values.

    Each run is sorted along the first principal component of its levels' means, and cut into its two likeliest means.
    """
    sums = np.array([np.bincount(levels, weights * own, len(masses)) for own in values]).reshape(-1, len(masses))
    counts = np.bincount(levels, minlength=len(masses))
    means = (sums / masses * counts / (counts + _LEVEL_PSEUDO_COUNT)).T
    order = np.argsort(-masses, kind="stable")

    def middle_of(start: int, stop: int) -> int:
        run = order[start:stop]
        shares = masses[run] / masses[run].sum()
        centred = means[run] - shares @ means[run]
        places = np.zeros(len(run))
        if centred.size:
            places = centred @ np.linalg.svd(centred * np.sqrt(shares)[:, None], full_matrices=False)[2][0]
        rising = np.argsort(places, kind="stable")
        order[start:stop] = run[rising]
        below = np.cumsum(shares[rising])[:-1]
        balance = (below * (1 - below)).clip(1e-300)
        between = np.cumsum((shares * places)[rising])[:-1] ** 2 / balance
        return start + 1 + int(np.argmax((between + 1e-12) * balance**0.25))

    return order, halving(len(masses), middle_of)
