"""Grow one conditional OPT (Ma, 2017), to correct what earlier trees have left.

A cut on a given column costs no density. In each region that those cuts make, every output is optional: it either stays
as it is, or takes its best value there. For a Pólya tree on the target, an output is the log odds of one of its cuts.
With G and H the first two derivatives of the rows' log likelihood, Laplace's method gives an output the log Bayes
factor G²/2(H + ridge), less a cost. A region's evidence is the sum over the outputs that gain, and a region is cut if
its halves have more evidence than it has, by another cost. The places of cuts are drawn anew for each region.
"""

import math
from typing import NamedTuple

import numpy as np

from dopt.compiled import inline, kernel
from dopt.conditional.forest import LEAF

NO_OUTPUT = -1
SLOPE, CURVATURE = range(2)  # G and H, on the last axis of sums

REGION = np.dtype([("start", np.int64), ("stop", np.int64), ("depth", np.int64)])


class Recipe(NamedTuple):
    step: float  # the share of its best value that an output takes
    depth: int
    slots: int  # the stretches into which a region divides a feature. A cut goes between two
    row_share: float
    feature_share: float
    cut_cost: float  # in nats
    doubt: float  # more nats, for each factor e by which a feature's share of all the cuts is below 1
    output_cost: float
    ridge: float
    least_rows: int  # in a leaf
    greatest: float  # change of an output, before the step


class Work(NamedTuple):
    """The rows are those that a tree is grown on. Each touches a few outputs."""

    features: np.ndarray  # (features, rows)
    outputs: np.ndarray  # (rows, few), ending in NO_OUTPUT if a row has fewer
    derivatives: np.ndarray  # (rows, few, 2)
    order: np.ndarray  # the rows, each region's together
    regions: np.ndarray  # of each node
    values: np.ndarray  # one feature of a region's rows
    places: np.ndarray  # their slots
    sums: np.ndarray  # (slots, outputs, 2)
    rows: np.ndarray  # in each slot
    total: np.ndarray  # (outputs, 2), of a region
    below: np.ndarray  # likewise, of its low half
    live: np.ndarray  # the outputs that a region's rows touch
    uses: np.ndarray  # of each feature, in the cuts of all trees so far. They start above 0
    costs: np.ndarray  # of a cut on each feature
    state: np.ndarray  # of the random numbers


@inline
def uniform(state: np.ndarray) -> float:
    """Knuth's linear congruential generator, which is enough for choosing cuts."""
    state[0] = state[0] * np.uint64(6364136223846793005) + np.uint64(1442695040888963407)
    return (state[0] >> np.uint64(11)) * 2.0**-53


@kernel
def grow(
    work: Work, rows: int, recipe: Recipe, noise: float, nodes: np.ndarray, entries: np.ndarray
) -> tuple[int, int]:
    """On the first rows of `work.order`. Evidence is divided by `noise`. Returns its numbers of nodes and entries."""
    _fill_costs(work, recipe)
    root = work.regions[0]
    root.start = 0
    root.stop = rows
    root.depth = 0
    count = 1
    written = 0
    number = 0
    while number < count:
        region = work.regions[number]
        node = nodes[number]
        own = work.order[region.start : region.stop]
        live = work.live[: _add_up(work, own)]
        node.feature = LEAF
        node.threshold = 0
        if region.depth < recipe.depth and len(own) >= 2 * recipe.least_rows:
            node.feature, node.threshold = _best_cut(work, own, live, recipe, noise)
        if node.feature == LEAF:
            node.first = written
            node.count = _write_leaf(work.total, live, recipe, noise, entries[written:])
            written += node.count
        else:
            middle = region.start + _split(work.features[node.feature], own, node.threshold)
            work.uses[node.feature] += len(own) / rows
            node.first = count
            node.count = 0
            for start, stop in ((region.start, middle), (middle, region.stop)):
                half = work.regions[count]
                half.start = start
                half.stop = stop
                half.depth = region.depth + 1
                count += 1
        number += 1
    return count, written


@inline
def _fill_costs(work: Work, recipe: Recipe) -> None:
    """So a few useful features stay cheap to cut, however many useless ones there are (Linero, 2018)."""
    total = 0.0
    for uses in work.uses:
        total += uses
    for feature in range(len(work.uses)):
        work.costs[feature] = recipe.cut_cost + recipe.doubt * math.log(total / work.uses[feature])


@inline
def _add_row(outputs: np.ndarray, derivatives: np.ndarray, row: int, sums: np.ndarray) -> None:
    for k in range(np.uint64(outputs.shape[1])):
        output = outputs[row, k]
        slope = derivatives[row, k, SLOPE]
        curvature = derivatives[row, k, CURVATURE]
        if output != NO_OUTPUT:
            sums[np.uint64(output), SLOPE] += slope
            sums[np.uint64(output), CURVATURE] += curvature


@inline
def _add_up(work: Work, own: np.ndarray) -> int:
    """Fill `total` and `live`. Returns the number of live outputs."""
    for output in range(len(work.total)):
        work.total[output, SLOPE] = work.total[output, CURVATURE] = 0.0
    for row in own:
        _add_row(work.outputs, work.derivatives, row, work.total)
    live = 0
    for output in range(len(work.total)):
        work.live[live] = output
        live += work.total[output, CURVATURE] > 0
    return live


@inline
def _evidence(slope: float, curvature: float, recipe: Recipe, noise: float) -> float:
    return max(slope * slope / (2 * noise * (curvature + recipe.ridge)) - recipe.output_cost, 0.0)


@inline
def _best_cut(work: Work, own: np.ndarray, live: np.ndarray, recipe: Recipe, noise: float) -> tuple[int, float]:
    """Its feature and threshold, or LEAF."""
    total = work.total
    below = work.below
    best = 0.0
    for output in live:
        best += _evidence(total[output, SLOPE], total[output, CURVATURE], recipe, noise)
    chosen = LEAF
    threshold = 0.0
    for feature in range(len(work.features)):
        if uniform(work.state) >= recipe.feature_share:
            continue
        origin, width = _fill_slots(work, own, live, feature, recipe.slots)
        for output in live:
            below[output, SLOPE] = below[output, CURVATURE] = 0.0
        rows = 0
        for slot in range(recipe.slots - 1 if width > 0 else 0):
            if not work.rows[slot]:
                continue
            rows += work.rows[slot]
            evidence = -work.costs[feature]
            for output in live:
                below[output, SLOPE] += work.sums[slot, output, SLOPE]
                below[output, CURVATURE] += work.sums[slot, output, CURVATURE]
                slope = below[output, SLOPE]
                curvature = below[output, CURVATURE]
                evidence += _evidence(slope, curvature, recipe, noise)
                evidence += _evidence(total[output, SLOPE] - slope, total[output, CURVATURE] - curvature, recipe, noise)
            if evidence > best and recipe.least_rows <= rows <= len(own) - recipe.least_rows:
                best = evidence
                chosen = feature
                threshold = origin + width * (slot + 1 + _some_empty(work, slot))
    return chosen, threshold


@inline
def _some_empty(work: Work, slot: int) -> float:
    """A random share of the empty slots after one. An average of trees then slopes between values that were seen."""
    empty = 0
    while not work.rows[slot + 1 + empty]:
        empty += 1
    return empty * uniform(work.state)


@kernel
def _fill_slots(work: Work, own: np.ndarray, live: np.ndarray, feature: int, slots: int) -> tuple[float, float]:
    """Fill `sums` and `rows`. Returns where the first slot starts, and their width, which is 0 for a constant."""
    least = np.float32(np.inf)
    most = np.float32(-np.inf)
    column = work.features[feature]
    values = work.values[: len(own)]
    for i in range(len(own)):
        value = column[own[i]]
        values[i] = value
        least = value if value < least else least
        most = value if value > most else most
    width = (np.float64(most) - least) / (slots - 1)
    origin = least - width * (0.001 + 0.998 * uniform(work.state))
    if width > 0:
        for slot in range(slots):
            work.rows[slot] = 0
            for output in live:
                work.sums[slot, output, SLOPE] = work.sums[slot, output, CURVATURE] = 0.0
        inverse = 1 / width
        places = work.places[: len(own)]
        for i in range(len(own)):
            places[i] = min(np.int32((values[i] - origin) * inverse), slots - 1)
        if len(work.total) == 1:
            _add_to_one_output(work.derivatives, own, places, work.rows, work.sums)
        else:
            _add_to_outputs(work.outputs, work.derivatives, own, places, work.rows, work.sums)
    return origin, width


@kernel
def _add_to_one_output(
    derivatives: np.ndarray, own: np.ndarray, places: np.ndarray, rows: np.ndarray, sums: np.ndarray
) -> None:
    for i in range(len(own)):
        row = own[i]
        place = places[i]
        slope = derivatives[row, 0, SLOPE]
        curvature = derivatives[row, 0, CURVATURE]
        rows[place] += 1
        sums[place, 0, SLOPE] += slope
        sums[place, 0, CURVATURE] += curvature


@kernel
def _add_to_outputs(
    outputs: np.ndarray,
    derivatives: np.ndarray,
    own: np.ndarray,
    places: np.ndarray,
    rows: np.ndarray,
    sums: np.ndarray,
) -> None:
    for i in range(len(own)):
        rows[places[i]] += 1
        _add_row(outputs, derivatives, own[i], sums[places[i]])


@inline
def _split(column: np.ndarray, own: np.ndarray, threshold: float) -> int:
    """Put the rows of the low half first, and count them."""
    low = 0
    for i in range(len(own)):
        row = own[i]
        own[i] = own[low]
        own[low] = row
        low += column[row] < threshold
    return low


@inline
def _write_leaf(total: np.ndarray, live: np.ndarray, recipe: Recipe, noise: float, entries: np.ndarray) -> int:
    count = 0
    for output in live:
        if _evidence(total[output, SLOPE], total[output, CURVATURE], recipe, noise) > 0:
            best = total[output, SLOPE] / (total[output, CURVATURE] + recipe.ridge)
            entries[count].output = output
            entries[count].amount = recipe.step * min(max(best, -recipe.greatest), recipe.greatest)
            count += 1
    return count
