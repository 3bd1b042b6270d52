"""What `dopt.compare` returns."""

import os
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, Self, cast

import numpy as np

from dopt.comparison.bin_edges import CELLS
from dopt.comparison.density_ratio import DensityRatio, fit_ratio
from dopt.comparison.drift.readings import Reading
from dopt.comparison.drift.schema import schema_changes
from dopt.comparison.evidence.scoring import PooledSample
from dopt.comparison.regions.boxes import holds
from dopt.comparison.result.columns import BinnedColumn, edge_arrays, to_cells
from dopt.comparison.result.region import Region, as_percentage, as_percentages
from dopt.comparison.result.verdict import GOOD_EVIDENCE, notes, size_in_words, verdict
from dopt.comparison.size import total_variation
from dopt.densities.storage import COMPARISON_KIND, Arrays, write_model
from dopt.io.filesystems.outputs import place_of
from dopt.io.filesystems.remote import Url, using
from dopt.io.values.column_readers import readers_of
from dopt.queries.points import open_rows
from dopt.queries.rows import ColumnMapping, map_rows, rows_of
from dopt.schema.column_choice import match_columns
from dopt.schema.periodic import Circle
from dopt.support import markup
from dopt.support.options import as_probabilities
from dopt.support.slabs import by_column

_PRINTED_REGIONS = 5


class Comparison:
    """Whether two tables differ, and where. Get one from `dopt.compare` or `dopt.load`.

    Attributes
    ----------
    log_bayes_factor : float
        For two distributions against one, in nats. Above 3 is good evidence of a difference.
    p_value : float or None
        How often tables from one distribution would give as much evidence. None with `permutations=0`.
    size : float
        How much they differ: an estimate of the fraction of rows that would have to change, from 0 to 1.
    schema_changes : list of str
        A sentence for each column that was lost, was added or changed its type.
    shares : dict
        By column, its part in the evidence. They sum to 1.
    columns : tuple of str
        Those that were compared.
    info : dict
        The options, the rows, and in `only_in_a` and `only_in_b` the columns and levels that the other table lacks.
    """

    def __init__(
        self,
        columns: Sequence[BinnedColumn],
        facts: dict[str, Any],
        info: dict[str, Any],
        learned: PooledSample | DensityRatio,
    ) -> None:
        self._columns = columns
        self._facts = facts
        self._learned = learned
        self._regions = [Region.from_facts(region, columns) for region in facts["regions"]]
        self._readings = {own.name: own for own in map(Reading.from_facts, facts.get("readings", ()))}
        self._names = tuple(column.name for column in columns)
        self.log_bayes_factor: float = facts["log_bayes_factor"]
        self.p_value: float | None = facts["p_value"]
        self.shares: dict[str, float] = {}
        for name, share in zip(self._names, facts["shares"], strict=True):  # a reading counts for its last clock
            name = self._readings[name].clocks[-1].name if name in self._readings else name
            self.shares[name] = self.shares.get(name, 0.0) + share
        self.columns = tuple(self.shares)
        self.info = info
        self.schema_changes = schema_changes(info)

    @property
    def size(self) -> float:
        """The first use fits a classifier. A comparison that release 2 saved has only its regions to go by."""
        of_regions = max((region.size for region in self.regions()), default=0.0)
        if self.log_bayes_factor <= GOOD_EVIDENCE:
            return of_regions
        if isinstance(self._learned, PooledSample):
            self._settled()
        return max(self._facts.get("size", 0.0), of_regions)

    def _settled(self) -> Self:
        """With its classifier fitted, after which it holds no rows."""
        sample = self._learned
        if isinstance(sample, PooledSample):
            self._learned, held_out = fit_ratio(sample.cells, sample.is_second)
            self._facts["size"] = total_variation(held_out, sample.is_second)
        return self

    def regions(self, level: float = 0.95) -> list[Region]:
        """Where the tables differ with at least this probability, strongest first. Regions may overlap."""
        least = float(as_probabilities("level", level))
        return [region for region in self._regions if region.probability >= least]

    def log_ratio(self, x: Any) -> Any:
        """log b(x) − log a(x) for each row: positive where the second table is the denser.

        It is NaN for a row with a label that neither table has, or with a missing value in a column that has none in
        either. The first call fits it.
        """
        own = {column.name: column for column in self._columns if column.name not in self._readings}
        clocks = {clock.name: clock for reading in self._readings.values() for clock in reading.clocks}
        source = open_rows(x, [column.type for column in own.values()], len(own))
        wanted: dict[str, Any] = own | {name: clock for name, clock in clocks.items() if name in source.names}
        names, types, origins = zip(*((name, own.type, own.origin) for name, own in wanted.items()), strict=True)
        mapping = ColumnMapping(match_columns(source, names), origins, readers_of(source, names, types, origins))
        rare = [region["rare"] for region in self._facts["regions"] if "rare" in region]
        answer = partial(_log_ratio, names, self._readings, self._columns, self._ratio, rare)
        return map_rows(answer, "ratio", rows_of(source, mapping), np.empty(0))

    @property
    def _ratio(self) -> DensityRatio:
        return cast(DensityRatio, self._settled()._learned)

    def _verdict(self) -> str:
        return verdict(self._facts, self.info)

    def _notes(self) -> list[str]:
        return notes(self._names, self._facts, self.info, list(self._readings))

    def describe(self) -> dict[str, Any]:
        """Its facts, as JSON holds them. A time is ISO text."""
        return {
            "kind": COMPARISON_KIND,
            "verdict": self._verdict(),
            "size": self.size,
            "schema_changes": self.schema_changes,
            "log_bayes_factor": self.log_bayes_factor,
            "p_value": self.p_value,
            "regions": [_as_json(region) for region in self.regions()],
            "shares": self.shares,
        } | self.info

    def plot(self, ax: Any = None) -> Any:
        """Draw the strongest regions, or if there is none, the columns that come nearest to differing.

        Parameters
        ----------
        ax : matplotlib Axes, optional
            Where to draw the first of them alone. By default a new figure has up to four.

        Returns
        -------
        matplotlib Axes, or an array of them if there are several
        """
        from dopt.comparison.result.plots import plot

        return plot(self._names, self._facts, self._regions, ax)

    def save(
        self, path: str | os.PathLike[str] | Url, *, force: bool = True, storage_options: dict[str, Any] | None = None
    ) -> None:
        """Write a zarr group that `dopt.load` reads, as `Density.save` does. It holds no row of either table."""
        self._settled()
        columns = [column.facts() for column in self._columns]
        model = {"kind": COMPARISON_KIND, "columns": columns, "facts": self._facts, "info": self.info}
        arrays = {"space": edge_arrays(self._columns), "cube": self._ratio._asdict()}
        with using(storage_options):
            write_model(place_of(path), model, arrays, force)

    def __repr__(self) -> str:
        regions = self.regions()
        lines = [self._verdict(), *size_in_words(self._facts, self.size)]
        lines += [
            f"{k}. {region} Its size is {as_percentage(region.size)}."
            for k, region in enumerate(regions[:_PRINTED_REGIONS], 1)
        ]
        if len(regions) > _PRINTED_REGIONS:
            lines.append(f"There are {len(regions)} regions in all.")
        return "\n".join(lines + self._notes())

    def _repr_html_(self) -> str:
        lines = [
            [k, box.where, *as_percentages(box.share_a, box.share_b), as_percentage(box.size)]
            for k, box in enumerate(self.regions(), 1)
        ]
        regions = [markup.table(["", "Rows where", "Share of a", "Share of b", "Size"], lines)] if lines else []
        said = [markup.tag("p", note) for note in (*size_in_words(self._facts, self.size), *self._notes())]
        rows = "a has {:,} rows, and b has {:,}. Try .plot() or .regions().".format(*self.info["rows"])
        return markup.card(self._verdict(), *regions, *said, markup.remark(rows))


@dataclass(frozen=True)
class Change:
    """A place at which a series changes.

    Attributes
    ----------
    at
        The number of the first row after the change, from 0; or that row's value of `by`.
    comparison : Comparison
        Of the rows before it with those after it, as far as the changes on either side.
    """

    at: Any
    comparison: Comparison


def facts_of(comparison: Comparison) -> dict[str, Any]:
    return comparison._facts


def settled(comparison: Comparison) -> Comparison:
    return comparison._settled()


def names_of(comparison: Comparison) -> tuple[str, ...]:
    """Of what was compared: the columns, and the readings of clocks."""
    return comparison._names


def sentences_of(comparison: Comparison) -> tuple[str, list[str]]:
    """The verdict, and the notes."""
    return comparison._verdict(), comparison._notes()


def read_comparison(model: Mapping[str, Any], arrays: Arrays) -> Comparison:
    columns = [BinnedColumn.from_facts(facts, arrays["space"], j) for j, facts in enumerate(model["columns"])]
    return Comparison(columns, model["facts"], model["info"], DensityRatio.from_arrays(arrays["cube"], len(columns)))


def _as_json(region: Region) -> dict[str, Any]:
    lower = {name: as_json_value(end) for name, end in region.lower.items()}
    upper = {name: as_json_value(end) for name, end in region.upper.items()}
    return vars(region) | {"lower": lower, "upper": upper}


def as_json_value(value: Any) -> Any:
    """A time becomes text."""
    return value if isinstance(value, int | float) else str(value)


def _log_ratio(
    names: Sequence[str],
    readings: Mapping[str, Reading],
    columns: Sequence[BinnedColumn],
    ratio: DensityRatio,
    rare: Sequence[Mapping[str, Any]],
    _: int,
    block: np.ndarray,
) -> np.ndarray:
    """A region that is too rare for the trees to learn has its own measured ratio."""
    given = defaultdict(lambda: np.full(len(block), np.nan), zip(names, by_column(block), strict=True))
    slab = np.array([readings[own.name].values(given) if own.name in readings else given[own.name] for own in columns])
    is_unknown = np.zeros(len(block), bool)
    for column, x in zip(columns, slab, strict=True):
        is_unknown |= ~np.isfinite(x) & (not column.bin_edges.has_missing and column.name not in readings)
        is_unknown |= (x >= len(column.type.levels)) & column.type.is_category
        x[:] = Circle(*column.period, column.period[0]).opened(x) if column.period else x
    cells = np.empty(slab.shape, np.uint16)
    to_cells(columns, slab, cells)
    log_ratios = ratio(cells)
    for region in reversed(rare):
        box = {j: np.searchsorted(turns, np.arange(CELLS), "right") % 2 == 1 for j, turns in region["turns"]}
        log_ratios[holds(box, cells)] = region["log_ratio"]
    return np.where(is_unknown, np.nan, log_ratios)
