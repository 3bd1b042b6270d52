"""A column of the model: its axis, and what other columns' regressions see of it."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
from scipy.special import ndtri

from dopt.models.conditional.hyperparameters import HYPER
from dopt.models.mixture.columns.axes import Axis
from dopt.models.mixture.columns.choice import LINE, LOGARITHM, candidates
from dopt.models.mixture.columns.warps import Warp
from dopt.models.regression.inputs import HIDDEN_BIN, Inputs
from dopt.transforms.intervals import IntervalIndex, even_index, locate
from dopt.transforms.spline import Spline

_WARP_ROWS = 4096
_LARGEST = np.finfo(np.float64).max
_FARTHEST = 1e6  # standard deviations
_OUTERMOST = 1e-5  # of the marginal CDF, for a normal score
_LIKE_A_LINE = 0.995  # the correlation with the column, from which another term would add nothing


@dataclass(frozen=True)
class ModelColumn:
    """Values are in the data's units, with NaN where they are hidden."""

    axis: Axis
    is_ordered: bool
    step: np.ndarray  # on which its values are recorded, or 0; and one such value
    edges: np.ndarray  # between its bins. For labels, the bin of each
    warps: tuple[Warp, ...]  # that give its terms

    @classmethod
    def of_labels(cls, count: int, x: np.ndarray) -> Self:
        """The commonest labels get a bin each."""
        rows = np.bincount(x[~np.isnan(x)].astype(np.int64), minlength=count)
        ranks = np.argsort(np.argsort(-rows, kind="stable"))
        return cls(Axis.of_levels(count), False, np.zeros(2), ranks.clip(max=HYPER.max_bins - 1) + 1.0, ())

    @classmethod
    def of_values(cls, axis: Axis, step: float, x: np.ndarray, weights: np.ndarray) -> Self:
        has = ~np.isnan(x)
        x, weights = x[has], weights[has]
        if not len(x):
            return cls(axis, True, np.zeros(2), np.empty(0), ())
        is_flag = not axis.has_number and len(axis.cells) <= 2
        warps = () if is_flag or not np.ptp(x) else _warps(axis, x, weights)
        return cls(axis, True, np.array([step, x[0]]), _bin_edges(x), warps)

    def recorded(self, x: np.ndarray) -> np.ndarray:
        """An input is taken as the table would have it, and not as it was dequantized."""
        step, anchor = self.step
        values = anchor + step * np.rint((x - anchor) / step) if step else x
        if not len(self.axis.cells):
            return values
        state = self.axis.state(x)
        is_in_cell = (state >= 0) & (state != self.axis.elsewhere)
        return np.where(is_in_cell, self.axis.middles.take(state, mode="clip"), values)

    @cached_property
    def _index(self) -> IntervalIndex:
        """A value on an edge belongs to the bin below it."""
        return even_index(np.nextafter(self.edges, np.inf))

    def as_input(self, x: np.ndarray) -> Inputs:
        axis = self.axis
        x = self.recorded(x)
        is_hidden = np.isnan(x)
        state = axis.state(x)
        bins = locate(self._index, np.array(x, float)) + 1 if self.is_ordered else self.edges.take(state, mode="clip")
        finite = np.where(is_hidden, 0, x).clip(-_LARGEST, _LARGEST)
        terms = [_term(axis, warp, finite) for warp in self.warps]
        has_levels = len(axis.cells) + axis.has_number > 2
        if len(axis.cells) and not has_levels:
            terms.append(state == 0)
        return Inputs(
            np.where(is_hidden, HIDDEN_BIN, bins).astype(np.uint8)[None],
            np.where(is_hidden, np.nan, np.reshape(terms, (len(terms), len(x)))).astype(np.float32),
            state.astype(np.int32)[None][: int(has_levels)],
        )

    def arrays(self) -> dict[str, np.ndarray]:
        """Each is flat."""
        return {
            "curve": self.axis.curve.table().ravel(),
            "cells": self.axis.cells.ravel(),
            "flags": np.array([self.axis.has_number, self.is_ordered], np.int8),
            "step": self.step,
            "edges": self.edges,
            "warps": np.array(self.warps, float).ravel(),
        }

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, np.ndarray]) -> Self:
        has_number, is_ordered = map(bool, arrays["flags"])
        axis = Axis(Spline.from_table(arrays["curve"].reshape(-1, 3)), arrays["cells"].reshape(-1, 2), has_number)
        warps = tuple(Warp(int(curve), *rest) for curve, *rest in arrays["warps"].reshape(-1, len(Warp())).tolist())
        return cls(axis, is_ordered, arrays["step"], arrays["edges"], warps)


def normal_scores(u: np.ndarray) -> np.ndarray:
    return ndtri(u.clip(_OUTERMOST, 1 - _OUTERMOST))


def _term(axis: Axis, warp: Warp, x: np.ndarray) -> np.ndarray:
    if warp.is_scores:
        return normal_scores(axis.curve.to_unit(x))
    return warp.values(x, x).clip(-_FARTHEST, _FARTHEST)


def _warps(axis: Axis, x: np.ndarray, weights: np.ndarray) -> tuple[Warp, ...]:
    """The column as it is, its logarithm and its normal scores, without those that are alike."""
    some = x[:_WARP_ROWS]
    warps = candidates(some, weights[:_WARP_ROWS], float(x.min()), float(x.max()))
    kept: dict[Warp, np.ndarray] = {}
    for warp in warps[LINE], warps[LOGARITHM], Warp():
        term = _term(axis, warp, some)
        term = (term - term.mean()) / (term.std() or 1)
        if all(np.mean(term * other) < _LIKE_A_LINE for other in kept.values()):
            kept[warp] = term
    return tuple(kept)


def _bin_edges(x: np.ndarray) -> np.ndarray:
    """Halfway between values. A value counts for at most a bin, so that a point mass leaves the rest their share."""
    values, counts = np.unique(x, return_counts=True)
    middles = values[:-1] + np.diff(values) / 2
    if len(values) <= HYPER.max_bins:
        return middles
    shares = counts.astype(float)
    for _ in range(8):
        shares = shares.clip(max=shares.sum() / HYPER.max_bins)
    bins = np.floor((np.cumsum(shares) - shares / 2) / shares.sum() * HYPER.max_bins)
    return middles[np.diff(bins) > 0]
