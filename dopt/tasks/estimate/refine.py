"""The phases `refine` and `grids`: conditionals that were fitted to a sample learn from the table's other rows.

Some of those are held out. In each round, a task for each conditional proposes grids from them. A task for each block
then sums those grids over the others, and the held-out rows weigh the result. Each round takes more rows than the one
before, and the last takes all.
"""

from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from dopt.cluster.blas import one_blas_thread
from dopt.cluster.heartbeat import Heartbeat
from dopt.cluster.tasks import run_jobs
from dopt.models.chain.model import Chain
from dopt.models.chain.sample import ConditionalJob
from dopt.models.conditional.model import Conditional
from dopt.models.refinement.refining import GridSums, RoundResult, counted, first_proposals, refined
from dopt.models.refinement.revising import NewRows, RegressionKey
from dopt.models.regression.grids import GridLayout
from dopt.preprocess.dataset import Dataset
from dopt.preprocess.sampling import RowSample, SamplingDesign
from dopt.support.randomness import private_generator
from dopt.tasks.estimate.columns import DescribedSample
from dopt.tasks.estimate.effort import Effort
from dopt.tasks.estimate.new_rows import MOST_SAMPLED, RowLayout, RowPicker, TwoWays, in_blocks

_MOST_HELD_OUT = 0.25  # of the rows
_USUAL_HELD_OUT = 1 / 16
_HELD_OUT_VALUES = 3 << 20  # the most, unless the sample has more
_FEWEST = 2  # rows of a round, over those that are held out
_GROWTH = 6  # of the rows, from one round to the next
_MOST_CELLS = 1 << 22  # of all the grids of a round, which bounds the size of a model
_CELLS_FOR_A_ROW = 4  # of the table, at most
_PASS_CELLS = 1 << 21  # of those that one pass counts, which bounds the result of a task
_FAN_IN = 3
_BATCH_ROWS = 1 << 16  # of a block, at once

_Layouts = dict[int, dict[RegressionKey, list[GridLayout]]]  # by the place of a conditional


class Fitted(NamedTuple):
    job: ConditionalJob
    conditional: Conditional
    held_out: float  # the mean log density of rows that it has not seen
    is_link: bool = False
    stops_early: bool = False  # whether it sits out the last round, which costs most

    def rows(self, both: TwoWays, first_row: int) -> NewRows:
        rng = private_generator("hidden inputs", self.job.budget.seed, self.job.target, first_row)
        return self.job.new_rows(both.filled if self.is_link else both.as_given, self.conditional, rng)


def refine(
    dataset: Dataset,
    design: SamplingDesign,
    described: DescribedSample,
    fitted: Sequence[Fitted],
    filler: Chain | None,
    effort: Effort,
) -> list[Fitted]:
    """`design` is that of the sample. A `filler` draws the missing values for links."""
    if design.rate > MOST_SAMPLED:
        return list(fitted)
    runner = dataset.scanner.runner
    blocks, design = in_blocks(dataset, design)
    layout = RowLayout(described._replace(rows=described.rows.rows(np.arange(0))), filler, design.seed)
    held = _held_out_fraction(design, dataset.rows)
    rows = RowSample.of(runner.reduce("sample", blocks, RowPicker(design, 0, held), np.hstack), design.seed)
    held_out = runner.hold("sample", layout, [(rows, dataset.rows)])[0]
    more_rows = (1 - held) / held
    jobs = [partial(_first_proposals, own, more_rows, dataset.rows) for own in fitted]
    first = dict(enumerate(run_jobs(runner, held_out, "refine", jobs)))
    latest = dict(first)
    layouts = _most_promising(first, dataset.rows)
    for rounds_left in reversed(range(effort.rounds)):
        if not layouts:
            break
        picker = RowPicker(design, 1 - min(max((1 - held) / _GROWTH**rounds_left, _FEWEST * held), 1 - held), 1)
        so_far = {k: fitted[k]._replace(conditional=latest[k].conditional) for k in layouts}
        sums: dict[int, GridSums] = {}
        for some in _in_passes(layouts):
            counter = _BlockCounter(picker, layout, {k: so_far[k] for k in some}, some)
            sums |= runner.reduce("grids", blocks, counter, _added, fan_in=_FAN_IN)
        jobs = [
            partial(
                _refined, so_far[k], latest[k], own, more_rows * (rounds_left > so_far[k].stops_early), dataset.rows
            )
            for k, own in sums.items()
        ]
        results = dict(zip(sums, run_jobs(runner, held_out, "refine", jobs), strict=True))
        latest |= results
        layouts = _most_promising(results, dataset.rows)
    return [
        own._replace(conditional=new.conditional, held_out=own.held_out + new.log_density - old.log_density)
        for own, old, new in zip(fitted, first.values(), latest.values(), strict=True)
    ]


def _held_out_fraction(design: SamplingDesign, rows: int) -> float:
    """As many rows as the sample has, or more of a table that can spare them, since they then see fainter things."""
    as_sampled = design.rate / (1 - design.rate)
    return min(max(as_sampled, min(_USUAL_HELD_OUT, _HELD_OUT_VALUES / design.p / rows)), _MOST_HELD_OUT)


def _first_proposals(
    fitted: Fitted, more_rows: float, first_row: int, held_out: TwoWays, heartbeat: Heartbeat
) -> RoundResult:
    rows = fitted.rows(held_out, first_row)
    if not len(rows.x):
        return RoundResult(fitted.conditional, 0.0, {})
    return first_proposals(fitted.conditional, rows, more_rows)


def _refined(
    fitted: Fitted, last: RoundResult, sums: GridSums, more_rows: float, first_row: int, held_out: TwoWays, _: Heartbeat
) -> RoundResult:
    return refined(last, fitted.rows(held_out, first_row), sums, more_rows)


def _most_promising(refinements: Mapping[int, RoundResult], rows: int) -> _Layouts:
    """By their gain for each cell. No conditional may fill more than a pass."""
    proposed = [
        (gain / layout.size, k, key, layout)
        for k, own in refinements.items()
        for key, gains in own.proposals.items()
        for layout, gain in gains.items()
    ]
    layouts: _Layouts = {}
    cells = Counter[int]()
    room = min(_MOST_CELLS, _CELLS_FOR_A_ROW * rows)
    for _, k, key, layout in sorted(proposed, reverse=True):
        if layout.size <= min(room, _PASS_CELLS - cells[k]):
            room -= layout.size
            cells[k] += layout.size
            layouts.setdefault(k, {}).setdefault(key, []).append(layout)
    return layouts


def _in_passes(layouts: _Layouts) -> Iterator[_Layouts]:
    together: _Layouts = {}
    room = _PASS_CELLS
    for k in sorted(layouts):
        cells = sum(layout.size for own in layouts[k].values() for layout in own)
        if cells > room:
            yield together
            together = {}
            room = _PASS_CELLS
        together[k] = layouts[k]
        room -= cells
    yield together


@dataclass(frozen=True)
class _BlockCounter:
    picker: RowPicker
    layout: RowLayout
    fitted: Mapping[int, Fitted]
    layouts: _Layouts

    def __call__(self, block: np.ndarray, number: int) -> dict[int, GridSums]:
        picked = self.picker(block, number)
        total: dict[int, GridSums] = {}
        with one_blas_thread():
            for start in range(0, picked.shape[1], _BATCH_ROWS):
                batch = picked[:, start : start + _BATCH_ROWS]
                first_row = int(self.picker.design.starts[number]) + start
                both = self.layout(RowSample(batch[:-1], batch[-1]), first_row)
                for k, own in self.fitted.items():
                    _add(total.setdefault(k, {}), counted(own.conditional, own.rows(both, first_row), self.layouts[k]))
        return {k: sums for k, sums in total.items() if sums}


def _added(parts: Sequence[dict[int, GridSums]]) -> dict[int, GridSums]:
    """A block has no sums for a regression that none of its rows reach."""
    total: dict[int, GridSums] = {}
    for part in parts:
        for k, sums in part.items():
            _add(total.setdefault(k, {}), sums)
    return total


def _add(total: GridSums, more: GridSums) -> None:
    for key, grids in more.items():
        own = total.setdefault(key, {})
        own |= {layout: own[layout] + sums if layout in own else sums for layout, sums in grids.items()}
