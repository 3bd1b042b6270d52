"""One member of a table's density: classes, and the view in which they see its numbers."""

from collections.abc import Mapping
from typing import NamedTuple, Self

import numpy as np
from scipy.special import ndtr

from dopt.classes.axes import Axes
from dopt.classes.model import Classes
from dopt.mixture.guide import cut_normal, evenly
from dopt.mixture.warps import Points, View, Warp

_PILOT_DRAWS = 8  # from each class, to share out the real ones


class Member(NamedTuple):
    view: View  # a warp for each number
    classes: Classes

    def log_density(self, axes: Axes, points: Points) -> np.ndarray:
        rows, log_jacobian = axes.rows(points, self.view)
        return self.classes.log_density(rows) + log_jacobian

    def sample(self, axes: Axes, n: int, rng: np.random.Generator) -> np.ndarray:
        chosen = rng.choice(len(self.classes), n, p=self.classes.mixture.weight)
        return axes.to_cube(self.classes.drawn(chosen, rng), self.view, rng)

    def completed(self, axes: Axes, points: Points, rng: np.random.Generator) -> np.ndarray:
        """For each gap, a draw in the cube given the rest of its row."""
        return axes.to_cube(self.classes.completed(axes.rows(points, self.view)[0], rng), self.view, rng)

    def given(self, axes: Axes, point: Points, allowed: Mapping[int, np.ndarray]) -> tuple[Self, float]:
        """Given the cells that one point has, and that some columns are in allowed states; and the log density."""
        rows, log_jacobian = axes.rows(point, self.view)
        numbers = {place: z for place, z in enumerate(rows.z[0].tolist()) if not np.isnan(z)}
        likelihoods = {axes.discrete.index(j): own for j, own in allowed.items()}
        for v, (j, state) in enumerate(zip(axes.discrete, rows.states[0], strict=True)):
            if state >= 0:
                likelihoods[v] = np.arange(axes.each[j].states) == state
        classes, log_density = self.classes.given(numbers, likelihoods)
        return self._replace(classes=classes), log_density + float(log_jacobian[0])

    def masses(self, axes: Axes, j: int, edges: np.ndarray) -> np.ndarray:
        """Of one column, between each two edges in the cube."""
        axis = axes.each[j]
        mixture = self.classes.mixture
        weight = mixture.weight
        below = np.zeros(len(edges))
        if len(axis.cells):
            states = self.classes.levels.probabilities(axes.discrete.index(j)) * weight
            running = np.r_[0, np.cumsum(states[: axis.elsewhere].sum(axis=1))]
            ends = np.column_stack([running[:-1], running[1:]])
            below = np.interp(axis.curve.from_unit(edges), axis.cells.ravel(), ends.ravel())
            weight = states[axis.elsewhere :].sum(axis=0)
        if not axis.has_number:
            return np.diff(below + weight.sum() * axis.share_of_rest(edges))
        place = axes.numbers.index(j)
        spread = np.sqrt(mixture.covariance[:, place, place])
        return np.diff(
            below + ndtr((axis.number(self.view[place], edges)[:, None] - mixture.mean[:, place]) / spread) @ weight
        )

    def mass(self, axes: Axes, box: Mapping[int, np.ndarray], draws: int) -> float:
        """Of a box, which has two ends in the cube for some columns. It is exact unless two of them are numbers."""
        numbers = [j for j in box if axes.each[j].has_number]
        likelihoods = {}
        for j in box.keys() & axes.discrete:
            axis = axes.each[j]
            of_rest = 1.0 if axis.has_number else np.diff(axis.share_of_rest(box[j]))
            likelihoods[axes.discrete.index(j)] = np.r_[axis.overlap(*box[j]), of_rest][: axis.states]
        if len(numbers) == 1:
            (j,) = numbers
            others = {v: own for v, own in likelihoods.items() if axes.discrete[v] != j}
            classes, log_mass = self.classes.given({}, others)
            return float(np.exp(log_mass) * self._replace(classes=classes).masses(axes, j, box[j])[0])
        classes, log_mass = self.classes.given({}, likelihoods)
        if not numbers or np.isneginf(log_mass):
            return float(np.exp(log_mass))
        inside = self._replace(classes=classes)
        narrowest_first = {j: box[j] for j in sorted(numbers, key=lambda j: np.ptp(box[j]))}
        pilot = inside._class_masses(axes, narrowest_first, np.full(len(classes), _PILOT_DRAWS))
        counts = np.ceil(draws * pilot / (pilot.sum() or 1)).astype(np.int64) + _PILOT_DRAWS
        return float(np.exp(log_mass) * inside._class_masses(axes, narrowest_first, counts).sum())

    def _class_masses(self, axes: Axes, box: Mapping[int, np.ndarray], counts: np.ndarray) -> np.ndarray:
        """From so many draws of each class. Each number is drawn inside the box, unless its column is at a pile."""
        rng = np.random.default_rng(0)
        places = [axes.numbers.index(j) for j in box]
        mixture = self.classes.mixture.columns(places)
        chosen = np.repeat(np.arange(len(counts)), counts)
        states = self.classes.drawn(chosen, rng).states
        uniforms = evenly(len(box), len(chosen), rng)
        z = mixture.mean[chosen].T.copy()
        log_weight = np.zeros(len(chosen))
        for position, (j, place) in enumerate(zip(box, places, strict=True)):
            axis = axes.each[j]
            effect = mixture.root[chosen, position:, position].T
            ends = (axis.number(self.view[place], box[j])[:, None] - z[position]) / effect[0]
            if len(axis.cells):
                ends[:, states[:, axes.discrete.index(j)] != axis.elsewhere] = [[-np.inf], [np.inf]]
            noise, log_mass = cut_normal(ends[0], ends[1], uniforms[position])
            z[position:] += effect * noise
            log_weight += log_mass
        return mixture.weight * np.bincount(chosen, np.exp(log_weight)) / counts

    def arrays(self) -> dict[str, np.ndarray]:
        return self.classes.arrays() | {"warps": np.array(self.view).reshape(-1, len(Warp._fields))}

    @classmethod
    def from_arrays(cls, axes: Axes, arrays: Mapping[str, np.ndarray]) -> Self:
        view = tuple(Warp(int(curve), *rest) for curve, *rest in arrays["warps"].tolist())
        if len(view) != len(axes.numbers):
            raise ValueError("its view does not fit its columns")
        return cls(view, Classes.from_arrays(len(view), [axes.each[j].states for j in axes.discrete], arrays))
