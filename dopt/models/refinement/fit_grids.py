"""Give a regression grids: held-out rows propose them, all the others fill them, and the first then weigh them."""

import math
from collections.abc import Mapping, Sequence
from itertools import combinations
from typing import NamedTuple, Protocol

import numpy as np
import scipy

from dopt.models.refinement.spectra import Spectra, newton_step
from dopt.models.regression.forest import FEATURE
from dopt.models.regression.grids import GridAxis, GridFeatures, GridLayout, Grids, sum_of
from dopt.models.regression.hyperparameters import HYPER
from dopt.models.regression.inputs import Inputs
from dopt.models.regression.regressor import Regressor
from dopt.support.compiled import kernel

_MOST_AXES = 3
_BATCH_ROWS = 1 << 14
_BYTE = 8  # bits
_FINER = 2  # bits: a grid has four cells for each half wave of the finest band that was seen


class Likelihood(Protocol):
    """Of each row, given the outputs of a regression."""

    def logs(self, outputs: np.ndarray) -> np.ndarray: ...

    def derivatives(self, outputs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The gradients of the logarithms, and the Fisher information."""


class GridProblem(NamedTuple):
    """Some rows of one regression."""

    inputs: Inputs
    weights: np.ndarray
    likelihood: Likelihood
    outputs: np.ndarray

    def derivatives(self) -> tuple[np.ndarray, np.ndarray]:
        gradients, hessians = self.likelihood.derivatives(self.outputs)
        return self.weights * gradients, self.weights * hessians


def count_grids(problem: GridProblem, layouts: Sequence[GridLayout]) -> dict[GridLayout, np.ndarray]:
    """For each, G and H by cell. After them come the sum of the squares of the gradients, and the number of rows."""
    features = GridFeatures(problem.inputs)
    gradients, hessians = problem.derivatives()
    totals = [(np.square(gradients) @ own, own.sum()) for own in (features.hidden == 0, features.hidden > 0)]
    sums = {}
    for layout in layouts:
        sums[layout] = np.zeros((layout.size + 1, 2))
        _add_to_cells(features.cells(layout), gradients, hessians, sums[layout])
        sums[layout][-1] = totals[layout.is_for_hidden]
    return {layout: own.astype(np.float32) for layout, own in sums.items()}


@kernel
def _add_to_cells(cells: np.ndarray, gradients: np.ndarray, hessians: np.ndarray, sums: np.ndarray) -> None:
    for row in range(len(cells)):
        cell = np.uint32(cells[row])
        sums[cell, 0] += gradients[row]
        sums[cell, 1] += hessians[row]


class WeighedGrids(NamedTuple):
    grids: Grids
    gains: dict[GridLayout, float]  # about the nats of each
    added: np.ndarray  # to the outputs


def weigh_grids(problem: GridProblem, sums: Mapping[GridLayout, np.ndarray]) -> WeighedGrids:
    """The grids that gain on these rows, which their sums must not have.

    Grids overlap, so their weights are fitted together, by one Newton step. None is negative.
    """
    steps = {layout: _step(layout, own) for layout, own in sums.items() if own[-1, 0] > 0}
    steps = {layout: step for layout, step in steps.items() if step.any()}
    nothing = WeighedGrids({}, {}, np.zeros(problem.inputs.count))
    if not steps:
        return nothing
    curvature, slopes = _along(problem, steps)
    root = np.linalg.cholesky(curvature + HYPER.grid_ridge * np.eye(len(steps))).T
    weights = scipy.optimize.nnls(root, np.linalg.solve(root.T, slopes))[0].clip(max=HYPER.max_grid_weight)
    before = problem.likelihood.logs(problem.outputs)
    for tried in weights, weights / 2:
        kept = zip(steps.items(), tried.astype(np.float32), strict=True)
        grids = {layout: weight * step for (layout, step), weight in kept if weight}
        added = sum_of(grids, problem.inputs)
        if (problem.likelihood.logs(problem.outputs + added) - before) @ problem.weights > len(grids):
            gains = zip(steps, (tried * slopes / 2).tolist(), strict=True)
            return WeighedGrids(grids, {layout: gain for layout, gain in gains if gain > 0}, added)
    return nothing


def _along(problem: GridProblem, steps: Grids) -> tuple[np.ndarray, np.ndarray]:
    """The curvature and the slopes of the log likelihood, in the weights of some grids."""
    gradients, hessians = problem.derivatives()
    curvature = np.zeros((len(steps), len(steps)))
    slopes = np.zeros(len(steps))
    for start in range(0, len(gradients), _BATCH_ROWS):
        batch = slice(start, start + _BATCH_ROWS)
        features = GridFeatures(problem.inputs.stretch(batch))
        directions = np.array([features.values(*step) for step in steps.items()], np.float64)
        curvature += (directions * hessians[batch]) @ directions.T
        slopes += directions @ gradients[batch]
    return curvature, slopes


def _step(layout: GridLayout, sums: np.ndarray) -> np.ndarray:
    """Newton's method overshoots a large step about exponentially, so that is drawn in."""
    gradients, hessians = sums[:-1].T.astype(np.float64).reshape(2, *layout.shape)
    squares, rows = sums[-1].tolist()
    step = newton_step(gradients, hessians, squares / hessians.sum(), hessians.sum() / rows)
    return np.append(np.arcsinh(step), 0).astype(np.float32)


def propose_grids(
    problem: GridProblem, regressor: Regressor, more_rows: float, is_optional: bool
) -> dict[GridLayout, float]:
    """The most promising, each with the nats that these rows would gain if so many times as many filled it.

    An optional regression has a base that usually leaves nothing. Its screen goes on only while it finds something.
    """
    gradients, hessians = problem.derivatives()
    has_hidden = GridFeatures(problem.inputs).hidden > 0
    uses = np.bincount(regressor.forest.cuts[:, FEATURE], minlength=len(problem.inputs.bins))
    gains: dict[GridLayout, float] = {}
    for is_for_hidden in False, True:
        rows = np.flatnonzero(has_hidden == is_for_hidden)
        if len(rows) >= HYPER.min_grid_rows and gradients[rows].any():
            screen = _GridScreen(problem.inputs.rows(rows), gradients[rows], hessians[rows], more_rows)
            found = screen.all(uses[: len(problem.inputs.bins)], is_optional, bool(regressor.forest.trees))
            best = sorted(found, key=found.__getitem__, reverse=True)[: HYPER.max_grids]
            gains |= {GridLayout(axes, is_for_hidden): found[axes] for axes in best}
    return gains


class _GridScreen:
    """Looks at every small set of inputs on a coarse grid. Unlike a greedy tree, it sees what only shows in all."""

    def __init__(self, inputs: Inputs, gradients: np.ndarray, hessians: np.ndarray, more_rows: float) -> None:
        self._inputs = inputs
        self._features = GridFeatures(inputs)
        self._derivatives = np.column_stack([gradients, hessians]).astype(np.float32)
        self._dispersion = float(np.square(gradients).sum() / hessians.sum())
        self._more_rows = more_rows
        every = range(len(inputs.bins) + 1 + len(inputs.levels))
        self._tops = [int(self._features[feature].max()) for feature in every]

    def all(self, uses: np.ndarray, is_optional: bool, has_trees: bool) -> dict[tuple[GridAxis, ...], float]:
        """Where there are too many sets, it takes the inputs that the trees have cut most."""
        bins = len(self._inputs.bins)
        binned = [*np.argsort(-uses, kind="stable").tolist(), bins]
        binned = [feature for feature in binned if self._features[feature].min() < self._tops[feature]]
        gains = self._found([], 0, 0) | self._found(binned, 1, _BYTE)
        for feature, top in enumerate(self._tops):
            if top.bit_length() > _BYTE:  # a category whose rarer levels share a bin
                gains |= self._found([feature], 1, top.bit_length())
        rows = self._inputs.count
        if is_optional and not (has_trees or gains or rows >= HYPER.min_pair_rows):
            return gains
        bits = min(HYPER.screened_bits, rows.bit_length() - 3)
        pairs = self._found(binned[: HYPER.max_pair_inputs], 2, bits // 2)
        if rows < HYPER.min_triple_rows or (is_optional and not (has_trees or pairs)):
            return gains | pairs
        return gains | pairs | self._found(binned[: HYPER.max_triple_inputs], 3, bits // 3)

    def _found(self, features: list[int], axes: int, bits: int) -> dict[tuple[GridAxis, ...], float]:
        sets = list(combinations(range(len(features)), axes))
        if not sets:
            return {}
        coarse = [GridAxis(own, max(self._tops[own].bit_length() - bits, 0), 1 << bits) for own in features]
        cells = np.zeros((len(features) + 1, self._inputs.count), np.uint16)  # the last stands for an absent axis
        for own, axis in zip(cells, coarse, strict=False):
            own[:] = axis.cells(self._features[axis.feature])
        padded = np.array([(len(features),) * (_MOST_AXES - axes) + own for own in sets])
        sums = np.zeros((len(sets), 1 << bits * axes, 2), np.float32)
        _add_to_grids(cells, padded, bits, self._derivatives, sums)
        gradients, hessians = np.moveaxis(sums, -1, 0).reshape(2, len(sets), *[1 << bits] * axes)
        spectra = Spectra.of(np.ascontiguousarray(gradients), np.ascontiguousarray(hessians), self._dispersion)
        bands = spectra.band_gains(math.log(len(sets) * (bits + 1) ** axes) + HYPER.grid_margin, self._more_rows)
        totals = bands.reshape(len(sets), -1).sum(axis=1)
        return {
            self._refined([coarse[place] for place in sets[k]], bands[k]): float(totals[k])
            for k in np.flatnonzero(totals)
        }

    def _refined(self, coarse: list[GridAxis], bands: np.ndarray) -> tuple[GridAxis, ...]:
        """As fine as the bands that gain call for, and no larger than a grid may be."""
        finest = np.argwhere(bands > 0).max(axis=0).tolist() if coarse else []
        shifts = [
            max(axis.shift + axis.size.bit_length() - 1 - band - _FINER, 0) if len(coarse) > 1 else 0
            for axis, band in zip(coarse, finest, strict=True)
        ]
        while True:
            axes = [
                GridAxis(axis.feature, shift, -(-self._tops[axis.feature] >> shift) + 1)
                for axis, shift in zip(coarse, shifts, strict=True)
            ]
            sizes = [axis.size for axis in axes]
            if math.prod(sizes) <= HYPER.max_grid_cells:
                return tuple(sorted(axes))
            shifts[int(np.argmax(sizes))] += 1


@kernel
def _add_to_grids(cells: np.ndarray, sets: np.ndarray, bits: int, derivatives: np.ndarray, sums: np.ndarray) -> None:
    shift = np.uint64(bits)
    for k in range(len(sets)):
        first, second, third = cells[sets[k, 0]], cells[sets[k, 1]], cells[sets[k, 2]]
        grid = sums[k]
        for row in range(len(derivatives)):
            cell = ((np.uint64(first[row]) << shift | np.uint64(second[row])) << shift) | np.uint64(third[row])
            grid[cell, 0] += derivatives[row, 0]
            grid[cell, 1] += derivatives[row, 1]
