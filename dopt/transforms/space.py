"""The map between the data's units and the unit cube, column by column."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Protocol, Self

import numpy as np

from dopt.io.types import ColumnType
from dopt.schema.periodic import Circle
from dopt.schema.record import ColumnSchema, Schema
from dopt.transforms.calendar import Calendar, OnCalendar
from dopt.transforms.linear import Linear
from dopt.transforms.spline import Spline

INNERMOST = 2.0**-100, 1 - 2.0**-53  # places in the cube, whose faces may lie at infinity


class Marginal(Protocol):
    """A rising map of one column to [0, 1]."""

    def to_unit(self, x: np.ndarray) -> np.ndarray: ...

    def from_unit(self, u: np.ndarray) -> np.ndarray: ...

    def encode(self, x: np.ndarray, codes: np.ndarray) -> None:
        """Write the first 32 bits of `to_unit`."""

    def place(self, x: np.ndarray, total: np.ndarray) -> None:
        """Turn x into u, and add log du/dx to a total: −∞ outside the support, and NaN for a NaN, whose u is 0."""

    def table(self) -> np.ndarray:
        """Its parameters, a row for each knot."""


_KINDS: dict[str, type[Linear | Spline]] = {"linear": Linear, "copula": Spline}


@dataclass(frozen=True)
class Space:
    """Points are arrays of shape (columns, rows), and count from each column's origin."""

    transform: str
    columns: tuple[str, ...]
    marginals: tuple[Marginal, ...]
    origins: tuple[int, ...] = ()  # by default all 0
    skipped: tuple[int, ...] = ()  # where the table had constant columns among these
    schema: Schema = Schema(())  # noqa: RUF009 (it is frozen). By default, all are plain real numbers

    def __post_init__(self) -> None:
        object.__setattr__(self, "origins", self.origins or (0,) * len(self.columns))
        if not self.schema.columns:
            object.__setattr__(self, "schema", Schema((ColumnSchema(),) * len(self.columns)))

    @property
    def recorded(self) -> tuple[ColumnSchema, ...]:
        return self.schema.columns

    @property
    def types(self) -> list[ColumnType]:
        return [own.type for own in self.recorded]

    def opened(self, x: np.ndarray) -> np.ndarray:
        """Points with each periodic value between the ends of its marginal."""
        return self._wrapped(x, Circle.opened)

    def closed(self, x: np.ndarray) -> np.ndarray:
        """Points with each periodic value between the ends that the user gave."""
        return self._wrapped(x, Circle.closed)

    def _wrapped(self, x: np.ndarray, wrap: Callable[[Circle, np.ndarray], np.ndarray]) -> np.ndarray:
        """The same array if no column is periodic."""
        circles = [own.circle for own in self.recorded]
        if not any(circles):
            return x
        return np.array([wrap(circle, row) if circle else row for circle, row in zip(circles, x, strict=True)])

    def absolute(self, x: np.ndarray) -> np.ndarray:
        """Points in the data's own numbers, as near as float64 holds them."""
        return x + np.array(self.origins, np.float64)[:, None] if any(self.origins) else x

    def absolute_inside(self, x: np.ndarray) -> np.ndarray:
        """As `absolute`, but a point of the support is not rounded to a number outside it."""
        rounded = self.absolute(x)
        for j in np.flatnonzero(np.array(self.origins, np.float64)):
            low, high = self.marginals[j].from_unit(np.array([0.0, 1.0]))
            distance = rounded[j] - float(self.origins[j])
            rounded[j, distance < low] = np.nextafter(rounded[j, distance < low], np.inf)
            rounded[j, distance > high] = np.nextafter(rounded[j, distance > high], -np.inf)
        return rounded

    def to_unit(self, x: np.ndarray) -> np.ndarray:
        with np.errstate(over="ignore"):
            return np.array([marginal.to_unit(column) for marginal, column in zip(self.marginals, x, strict=True)])

    def from_unit(self, u: np.ndarray) -> np.ndarray:
        return np.array([marginal.from_unit(column) for marginal, column in zip(self.marginals, u, strict=True)])

    def from_draws(self, u: np.ndarray) -> np.ndarray:
        """As `from_unit`, but every value is finite, and a category is at one of its levels."""
        x = self.from_unit(u.clip(*INNERMOST))
        for j, own in enumerate(self.types):
            if own.is_category:
                x[j] = np.rint(x[j]).clip(0, len(own.levels) - 1) + 0.0
        return x

    def log_jacobian(self, x: np.ndarray) -> np.ndarray:
        total = np.zeros(x.shape[1])
        self.place(np.array(x, np.float64, order="C"), total)
        return total

    def place(self, x: np.ndarray, total: np.ndarray) -> None:
        """Move points into the cube in place, and add the logarithm of the Jacobian to a total.

        If the model takes missing values, those stay NaN. A label that is no level is then a missing value that costs
        its probability.
        """
        for marginal, own, column in zip(self.marginals, self.recorded, x, strict=True):
            if own.circle:
                column[:] = np.where(np.isinf(column), column, own.circle.opened(column))
            if own.type.is_category:
                is_unseen = column >= len(own.type.levels)
                column[is_unseen] = np.nan
                total[is_unseen] += np.log(self.schema.unseen)
            if not (self.schema.is_whole and np.isnan(column).any()):
                marginal.place(column, total)
                continue
            is_missing = np.isnan(column)
            logs = np.zeros(len(column))
            marginal.place(column, logs)
            column[is_missing] = np.nan
            total += np.where(is_missing, 0, logs)

    def select(self, axes: Sequence[int]) -> Self:
        """The space of some columns."""
        parts: list[Any] = [tuple(part[j] for j in axes) for part in (self.columns, self.marginals, self.origins)]
        columns, marginals, origins = parts
        return type(self)(self.transform, columns, marginals, origins, schema=self.schema.select(axes))

    def arrays(self) -> dict[str, np.ndarray]:
        tables = [marginal.table() for marginal in self.marginals]
        sizes = np.array([len(table) for table in tables], np.int64)
        origins, skipped = np.array(self.origins, np.float64), np.array(self.skipped, np.int64)
        calendars = {
            f"calendar_{j}": own.calendar.knots for j, own in enumerate(self.marginals) if isinstance(own, OnCalendar)
        }
        return {"knots": np.concatenate(tables), "sizes": sizes, "origins": origins, "skipped": skipped} | calendars

    @classmethod
    def from_arrays(
        cls,
        transform: str,
        columns: Sequence[str],
        arrays: Mapping[str, np.ndarray],
        recorded: Mapping[str, Any] | None = None,
    ) -> Self:
        tables = np.split(arrays["knots"], np.cumsum(arrays["sizes"])[:-1])
        marginals = tuple(
            OnCalendar(Calendar(arrays[f"calendar_{j}"]), Spline.from_table(table))
            if f"calendar_{j}" in arrays
            else _KINDS[transform].from_table(table)
            for j, table in enumerate(tables)
        )
        origins, skipped = (tuple(map(int, arrays.get(name, ()))) for name in ("origins", "skipped"))  # from version 2
        schema = Schema.from_facts(recorded) if recorded else Schema(())  # likewise
        if len(schema.columns) not in (0, len(columns)):
            raise ValueError("its types do not fit its columns")
        return cls(transform, tuple(columns), marginals, origins, skipped, schema)
