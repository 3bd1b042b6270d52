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

from dopt.models.conditional.forest import LEAF
from dopt.support.compiled import inline, kernel

NO_OUTPUT = -1
GRADIENT, HESSIAN = range(2)  # G and H, on the last axis of sums

REGION = np.dtype([("start", np.int64), ("stop", np.int64), ("depth", np.int64)])


class TreeHyperparameters(NamedTuple):
    """Of the boosted trees of one stage. It is a tuple so that kernels can read it."""

    learning_rate: float  # the fraction of its Newton step that an output takes
    max_depth: int
    n_bins: int  # into which a region divides a feature. A cut goes between two
    row_fraction: float = 0.6  # that a tree is grown on
    feature_fraction: float = 0.5  # that a region tries
    cut_cost: float = 2.0  # in nats
    sparsity_penalty: float = 0.5  # more nats, for each factor e by which a feature's fraction of all cuts is below 1
    output_cost: float = 0.0  # in nats, for each output that a leaf changes
    ridge: float = 1.0  # the L2 penalty on a leaf's values
    min_samples_leaf: int = 10
    max_step: float = 3.0  # of an output, before the learning rate
    max_trees: int = 1000
    patience: float = 0.2  # early stopping: this fraction of the trees so far must gain `tolerance` on held-out rows
    tolerance: float = 5e-4  # nats a row


class GrowthWorkspace(NamedTuple):
    """The rows are those that a tree is grown on. Each touches a few outputs."""

    features: np.ndarray  # (features, rows)
    outputs: np.ndarray  # (rows, few), ending in NO_OUTPUT if a row has fewer
    derivatives: np.ndarray  # (rows, few, 2)
    order: np.ndarray  # the rows, each region's together
    regions: np.ndarray  # of each node
    values: np.ndarray  # one feature of a region's rows
    places: np.ndarray  # their bins
    sums: np.ndarray  # (bins, outputs, 2)
    rows: np.ndarray  # in each bin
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
    work: GrowthWorkspace, rows: int, params: TreeHyperparameters, noise: float, nodes: np.ndarray, entries: np.ndarray
) -> tuple[int, int]:
    """On the first rows of `work.order`. Evidence is divided by `noise`. Returns its numbers of nodes and entries."""
    _fill_costs(work, params)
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
        members = work.order[region.start : region.stop]
        live = work.live[: _add_up(work, members)]
        node.feature = LEAF
        node.threshold = 0
        if region.depth < params.max_depth and len(members) >= 2 * params.min_samples_leaf:
            node.feature, node.threshold = _best_cut(work, members, live, params, noise)
        if node.feature == LEAF:
            node.first = written
            node.count = _write_leaf(work.total, live, params, noise, entries[written:])
            written += node.count
        else:
            middle = region.start + _split(work.features[node.feature], members, node.threshold)
            work.uses[node.feature] += len(members) / rows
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
def _fill_costs(work: GrowthWorkspace, params: TreeHyperparameters) -> None:
    """So a few useful features stay cheap to cut, however many useless ones there are (Linero, 2018)."""
    total = 0.0
    for uses in work.uses:
        total += uses
    for feature in range(len(work.uses)):
        work.costs[feature] = params.cut_cost + params.sparsity_penalty * math.log(total / work.uses[feature])


@inline
def _add_row(outputs: np.ndarray, derivatives: np.ndarray, row: int, sums: np.ndarray) -> None:
    for k in range(np.uint64(outputs.shape[1])):
        output = outputs[row, k]
        gradient = derivatives[row, k, GRADIENT]
        hessian = derivatives[row, k, HESSIAN]
        if output != NO_OUTPUT:
            sums[np.uint64(output), GRADIENT] += gradient
            sums[np.uint64(output), HESSIAN] += hessian


@inline
def _add_up(work: GrowthWorkspace, members: np.ndarray) -> int:
    """Fill `total` and `live`. Returns the number of live outputs."""
    for output in range(len(work.total)):
        work.total[output, GRADIENT] = work.total[output, HESSIAN] = 0.0
    for row in members:
        _add_row(work.outputs, work.derivatives, row, work.total)
    live = 0
    for output in range(len(work.total)):
        work.live[live] = output
        live += work.total[output, HESSIAN] > 0
    return live


@inline
def _evidence(gradient: float, hessian: float, params: TreeHyperparameters, noise: float) -> float:
    return max(gradient * gradient / (2 * noise * (hessian + params.ridge)) - params.output_cost, 0.0)


@inline
def _best_cut(
    work: GrowthWorkspace, members: np.ndarray, live: np.ndarray, params: TreeHyperparameters, noise: float
) -> tuple[int, float]:
    """Its feature and threshold, or LEAF."""
    total = work.total
    below = work.below
    best = 0.0
    for output in live:
        best += _evidence(total[output, GRADIENT], total[output, HESSIAN], params, noise)
    chosen = LEAF
    threshold = 0.0
    for feature in range(len(work.features)):
        if uniform(work.state) >= params.feature_fraction:
            continue
        origin, width = _fill_histogram(work, members, live, feature, params.n_bins)
        for output in live:
            below[output, GRADIENT] = below[output, HESSIAN] = 0.0
        rows = 0
        for bin_ in range(params.n_bins - 1 if width > 0 else 0):
            if not work.rows[bin_]:
                continue
            rows += work.rows[bin_]
            evidence = -work.costs[feature]
            for output in live:
                below[output, GRADIENT] += work.sums[bin_, output, GRADIENT]
                below[output, HESSIAN] += work.sums[bin_, output, HESSIAN]
                gradient = below[output, GRADIENT]
                hessian = below[output, HESSIAN]
                evidence += _evidence(gradient, hessian, params, noise)
                evidence += _evidence(
                    total[output, GRADIENT] - gradient, total[output, HESSIAN] - hessian, params, noise
                )
            if evidence > best and params.min_samples_leaf <= rows <= len(members) - params.min_samples_leaf:
                best = evidence
                chosen = feature
                threshold = origin + width * (bin_ + 1 + _random_empty_bins(work, bin_))
    return chosen, threshold


@inline
def _random_empty_bins(work: GrowthWorkspace, bin_: int) -> float:
    """A random fraction of the empty bins after one. An average of trees then slopes between values that were seen."""
    empty = 0
    while not work.rows[bin_ + 1 + empty]:
        empty += 1
    return empty * uniform(work.state)


@kernel
def _fill_histogram(
    work: GrowthWorkspace, members: np.ndarray, live: np.ndarray, feature: int, n_bins: int
) -> tuple[float, float]:
    """Fill `sums` and `rows`. Returns where the first bin starts, and their width, which is 0 for a constant."""
    lowest = np.float32(np.inf)
    highest = np.float32(-np.inf)
    column = work.features[feature]
    values = work.values[: len(members)]
    for i in range(len(members)):
        value = column[members[i]]
        values[i] = value
        lowest = value if value < lowest else lowest
        highest = value if value > highest else highest
    width = (np.float64(highest) - lowest) / (n_bins - 1)
    origin = lowest - width * (0.001 + 0.998 * uniform(work.state))
    if width > 0:
        for bin_ in range(n_bins):
            work.rows[bin_] = 0
            for output in live:
                work.sums[bin_, output, GRADIENT] = work.sums[bin_, output, HESSIAN] = 0.0
        inverse = 1 / width
        places = work.places[: len(members)]
        for i in range(len(members)):
            places[i] = min(np.int32((values[i] - origin) * inverse), n_bins - 1)
        if len(work.total) == 1:
            _add_to_one_output(work.derivatives, members, places, work.rows, work.sums)
        else:
            _add_to_outputs(work.outputs, work.derivatives, members, places, work.rows, work.sums)
    return origin, width


@kernel
def _add_to_one_output(
    derivatives: np.ndarray, members: np.ndarray, places: np.ndarray, rows: np.ndarray, sums: np.ndarray
) -> None:
    for i in range(len(members)):
        row = members[i]
        place = places[i]
        gradient = derivatives[row, 0, GRADIENT]
        hessian = derivatives[row, 0, HESSIAN]
        rows[place] += 1
        sums[place, 0, GRADIENT] += gradient
        sums[place, 0, HESSIAN] += hessian


@kernel
def _add_to_outputs(
    outputs: np.ndarray,
    derivatives: np.ndarray,
    members: np.ndarray,
    places: np.ndarray,
    rows: np.ndarray,
    sums: np.ndarray,
) -> None:
    for i in range(len(members)):
        rows[places[i]] += 1
        _add_row(outputs, derivatives, members[i], sums[places[i]])


@inline
def _split(column: np.ndarray, members: np.ndarray, threshold: float) -> int:
    """Put the rows of the low half first, and count them."""
    low = 0
    for i in range(len(members)):
        row = members[i]
        members[i] = members[low]
        members[low] = row
        low += column[row] < threshold
    return low


@inline
def _write_leaf(
    total: np.ndarray, live: np.ndarray, params: TreeHyperparameters, noise: float, entries: np.ndarray
) -> int:
    count = 0
    for output in live:
        if _evidence(total[output, GRADIENT], total[output, HESSIAN], params, noise) > 0:
            best = total[output, GRADIENT] / (total[output, HESSIAN] + params.ridge)
            entries[count].output = output
            entries[count].amount = params.learning_rate * min(max(best, -params.max_step), params.max_step)
            count += 1
    return count
