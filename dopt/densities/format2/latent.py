"""A member for a table with categories or missing values. Its queries have closed forms, but for a box of numbers."""

from collections.abc import Mapping
from typing import NamedTuple, Self

import numpy as np
from scipy.special import ndtr

from dopt.densities.format2 import categorical
from dopt.densities.format2.axes import Axes, number_at, overlap
from dopt.densities.format2.classes import LatentClasses
from dopt.models.mixture.columns.warps import MarginalTransforms, Points, Warp, stored_warps
from dopt.models.mixture.conditioning import Regression, quasi_random

_PILOT_DRAWS = 8  # from each component, to allot the real ones


class LatentMember(NamedTuple):
    axes: Axes
    transforms: MarginalTransforms  # of the numbers
    classes: LatentClasses

    def log_density(self, points: Points) -> np.ndarray:
        rows, log_jacobian = self.axes.rows(points, self.transforms)
        return self.classes.log_density(rows) + log_jacobian

    def sample(self, n: int, rng: np.random.Generator) -> np.ndarray:
        components = rng.choice(len(self.classes), n, p=self.classes.mixture.weight)
        return self.axes.to_cube(self.classes.draw(components, rng), self.transforms, rng)

    def completed(self, points: Points, rng: np.random.Generator) -> np.ndarray:
        """For each missing value, a draw in the cube given the rest of its row."""
        rows, _ = self.axes.rows(points, self.transforms)
        return self.axes.to_cube(self.classes.complete(rows, rng), self.transforms, rng)

    def given(self, point: Points, allowed: Mapping[int, np.ndarray]) -> tuple[Self, float]:
        """Given the cells that one point has, and that some columns are in allowed states; and the log density."""
        axes = self.axes
        rows, log_jacobian = axes.rows(point, self.transforms)
        likelihoods = {axes.discrete.index(j): own for j, own in allowed.items()}
        for v, (j, state) in enumerate(zip(axes.discrete, rows.states[:, 0], strict=True)):
            if state >= 0:
                likelihoods[v] = np.arange(axes.each[j].states) == state
        classes, log_density = self.classes.given(rows.z[:, 0], likelihoods)
        return self._replace(classes=classes), log_density + float(log_jacobian[0])

    def masses(self, j: int, edges: np.ndarray) -> np.ndarray:
        """Of one column, between each two edges in the cube."""
        axis = self.axes.each[j]
        mixture = self.classes.mixture
        weight = mixture.weight
        below = np.zeros(len(edges))
        if len(axis.cells):
            states = categorical.probabilities(self.classes.variables, self.axes.discrete.index(j)) * weight
            running = np.r_[0, np.cumsum(states[: axis.elsewhere].sum(axis=1))]
            ends = np.column_stack([running[:-1], running[1:]])
            below = np.interp(axis.curve.from_unit(edges), axis.cells.ravel(), ends.ravel())
            weight = states[axis.elsewhere :].sum(axis=0)
        if not axis.has_number:
            return np.diff(below + weight.sum() * axis.fraction_of_rest(edges))
        place = self.axes.numbers.index(j)
        z = number_at(axis, self.transforms[place], edges)[:, None]
        return np.diff(
            below + ndtr((z - mixture.mean[:, place]) / np.sqrt(mixture.covariance[:, place, place])) @ weight
        )

    def mass(self, box: Mapping[int, np.ndarray], draws: int) -> float:
        """Of a box, which has two ends in the cube for some columns. It is exact unless two of them are numbers."""
        axes = self.axes
        numbers = sorted((j for j in box if axes.each[j].has_number), key=lambda j: np.ptp(box[j]))
        is_exact = len(numbers) == 1
        likelihoods = {}
        for j in (box.keys() & axes.discrete) - set(numbers if is_exact else ()):
            axis = axes.each[j]
            of_rest = 1.0 if axis.has_number else np.diff(axis.fraction_of_rest(box[j]))
            likelihoods[axes.discrete.index(j)] = np.r_[overlap(axis, *box[j]), of_rest][: axis.states]
        classes, log_mass = self.classes.given(np.full(self.classes.mixture.p, np.nan), likelihoods)
        inside = self._replace(classes=classes)
        if not numbers or np.isneginf(log_mass):
            return float(np.exp(log_mass))
        if is_exact:
            return float(np.exp(log_mass) * inside.masses(numbers[0], box[numbers[0]])[0])
        narrowest_first = {j: box[j] for j in numbers}
        pilot = inside._component_masses(narrowest_first, np.full(len(classes), _PILOT_DRAWS))
        counts = np.ceil(draws * pilot / (pilot.sum() or 1)).astype(np.int64) + _PILOT_DRAWS
        return float(np.exp(log_mass) * inside._component_masses(narrowest_first, counts).sum())

    def _component_masses(self, box: Mapping[int, np.ndarray], counts: np.ndarray) -> np.ndarray:
        """From so many draws of each. A number is drawn inside the box, unless its column is at a point mass."""
        axes = self.axes
        rng = np.random.default_rng(0)
        places = [axes.numbers.index(j) for j in box]
        component = np.repeat(np.arange(len(counts)), counts)
        states = self.classes.draw_states(component, rng)
        ends = []
        for j, place in zip(box, places, strict=True):
            axis = axes.each[j]
            is_number = states[axes.discrete.index(j)] == axis.elsewhere if len(axis.cells) else True
            ends.append(
                np.where(is_number, number_at(axis, self.transforms[place], box[j])[:, None], [[-np.inf], [np.inf]])
            )
        uniforms = quasi_random(len(box), len(component), rng)
        regression = Regression.of(self.classes.mixture, [], places)
        _, log_weight = regression.draw_inside(component, np.empty((0, 1)), ends, uniforms)
        return self.classes.mixture.weight * np.bincount(component, np.exp(log_weight)) / counts

    def arrays(self) -> dict[str, np.ndarray]:
        return self.classes.arrays() | {"warps": np.array(self.transforms).reshape(-1, len(Warp._fields))}

    @classmethod
    def from_arrays(cls, axes: Axes, arrays: Mapping[str, np.ndarray]) -> Self:
        p = len(axes.numbers)
        classes = LatentClasses.from_arrays(p, [axes.each[j].states for j in axes.discrete], arrays)
        return cls(axes, stored_warps(p, arrays), classes)
