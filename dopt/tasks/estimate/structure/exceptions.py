"""The phase `exceptions`: the rows of the whole table that break each rule."""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from dopt.errors import DataError, warn
from dopt.io.write.export import Columns
from dopt.models.rules.constraint import Constraint
from dopt.models.rules.text import as_text
from dopt.preprocess.dataset import Dataset
from dopt.preprocess.sampling import SamplingDesign


class Tally(NamedTuple):
    """Each part has an entry for each rule."""

    broken: np.ndarray  # rows
    obeying: np.ndarray  # rows that have its cells
    weight: np.ndarray  # of the broken rows, and then of all
    examples: np.ndarray  # the first row that breaks it, or NaNs
    all_obeyed: int  # rows that break no stated rule


def with_shares(dataset: Dataset, rules: Sequence[Constraint]) -> list[Constraint]:
    """It warns of each stated rule that some rows break, and refuses those that no row meets."""
    if not rules:
        return []
    origins = {spec.name: float(spec.origin) for spec in dataset.columns}
    count = partial(_tally, dataset.sampling_design(1), origins, rules)
    tally = dataset.scanner.runner.reduce("exceptions", dataset.table.chunks, count, _added)
    for k, rule in enumerate(rules):
        if rule.is_stated and tally.broken[k]:
            example = f"One has {_cells_in_words(dataset, rule, tally.examples[k])}."
            text = as_text(rule.expression)
            if not tally.obeying[k]:
                raise DataError(f"The rule {text!r} cannot be met: no row obeys it. {example}")
            warn(f"{tally.broken[k]:,} of {dataset.rows:,} rows break the rule {text!r}. {example}")
    if not tally.all_obeyed:
        raise DataError("The stated rules cannot be met together: no row obeys them all.")
    shares = 1 - tally.weight[:-1] / tally.weight[-1]
    return [rule._replace(share=share) for rule, share in zip(rules, shares.tolist(), strict=True)]


def _tally(
    design: SamplingDesign, origins: dict[str, float], rules: Sequence[Constraint], block: np.ndarray, chunk: int
) -> Tally:
    slab = design.usable_rows(block, chunk)
    needed = {name for rule in rules for name in rule.columns}
    values = {name: slab[j] + origin for j, (name, origin) in enumerate(origins.items()) if name in needed}
    truths = np.array([rule.expression(values) for rule in rules])
    is_broken = truths == 0
    weights = slab[design.p] / design.weights.heaviest if design.weights else np.ones(slab.shape[1])
    examples = [slab[: design.p, own.argmax()] if own.any() else np.full(design.p, np.nan) for own in is_broken]
    all_obeyed = int(np.sum(~is_broken[[rule.is_stated for rule in rules]].any(axis=0)))
    weight = np.r_[is_broken @ weights, weights.sum()]
    return Tally(is_broken.sum(axis=1), np.sum(truths == 1, axis=1), weight, np.array(examples), all_obeyed)


def _added(parts: Sequence[Tally]) -> Tally:
    broken, obeying, weight, examples, all_obeyed = map(np.array, zip(*parts, strict=True))
    first = examples[(broken > 0).argmax(axis=0), np.arange(broken.shape[1])]
    return Tally(broken.sum(axis=0), obeying.sum(axis=0), weight.sum(axis=0), first, int(all_obeyed.sum()))


def _cells_in_words(dataset: Dataset, rule: Constraint, row: np.ndarray) -> str:
    places = [j for j, spec in enumerate(dataset.columns) if spec.name in rule.columns]
    specs = [dataset.columns[j] for j in places]
    columns = Columns([own.name for own in specs], [own.type for own in specs], [own.origin for own in specs])
    (cells,) = columns.arrow(row[None, places]).to_pylist()
    return ", ".join(
        f"{name!r} = {value!r}" if isinstance(value, str) else f"{name!r} = {value}" for name, value in cells.items()
    )
