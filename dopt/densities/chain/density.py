"""A chain as a density on the cube. A marginal or a conditional of it is of the same kind."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import ClassVar, Self

import numpy as np

from dopt.densities.chain.conditions import ChainCondition, Restriction
from dopt.densities.chain.joint import Joint
from dopt.densities.chain.sampling import BATCH_ROWS, ChainSampler
from dopt.densities.chain.stand_ins import StandIns
from dopt.densities.cube import CachingCube, Cube
from dopt.densities.histogram import adaptively_blurred, blurred_histogram
from dopt.models.conditional.numbers import cell_edges
from dopt.models.conditional.predictive import Predictive, gathered, mixed
from dopt.models.mixture.columns.warps import Points
from dopt.models.mixture.reference.mixture import ReferenceMixture
from dopt.models.rules.constraint import Constraint
from dopt.support.prefixes import prefixed, unprefixed

_PICTURE_DRAWS = 1 << 16
_PICTURE_DETAIL = 120
_MOST_FINENESS = 16
_FEW_GROUPS = 33
_PREDICTIVE_DRAWS = 1 << 14
_PREDICTIVE_CELLS = 64
_FLOOR_DRAWS = 0.1


@dataclass(frozen=True)
class ChainDensity(CachingCube):
    kind: ClassVar[str] = "chain"
    in_words: ClassVar[str] = "a chain of conditional trees"

    joint: Joint
    kept: np.ndarray  # the column of each axis
    condition: ChainCondition = ChainCondition()  # noqa: RUF009 (it is a tuple)

    @cached_property
    def _sampler(self) -> ChainSampler:
        return ChainSampler(self.joint, self.condition)

    @cached_property
    def _of_block(self) -> Cube | None:
        """The same density, if the block alone can answer for it."""
        if not {*self.kept.tolist(), *self.condition.columns} <= set(self.joint.in_block):
            return None
        cube, free, _ = self._sampler.given_block
        kept = [free.index(j) for j in self.kept]
        return cube if cube is None or kept == list(range(len(free))) else cube.view(kept, np.full(len(free), np.nan))

    @property
    def reference(self) -> ReferenceMixture | None:
        is_whole = self.kept.tolist() == list(range(self.joint.chain.p)) and not self.condition.columns
        return self.joint.reference if is_whole else None

    @property
    def rules(self) -> list[Constraint]:
        structure = self.joint.chain.structure
        return [rule for rule in structure.rules if set(structure.numbers(rule.columns)) <= set(self.kept.tolist())]

    def _in_data(self, u: np.ndarray) -> np.ndarray:
        """All the table's columns, with NaN for those that are not kept."""
        x = np.full((self.joint.chain.p, u.shape[1]), np.nan)
        for j, own in zip(self.kept.tolist(), u, strict=True):
            x[j] = self.joint.from_unit(j, own)
        return x

    def _in_cube(self, x: np.ndarray) -> Points:
        """From the kept columns."""
        return Points.from_data([self.joint.curves[j] for j in self.kept], x)

    @cached_property
    def _stand_ins(self) -> StandIns:
        return StandIns(self._sampler, self.kept.tolist())

    def logpdf(self, u: np.ndarray) -> np.ndarray:
        logs = np.empty(u.shape[1])
        is_for_block = ~np.isnan(u).any(axis=0) & bool(self._of_block)
        if self._of_block and is_for_block.any():
            logs[is_for_block] = self._of_block.logpdf(np.ascontiguousarray(u[:, is_for_block]))
        others = np.flatnonzero(~is_for_block)
        for start in range(0, len(others), BATCH_ROWS):
            rows = others[start : start + BATCH_ROWS]
            x = self._in_data(u[:, rows])
            logs[rows] = self._log_density(x) - np.nansum(self._in_cube(x[self.kept]).log_slope, axis=0)
        return logs

    def _log_density(self, x: np.ndarray) -> np.ndarray:
        """That of the joint density where a row and the condition show every column. Otherwise it takes one pass."""
        if not self.condition.columns:
            return self.joint.log_density(x)
        chain = self.joint.chain
        logs = np.empty(x.shape[1])
        whole = self._sampler.cells(x).x[: chain.p]
        is_whole = ~np.isnan(whole).any(axis=0) & (max(self.condition.columns) < chain.p)
        if is_whole.any():
            logs[is_whole] = self.joint.log_density(whole[:, is_whole]) - self._sampler.log_mass
        if not is_whole.all():
            logs[~is_whole] = self._stand_ins.log_density(x[:, ~is_whole])
        for j in self.condition.restrictions.keys() & set(self.kept.tolist()):
            with np.errstate(divide="ignore"):
                logs += np.where(np.isnan(x[j]), 0, np.log(self.condition.restrictions[j].at(x[j])))
        return logs

    def predictive(self, u: np.ndarray, axis: int, fineness: int = 1) -> Predictive:
        """A full conditional has met few rows that show it only one or two inputs. So those questions take draws."""
        if len(self.kept) == 1 and self.condition.columns:
            return self._from_draws.rows(np.zeros(u.shape[1], int))
        if not (u.size and self._has_few_groups(axis)):
            return self._in_one_pass(u, axis, fineness)
        j = int(self.kept[1 - axis])
        groups = self.joint.chain.columns[j].recorded(self.joint.from_unit(j, u[1 - axis]))
        values, places = np.unique(groups, return_inverse=True)
        rows = [np.flatnonzero(places == k) for k in range(len(values))]
        each = zip(values.tolist(), rows, strict=True)
        return gathered([self._group(axis, value).predictive(u[:1, own], 0, fineness) for value, own in each], rows)

    def _has_few_groups(self, axis: int) -> bool:
        """Whether this is a marginal of one column and of another that has a few states."""
        if len(self.kept) != 2 or self.joint.chain.p == 2 + len(self.condition.values):
            return False
        other = self.joint.chain.columns[self.kept[1 - axis]].axis
        return not other.has_number and other.states <= _FEW_GROUPS

    @cached_property
    def _groups(self) -> dict[tuple[int, str], "ChainDensity"]:
        return {}

    def _group(self, axis: int, value: float) -> "ChainDensity":
        """One of two axes, given a value of the other. It is kept, as each must first draw."""
        j = int(self.kept[1 - axis])
        indicator = self.joint.chain.indicators.get(j)
        values = {j: value} if not np.isnan(value) else {} if indicator is None else {indicator: 1.0}
        group = replace(self, kept=self.kept[[axis]], condition=self.condition.with_values(values))
        return self._groups.setdefault((axis, repr(value)), group)

    @cached_property
    def _from_draws(self) -> Predictive:
        """Of the one axis. Its marginal distribution gives it the cells of its states, and a floor."""
        j = int(self.kept[0])
        marginal = ChainDensity(self.joint, self.kept)._in_one_pass(np.full((1, 1), np.nan), 0, 1)
        if j in self.condition.restrictions:
            marginal = self.condition.restrictions[j].applied(self.joint.curves[j], marginal)
        if np.isneginf(self._sampler.log_mass):
            return marginal._replace(masses=np.nan * marginal.masses)
        (u,) = self.sample(_PREDICTIVE_DRAWS, np.random.default_rng(0))
        edges = np.unique(marginal.edges)
        if self.joint.chain.columns[j].axis.has_number:
            edges = np.union1d(edges, np.quantile(u, cell_edges(_PREDICTIVE_CELLS)))
        return Predictive.of(edges, np.histogram(u, edges)[0] + _FLOOR_DRAWS * marginal.on(edges[None]))

    def _in_one_pass(self, u: np.ndarray, axis: int, fineness: int) -> Predictive:
        j = int(self.kept[axis])
        chain = self.joint.chain
        x = self._in_data(u)
        x[j] = np.nan
        can_lack = np.delete(self.kept, axis).tolist()
        weights = self._stand_ins.responsibilities(x)
        fineness = min(fineness, _MOST_FINENESS)
        parts = [chain.predictive(j, self._stand_ins.cells(x, k, can_lack), fineness) for k in range(len(weights))]
        predictive = parts[0] if len(parts) == 1 else mixed(parts, weights[:, :, None])
        own = chain.columns[j].axis.curve
        if j in self.condition.restrictions:
            predictive = self.condition.restrictions[j].applied(own, predictive)
        if not chain.columns[j].axis.has_number:  # so that a category has a cell for each level
            return (
                predictive if predictive is parts[0] else Predictive.of(parts[0].edges, predictive.on(parts[0].edges))
            )
        if self.joint.curves[j] is own:
            return predictive
        edges = self.joint.curves[j].to_unit(own.from_unit(predictive.edges.ravel())).reshape(predictive.edges.shape)
        edges[:, 0], edges[:, -1] = 0, 1
        return Predictive.of(np.maximum.accumulate(edges, axis=1), predictive.masses)

    def filled(self, u: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        x = self._in_data(u)
        running = np.cumsum(self._stand_ins.responsibilities(x), axis=0)
        chosen = np.sum(running[:-1] < rng.random(x.shape[1]), axis=0)
        cells = self._stand_ins.cells(x, chosen, self.kept.tolist())
        self.joint.chain.fill(cells, self.kept.tolist(), rng)
        return np.where(np.isnan(u), self._in_cube(cells.x[self.kept]).u, u)

    def plausible(self, rng: np.random.Generator) -> Self:
        return replace(self, joint=replace(self.joint, chain=self.joint.chain.drawn(rng)))

    def sample(self, n: int, rng: np.random.Generator) -> np.ndarray:
        if self._of_block:
            return self._of_block.sample(n, rng)
        return self._in_cube(self._sampler.sample(n, self.kept.tolist(), rng)).u

    def sample_with_missing(self, n: int, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        indicators = self.joint.chain.indicators
        lacking = [k for k, j in enumerate(self.kept) if j in indicators and j not in self.condition.columns]
        if not lacking:
            return super().sample_with_missing(n, rng)
        x = self._sampler.sample(n, [*self.kept.tolist(), *(indicators[self.kept[k]] for k in lacking)], rng)
        is_missing = np.zeros((len(self.kept), n), bool)
        is_missing[lacking] = x[len(self.kept) :] > 0.5
        return self._in_cube(x[: len(self.kept)]).u, is_missing

    def _given(self, condition: ChainCondition, log_factor: float = 0.0) -> tuple[Self, float]:
        narrower = replace(self, condition=condition)
        return narrower, float(np.exp(narrower._sampler.log_mass - self._sampler.log_mass + log_factor))

    def _restrictions(self, ranges: Mapping[int, np.ndarray]) -> dict[int, Restriction]:
        each = {int(self.kept[axis]): own for axis, own in ranges.items()}
        return {
            j: Restriction.to_intervals(_open_at_faces(self.joint.from_unit(j, u.ravel()), u)) for j, u in each.items()
        }

    def within(self, ranges: Mapping[int, np.ndarray]) -> tuple[Cube, float]:
        return self._given(self.condition.restricted(self._restrictions(ranges))) if ranges else (self, 1.0)

    def among(self, allowed: Mapping[int, np.ndarray]) -> tuple[Cube, float]:
        if not allowed:
            return self, 1.0
        each = {int(self.kept[axis]): own.astype(float) for axis, own in allowed.items()}
        values = {j: float(own.argmax()) for j, own in each.items() if own.sum() == own.max() == 1}
        restrictions = {j: Restriction.to_levels(own) for j, own in each.items() if j not in values}
        return self._given(self.condition.with_values(values).restricted(restrictions))

    def lacking(self, axes: Sequence[int]) -> tuple[Cube, float]:
        indicators = self.joint.chain.indicators
        flags = {indicators[j]: 1.0 for j in self.kept[list(axes)].tolist() if j in indicators}
        return self._given(self.condition.with_values(flags)) if flags else (self, 1.0)

    def _with_values(self, u: np.ndarray) -> ChainCondition:
        x = self._in_data(u[:, None])[:, 0]
        return self.condition.with_values({j: float(x[j]) for j in np.flatnonzero(~np.isnan(x)).tolist()})

    def view(self, kept: Sequence[int], given: np.ndarray) -> Cube:
        view = replace(self, kept=self.kept[list(kept)], condition=self._with_values(given))
        if np.isnan(given).all():
            vars(view)["_sampler"] = self._sampler  # with what it has worked out
        return view

    def integrate(self, boxes: np.ndarray) -> np.ndarray:
        return self._of_block.integrate(boxes) if self._of_block else np.array([self._mass(box) for box in boxes])

    def _mass(self, box: np.ndarray) -> float:
        low, high = box
        flat = np.where(low == high, low, np.nan)
        ranges = {axis: box[:, axis] for axis in np.flatnonzero((low < high) & (high - low < 1)).tolist()}
        if not ranges and np.isnan(flat).all():
            return 1.0
        log_slopes = self._in_cube(self._in_data(flat[:, None])[self.kept]).log_slope
        return self._given(self._with_values(flat).restricted(self._restrictions(ranges)), -np.nansum(log_slopes))[1]

    @property
    def level_draws(self) -> int:
        return self._of_block.level_draws if self._of_block else 1 << 14

    @cached_property
    def _draws(self) -> np.ndarray:
        return self.sample(_PICTURE_DRAWS, np.random.default_rng(0))

    def raster(self, axes: Sequence[int], edges: Sequence[np.ndarray]) -> np.ndarray:
        """One column's own marginal is exact. The rest comes from draws, blurred along any axis but a category."""
        marginal = self.view(axes, np.full(len(self.kept), np.nan))
        assert isinstance(marginal, ChainDensity)
        if self._of_block or marginal._of_block:
            return self._of_block.raster(axes, edges) if self._of_block else marginal.raster(range(len(axes)), edges)
        if len(axes) == 1 and not self.condition.columns:
            return marginal.predictive(np.full((1, 1), np.nan), 0, _MOST_FINENESS).on(edges[0][None])[0]
        own = [self.joint.chain.columns[j].axis for j in marginal.kept]
        if len(own) == 1 and own[0].has_number:
            return blurred_histogram(self._draws[list(axes)], edges, _PICTURE_DETAIL)
        counts = np.histogramdd(self._draws[list(axes)].T, list(edges))[0]
        blurs = np.multiply([axis.states > len(axis.cells) for axis in own], list(map(len, edges))) / _PICTURE_DETAIL
        return adaptively_blurred(counts, blurs) / _PICTURE_DRAWS

    def sizes(self) -> dict[str, int]:
        """Programs for release 2 may ask for its latent classes, which it has none of."""
        return self.joint.sizes() | {"classes": 0}

    def arrays(self) -> dict[str, np.ndarray]:
        return self.joint.arrays() | {"kept": self.kept} | prefixed("given_", self.condition.arrays())

    @classmethod
    def from_arrays(cls, p: int, arrays: Mapping[str, np.ndarray]) -> Self:
        joint = Joint.from_arrays(arrays)
        if len(set(arrays["kept"]) & set(range(joint.chain.p))) != p:
            raise ValueError("its columns do not fit its chain")
        return cls(joint, arrays["kept"], ChainCondition.from_arrays(unprefixed("given_", arrays)))


def _open_at_faces(x: np.ndarray, u: np.ndarray) -> np.ndarray:
    return np.where(u.ravel() <= 0, -np.inf, np.where(u.ravel() >= 1, np.inf, x))
