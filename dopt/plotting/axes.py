"""Choose the part of a column that a picture shows, and its scale."""

from itertools import pairwise
from typing import Any, NamedTuple, Self

import numpy as np
from scipy.ndimage import median_filter

from dopt.densities.cube import Cube
from dopt.io.types import DAY, INTEGER, TIME, ColumnType
from dopt.plotting.ticks import AS_TEXT, bars, is_on_calendar, mark_dates, mark_large_numbers, mark_levels, plain
from dopt.schema.periodic import Circle
from dopt.transforms.space import Marginal, Space

_UNSEEN = 1e-3  # the mass at each end of a column that a picture may leave out
_LEVELS = np.r_[_UNSEEN / 10, _UNSEEN / 3, np.linspace(_UNSEEN, 1 - _UNSEEN, 1997), 1 - _UNSEEN / 3, 1 - _UNSEEN / 10]
_CELLS = 4096
_MOST_STEPS = 40
_MIN_POINT_MASS = 0.1  # the least that a point mass has
_POINT_MASS_RATIO = 10  # it is so many times as dense as the rest beside it
_BESIDE = 10  # quantiles, within which the density must drop
_DECADES = 50  # times the median: a column that reaches so far is drawn by decades


class Cells(NamedTuple):
    """A grid along one axis. Each cell of the cube is drawn in one of the picture's, or in none."""

    edges: np.ndarray
    in_cube: np.ndarray
    drawn_in: np.ndarray


class PlotAxis(NamedTuple):
    """The part of a column that is drawn. It is linear within `linear` of 0, and by decades beyond."""

    number: int
    name: str
    marginal: Marginal
    origin: int
    point_masses: np.ndarray  # a row with the ends of each
    low: float
    high: float
    linear: float = np.inf
    type: ColumnType = ColumnType()
    circle: Circle | None = None
    bar_of: np.ndarray | None = None  # for a category, the bar of each level
    most_bars: int = 0
    step: float = 0.0  # if it has so few steps that each gets a bar

    @classmethod
    def of(cls, space: Space, cube: Cube, number: int, most_bars: int = 24) -> Self:
        type_, grid, circle, _ = space.recorded[number]
        marginal = space.marginals[number]
        named = number, space.columns[number], marginal, space.origins[number], np.empty((0, 2))
        if type_.is_category:
            bar_of = bars(type_, cube.raster([number], [np.linspace(0, 1, len(type_.levels) + 1)]), most_bars)
            return cls(*named, -0.5, bar_of.max() + 0.5, type=type_, bar_of=bar_of, most_bars=most_bars)
        if circle:
            return cls(*named, circle.low, circle.high, circle=circle)
        axis = cls._of_numbers(space, cube, number)._replace(type=type_)
        if type_.kind != INTEGER or axis.is_log or not 0 < axis.high - axis.low <= _MOST_STEPS * grid.step:
            return axis
        ends = _quantiles(marginal, cube, number)[[1, -2]]
        low, high = grid.anchor + grid.step * (np.rint((ends - grid.anchor) / grid.step) + np.array([-0.5, 0.5]))
        return axis._replace(low=low, high=high, step=grid.step, point_masses=np.empty((0, 2)))

    @property
    def values(self) -> np.ndarray:
        """Of a column that has a bar for each."""
        return np.arange(self.low + self.step / 2, self.high, self.step)

    @property
    def is_discrete(self) -> bool:
        return self.type.is_category or self.step > 0

    @classmethod
    def _of_numbers(cls, space: Space, cube: Cube, number: int) -> Self:
        """All of a linear column. Otherwise no far tail, and by decades if the bulk would not show.

        The bulk is judged without any point mass, or that is all one would see.
        """
        marginal = space.marginals[number]
        origin = space.origins[number]
        start, end = marginal.from_unit(np.array([0.0, 1.0]))
        quantiles = _quantiles(marginal, cube, number)
        is_point_mass = _in_point_masses(quantiles)
        stretches = np.flatnonzero(np.diff(np.r_[False, is_point_mass, False])).reshape(-1, 2) - (0, 1)
        named = number, space.columns[number], marginal, origin, quantiles[stretches]
        if space.transform == "linear":
            return cls(*named, start, end)
        rest = quantiles[~is_point_mass]
        point_masses = quantiles[is_point_mass]
        may_be_log = not origin and not is_on_calendar(space.types[number])
        for sign in (1, -1) if may_be_log else ():
            if span := _decades(sign * rest, sign * point_masses):
                low, high = sorted([sign * span[0], sign * span[1]])
                return cls(*named, max(low, start), min(high, end), span[2] or (0 if sign > 0 else -high))
        if may_be_log and _decades(np.abs(rest), np.abs(point_masses)):  # of both signs
            low, high = 1.5 * np.quantile(rest, [_UNSEEN, 1 - _UNSEEN])
            linear = 10 ** np.floor(np.log10(np.quantile(np.abs(rest), 0.05)))
            low, high = point_masses.min(initial=low), point_masses.max(initial=high)
            return cls(*named, max(low, start), min(high, end), linear)
        low, first, last, high = np.quantile(rest, [_UNSEEN, 0.05, 0.95, 1 - _UNSEEN])
        reach = 3 * (last - first)
        low, high = point_masses.min(initial=max(low, first - reach)), point_masses.max(initial=min(high, last + reach))
        margin = max((high - low) / 20, 4096 * np.spacing(abs(low)))
        return cls(*named, max(low - margin, start), min(high + margin, end))

    def with_thin_point_masses(self) -> Self:
        """Without the point masses that are wide enough to be drawn like the rest, such as the 0 of a flag."""
        widths = np.diff(self.scaled(self.point_masses), axis=1)[:, 0]
        is_thin = 20 * widths < self.scaled(self.high) - self.scaled(self.low)
        return self._replace(point_masses=self.point_masses[is_thin])

    def at_point_masses(self, edges: np.ndarray) -> np.ndarray:
        """For each point mass and each cell of a grid, whether they meet."""
        margin = (self.point_masses[:, 1:] - self.point_masses[:, :1]) / 16
        reach = np.pad(edges, 1, mode="edge")
        return (reach[3:] >= self.point_masses[:, :1] - margin) & (reach[:-3] <= self.point_masses[:, 1:] + margin)

    @property
    def is_log(self) -> bool:
        return self.linear < np.inf

    def scaled(self, x: Any) -> np.ndarray:
        """Places along the drawn axis."""
        if not self.is_log:
            return self.shown(np.asarray(x))
        return np.log10(x) if self.linear == 0 else np.arcsinh(np.asarray(x) / self.linear) / np.log(10)

    def shown(self, x: Any) -> Any:
        """Values as matplotlib has them, which counts dates in days."""
        return (x + self.origin) / DAY if is_on_calendar(self.type) else x

    def cells(self, count: int) -> Cells:
        if self.bar_of is not None:
            return Cells(np.arange(self.low, self.high + 1), np.linspace(0, 1, len(self.bar_of) + 1), self.bar_of)
        edges = self._edges(len(self.values) if self.step else count)
        if not self.circle:
            return Cells(edges, np.maximum.accumulate(self.marginal.to_unit(edges)), np.arange(len(edges) - 1))
        opened = np.unique(np.r_[self.circle.opened(edges), self.circle.ends])
        drawn_in = edges.searchsorted(self.circle.closed(opened[:-1] + np.diff(opened) / 2), "right") - 1
        return Cells(edges, np.maximum.accumulate(self.marginal.to_unit(opened)), drawn_in)

    def _edges(self, cells: int) -> np.ndarray:
        if not self.is_log:
            return np.linspace(self.low, self.high, cells + 1)
        even = np.linspace(self.scaled(self.low), self.scaled(self.high), cells + 1)
        return 10**even if self.linear == 0 else self.linear * np.sinh(even * np.log(10))

    def frame(self, ax: Any, letter: str, labelled: bool = True) -> None:
        set_scale = getattr(ax, f"set_{letter}scale")
        if 0 < self.linear < np.inf:
            set_scale("asinh", linear_width=self.linear)
            powers = 10 ** np.arange(np.log10(self.linear) + 1, np.log10(max(-self.low, self.high))).round()
            powers = powers[:: 1 + int(np.sum(powers < self.high) + np.sum(powers < -self.low)) // 6]
            getattr(ax, f"set_{letter}ticks")([*-powers[powers < -self.low][::-1], 0, *powers[powers < self.high]])
        else:
            set_scale("log" if self.is_log else "linear")
        ax.set(**{f"{letter}lim": (self.shown(self.low), self.shown(self.high))})
        ticks = getattr(ax, f"{letter}axis")
        if self.bar_of is not None:
            mark_levels(ticks, self.type, self.bar_of, self.most_bars, labelled)
        elif is_on_calendar(self.type):
            mark_dates(ticks, self.type, labelled)
        elif not self.is_log:
            ticks.get_major_locator().set_params(integer=self.type.kind == INTEGER)
            mark_large_numbers(ticks, self.low, self.high)
        if labelled:
            name = plain(self.name)
            if not is_on_calendar(self.type):
                name += f" {'−' if self.origin > 0 else '+'} {abs(self.origin)}" if self.origin else ""
                name += ", in seconds" if self.type.kind == TIME else ""
            getattr(ax, f"set_{letter}label")(name, **AS_TEXT)


def _decades(rest: np.ndarray, point_masses: np.ndarray) -> tuple[float, float, float] | None:
    """If some quantiles span decades upward: the ends of an axis, and how far from 0 it must be linear."""
    low, first, median, far, high = np.quantile(rest, [_UNSEEN, 0.05, 0.5, 0.99, 1 - _UNSEEN])
    low, high = point_masses.min(initial=low), point_masses.max(initial=high)
    if not (far > _DECADES * median and first > 0):
        return None
    if low > 0:
        return low / 1.5, high * 1.5, 0.0
    linear = 10 ** np.floor(np.log10(max(np.quantile(rest[rest > 0], 0.02), -low)))
    return (low - linear / 4, high * 1.5, linear) if linear < median else None


def _quantiles(marginal: Marginal, cube: Cube, number: int) -> np.ndarray:
    """Of the density along one axis, at `_LEVELS`."""
    edges = np.linspace(0, 1, _CELLS + 1)
    below = np.r_[0, np.cumsum(cube.raster([number], [edges]))]
    return marginal.from_unit(np.interp(_LEVELS * below[-1], below, edges).clip(1e-9, 1 - 1e-9))


def _in_point_masses(quantiles: np.ndarray) -> np.ndarray:
    """Whether each quantile lies in an even stretch that holds much mass, and that ends where the density drops."""
    spacings = np.diff(quantiles).clip(1e-300)
    is_point_mass = np.zeros(len(quantiles), bool)
    steady = median_filter(np.log(spacings), _BESIDE + 1, mode="nearest")  # a blip does not end a point mass
    is_abrupt = np.abs(np.diff(steady)) >= np.log(_POINT_MASS_RATIO) / 2
    for first, last in pairwise([0, *(np.flatnonzero(is_abrupt) + 1), len(spacings)]):
        if last - first >= _MIN_POINT_MASS * len(spacings):
            narrow, usual, wide = np.quantile(spacings[first:last], [0.1, 0.5, 0.9])
            beside = np.r_[spacings[max(first - _BESIDE, 2) : first], spacings[:-2][last : last + _BESIDE]]
            is_point_mass[first : last + 1] |= wide <= 3 * narrow and beside.max(initial=0) >= _POINT_MASS_RATIO * usual
    return is_point_mass & (np.count_nonzero(~is_point_mass) >= 4)
