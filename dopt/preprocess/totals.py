"""Sums over a table's usable rows: of each level, of each column's missing values, and of the counts."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple, Self

import numpy as np

from dopt.io.source import too_many_levels
from dopt.io.types import MAX_LEVELS
from dopt.schema.point_masses import FEW_VALUES

ROWS, WEIGHT = range(2)  # the last axis of each sum. Both take a row as often as it was counted


def are_few_integers(x: np.ndarray) -> bool:
    return not len(x) or (x.max() < x.min() + FEW_VALUES and not (x % 1).any())


class LevelTotals(NamedTuple):
    codes: np.ndarray  # rising
    sums: np.ndarray

    @classmethod
    def of(cls, name: str, codes: np.ndarray, sums: np.ndarray) -> Self:
        """Equal codes are added up."""
        distinct, own = np.unique(codes, return_inverse=True)
        if len(distinct) > MAX_LEVELS:
            raise too_many_levels(name)
        return cls(distinct, np.column_stack([np.bincount(own, part, len(distinct)) for part in sums.T]))


class Totals(NamedTuple):
    heaviest: float  # the unit of the weights, whose own sum might overflow
    whole: np.ndarray
    missing: np.ndarray  # a row for each column
    levels: dict[int, LevelTotals]  # by column. Their rows are only those that have any target
    values: dict[int, LevelTotals]  # the same for each column of a few whole numbers, such as a flag
    infinite: np.ndarray  # whether each column has such a value
    counts: np.ndarray  # their sum in each chunk
    fractional_count: float | None

    @classmethod
    def of_plain(cls, rows: int, p: int) -> Self:
        """Of so many complete rows of numbers that weigh alike."""
        return cls(1.0, np.full(2, float(rows)), np.zeros((p, 2)), {}, {}, np.zeros(p, bool), np.array([rows]), None)

    @classmethod
    def of(cls, slab: np.ndarray, p: int, categories: Mapping[int, str], has_counts: bool, target: int | None) -> Self:
        """Of usable rows. `categories` has the name of each such column."""
        ones = np.ones(slab.shape[1])
        counts = slab[-1] if has_counts else ones
        weights = slab[p] if len(slab) > p + has_counts else ones
        heaviest = float(weights.max(initial=np.finfo(float).tiny))
        each = np.column_stack([counts, weights / heaviest * counts])
        is_there = np.isfinite(slab[:p])
        sampled = each if target is None else each * np.column_stack([is_there[target], ones])
        levels, values = {}, {}
        for j, has in enumerate(is_there):
            x = slab[j, has]
            if j in categories:
                levels[j] = LevelTotals.of(categories[j], x, sampled[has])
            elif are_few_integers(x):
                values[j] = LevelTotals.of("", x, sampled[has])
        return cls(
            heaviest=heaviest,
            whole=each.sum(axis=0),
            missing=np.array([each[~has].sum(axis=0) for has in is_there]),
            levels=levels,
            values=values,
            infinite=np.isinf(slab[:p]).any(axis=1),
            counts=np.array([counts.sum()]),
            fractional_count=next(iter(counts[counts % 1 != 0][:1].tolist()), None),
        )

    @classmethod
    def join(cls, parts: Sequence[Self], categories: Mapping[int, str]) -> Self:
        """Of consecutive chunks."""
        heaviest = max(part.heaviest for part in parts)
        scaled = [(part, np.array([1, part.heaviest / heaviest])) for part in parts]

        def added(name: str, each: Sequence[LevelTotals]) -> LevelTotals:
            sums = [own.sums * scale for own, (_, scale) in zip(each, scaled, strict=True)]
            return LevelTotals.of(name, np.concatenate([own.codes for own in each]), np.vstack(sums))

        levels = {j: added(name, [part.levels[j] for part in parts]) for j, name in categories.items()}
        everywhere = [j for j in parts[0].values if all(j in part.values for part in parts)]
        values = {j: added("", [part.values[j] for part in parts]) for j in everywhere}
        return cls(
            heaviest=heaviest,
            whole=np.sum([part.whole * scale for part, scale in scaled], axis=0),
            missing=np.sum([part.missing * scale for part, scale in scaled], axis=0),
            levels=levels,
            values={j: own for j, own in values.items() if are_few_integers(own.codes)},
            infinite=np.any([part.infinite for part in parts], axis=0),
            counts=np.concatenate([part.counts for part in parts]),
            fractional_count=next((part.fractional_count for part in parts if part.fractional_count is not None), None),
        )
