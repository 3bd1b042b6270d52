"""Between a chain's numbers and a table's own values, for one column."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from dopt.io.types import DAY
from dopt.models.calendar.parts import local
from dopt.schema.grid import Grid
from dopt.transforms.calendar import Calendar


@dataclass(frozen=True)
class Recorder:
    """A chain's numbers are dequantized, count from the origin, and are in operational time if there is a calendar."""

    name: str
    origin: int
    grid: Grid
    is_category: bool = False
    midnight_zone: str | None = None  # in which each of its times is the start of a day
    calendar: Calendar | None = None

    @property
    def step(self) -> float:
        return DAY if self.midnight_zone else self.grid.step

    def to_space(self, x: np.ndarray) -> np.ndarray:
        """Without the calendar."""
        return self.calendar.backward(x) if self.calendar else x

    def from_space(self, x: np.ndarray) -> np.ndarray:
        return self.calendar.forward(x) if self.calendar else x

    def to_table(self, x: np.ndarray) -> np.ndarray:
        return self._nearest(self.to_space(x)) + self.origin

    def from_table(self, values: np.ndarray) -> np.ndarray:
        return self.from_space(values - self.origin)

    def _nearest(self, x: np.ndarray) -> np.ndarray:
        if self.is_category:
            return np.rint(x)
        if self.midnight_zone:
            shown = local(x + self.origin, self.midnight_zone)
            return np.rint(x - (shown - DAY * np.rint(shown / DAY)))
        return self.grid.nearest(x.ravel()).reshape(x.shape)

    def borders(self, values: np.ndarray) -> np.ndarray:
        """The ends of the cells in which some values lie, side by side, as the chain's numbers."""
        x = values - self.origin
        nearest = self._nearest(x)
        ends = [nearest - self.step / 2, nearest + self.step / 2] if self.step else [x]
        popular = self.grid.popular
        if len(popular):
            cells = popular[(popular[:, 0].searchsorted(x, "right") - 1).clip(0)]
            ends += [cells[..., 0], cells[..., 2]]
        return self.from_space(np.hstack(ends))

    def facts(self) -> dict[str, Any]:
        """As JSON holds it, without the calendar."""
        plain = {key: getattr(self, key) for key in ("name", "origin", "is_category", "midnight_zone")}
        return plain | {"grid": self.grid.facts()}

    @classmethod
    def from_facts(cls, facts: Mapping[str, Any], calendar: Calendar | None) -> Self:
        return cls(**{**facts, "grid": Grid.from_facts(facts["grid"])}, calendar=calendar)
