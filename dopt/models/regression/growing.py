"""Grow one tree by histograms, to correct what earlier trees have left.

With G and H the first two derivatives of a node's log likelihood, Laplace's method gives its best value the log Bayes
factor G²/2(H + ridge). As in an optional Pólya tree, a node is cut only if its halves have more evidence than it has,
by a cost.

G and H are rounded, and share one 64-bit integer. So a row costs one addition for each feature, and a node's histogram
is exactly its parent's less its sibling's.
"""

import math
from typing import NamedTuple

import numpy as np

from dopt.models.regression.forest import FEATURE, LEAF, SHIFT, THRESHOLD, goes_on
from dopt.models.regression.hyperparameters import TreeHyperparameters
from dopt.support.compiled import inline, kernel

NODE = np.dtype([(name, np.int64) for name in ("start", "stop", "depth", "leaf", "sums")])

_LOW_HALF = (1 << 32) - 1  # which holds H
_ROOM = 2.0**30
_FAVOURED = 5.0  # features that a tree sees for their share of the cuts so far


class BinnedRows(NamedTuple):
    bins: np.ndarray  # (features, rows)
    places: np.ndarray  # (rows, features): where in a histogram each bin is
    starts: np.ndarray  # of each feature in a histogram, and its end

    @classmethod
    def of(cls, bins: np.ndarray) -> "BinnedRows":
        starts = np.zeros(len(bins) + 1, np.int64)
        np.cumsum(bins.max(axis=1).astype(np.int64) + 1, out=starts[1:])
        return cls(bins, np.add(bins.T, starts[:-1].astype(np.uint16), order="C"), starts)


class GrowthWorkspace(NamedTuple):
    sums: np.ndarray  # G and H of each row
    units: np.ndarray  # the G and the H of one step of rounding, and the noise by which evidence is divided
    order: np.ndarray  # the rows of the tree, each node's together
    spare: np.ndarray  # as long
    nodes: np.ndarray  # a stack of those that may yet be cut
    histograms: np.ndarray  # of each of those
    uses: np.ndarray  # of each feature, in the cuts of all trees so far. They start above 0
    costs: np.ndarray  # of a cut on each feature
    features: np.ndarray  # the first are those that the tree sees
    state: np.ndarray  # of the random numbers

    @classmethod
    def of(cls, rows: BinnedRows, max_depth: int, seed: int) -> "GrowthWorkspace":
        features, n = rows.bins.shape
        return cls(
            sums=np.empty(n, np.int64),
            units=np.ones(3),
            order=np.empty(n + 1, np.uint32),
            spare=np.empty(n + 1, np.uint32),
            nodes=np.empty(max_depth + 1, NODE),
            histograms=np.empty((max_depth + 1, rows.starts[-1]), np.int64),
            uses=np.full(features, 0.5),
            costs=np.empty(features),
            features=np.arange(features, dtype=np.uint32),
            state=np.array([seed], np.uint64),
        )


@inline
def uniform(state: np.ndarray) -> float:
    """Knuth's linear congruential generator, which is enough for choosing rows and cuts."""
    state[0] = state[0] * np.uint64(6364136223846793005) + np.uint64(1442695040888963407)
    return np.int64(state[0] >> np.uint64(11)) * 2.0**-53


@kernel
def round_derivatives(
    work: GrowthWorkspace,
    count: int,
    gradients: np.ndarray,
    hessians: np.ndarray,
    weights: np.ndarray,
    has_noise: bool,
) -> None:
    """Fill `sums` and `units`, for the first rows of `order`."""
    size = hessian = squares = 1e-100
    for row in work.order[:count]:
        size += weights[row] * abs(gradients[row])
        hessian += weights[row] * hessians[row]
        squares += weights[row] * gradients[row] ** 2
    work.units[0] = size / _ROOM
    work.units[1] = hessian / _ROOM
    work.units[2] = squares / hessian if has_noise else 1.0
    gradient_steps = _ROOM / size
    hessian_steps = _ROOM / hessian
    for row in work.order[:count]:
        high = np.int64(np.rint(weights[row] * gradients[row] * gradient_steps))
        work.sums[row] = (high << 32) + np.int64(weights[row] * hessians[row] * hessian_steps) + 1


@kernel
def fill_histogram(
    places: np.ndarray, features: np.ndarray, sums: np.ndarray, members: np.ndarray, histogram: np.ndarray
) -> int:
    """Returns the sums of all the members. Four rows share the work of the loop over the features."""
    for place in range(len(histogram)):
        histogram[place] = 0
    total = 0
    in_fours = len(members) // 4 * 4
    for k in range(0, in_fours, 4):
        a, b, c, d = members[k], members[k + 1], members[k + 2], members[k + 3]
        of_a, of_b, of_c, of_d = sums[a], sums[b], sums[c], sums[d]
        total += of_a + of_b + of_c + of_d
        for feature in features:
            histogram[places[a, feature]] += of_a
            histogram[places[b, feature]] += of_b
            histogram[places[c, feature]] += of_c
            histogram[places[d, feature]] += of_d
    for row in members[in_fours:]:
        total += sums[row]
        for feature in features:
            histogram[places[row, feature]] += sums[row]
    return total


@inline
def _evidence(sums: int, ridge: float) -> float:
    """In steps of rounding."""
    return float(sums >> 32) ** 2 / (float(sums & _LOW_HALF) + ridge)


@inline
def _of_halves(low: int, total: int, ridge: float, least: int) -> float:
    if min(low & _LOW_HALF, (total - low) & _LOW_HALF) < least:
        return -np.inf
    return _evidence(low, ridge) + _evidence(total - low, ridge)


@inline
def _best_on_feature(
    histogram: np.ndarray, total: int, ridge: float, least: int, candidates: int, phase: float
) -> tuple[float, int, int, int]:
    """The evidence of its halves, its last low bin, its shift, and the sums of its low half."""
    hidden = histogram[0]
    best = _of_halves(hidden, total, ridge, least)
    best_bin = best_shift = 0
    best_low = hidden
    stride = ((total - hidden) & _LOW_HALF) // candidates + 1 if len(histogram) > candidates else 1
    wanted = max(np.int64(stride * phase), 1)
    low = 0
    for bin_ in range(1, len(histogram) - 1):
        low += histogram[np.uint64(bin_)]
        if low & _LOW_HALF < wanted:
            continue
        wanted = (low & _LOW_HALF) + stride
        evidence = _of_halves(low + hidden, total, ridge, least)
        if evidence > best:
            best, best_bin, best_shift, best_low = evidence, bin_, 0, low + hidden
        evidence = _of_halves(low, total, ridge, least) if hidden else -np.inf
        if evidence > best:
            best, best_bin, best_shift, best_low = evidence, bin_, 1, low
    return best, best_bin, best_shift, best_low


@kernel
def best_cut(
    work: GrowthWorkspace,
    starts: np.ndarray,
    features: np.ndarray,
    histogram: np.ndarray,
    total: int,
    params: TreeHyperparameters,
    cut: np.ndarray,
) -> tuple[float, int]:
    """Write it, but for its leaf. Returns the nats that it gains over its cost, and the sums of its low half."""
    nats = work.units[0] ** 2 / (2 * work.units[1] * work.units[2])
    ridge = params.ridge / work.units[1]
    least = int(min(params.min_hessian / work.units[1], 2 * _ROOM)) + 1
    whole = _evidence(total, ridge)
    best = 0.0
    best_feature = best_bin = best_shift = best_low = 0
    for k in range(len(features)):
        feature = int(features[k])
        if uniform(work.state) < params.node_fraction:
            own = histogram[starts[feature] : starts[feature + 1]]
            evidence, bin_, shift, low = _best_on_feature(
                own, total, ridge, least, params.n_candidates, uniform(work.state)
            )
            gain = (evidence - whole) * nats - work.costs[feature]
            if gain > best:
                best, best_feature, best_bin, best_shift, best_low = gain, feature, bin_, shift, low
    if best > 0:
        own = histogram[starts[best_feature] : starts[best_feature + 1]]
        if not own[0]:  # no row here is hidden, so one that is will go with the greater half
            best_shift = 1 if 2 * (best_low & _LOW_HALF) < total & _LOW_HALF else 0
        cut[FEATURE] = best_feature
        cut[SHIFT] = best_shift
        cut[THRESHOLD] = best_bin - best_shift + _some_empty_bins(own, best_bin, uniform(work.state))
    return best, best_low


@inline
def _some_empty_bins(histogram: np.ndarray, bin_: int, fraction: float) -> int:
    """A random number of those after one. An average of trees then slopes between the values that were seen."""
    empty = 0
    while bin_ and bin_ + empty + 2 < len(histogram) and not histogram[bin_ + empty + 1]:
        empty += 1
    return int((empty + 1) * fraction)


@inline
def _partition(column: np.ndarray, cut: np.ndarray, members: np.ndarray, spare: np.ndarray) -> int:
    """Put the rows of the low half first, and count them. Both halves keep their order."""
    shift = cut[SHIFT]
    threshold = cut[THRESHOLD]
    low = high = np.uint64(0)
    for row in members:
        is_high = np.uint64(goes_on(column[row], shift, threshold))
        members[low] = row
        spare[high] = row
        low += np.uint64(1) - is_high
        high += is_high
    for k in range(high):
        members[low + np.uint64(k)] = spare[k]
    return np.int64(low)  # type: ignore[return-value]


@inline
def _value(sums: int, units: np.ndarray, params: TreeHyperparameters) -> float:
    step = (sums >> 32) * units[0] / ((sums & _LOW_HALF) * units[1] + params.ridge)
    return params.learning_rate * min(max(step, -params.max_step), params.max_step)


@inline
def _set(node: np.ndarray, start: int, stop: int, depth: int, leaf: int, sums: int) -> None:
    node["start"] = start
    node["stop"] = stop
    node["depth"] = depth
    node["leaf"] = leaf
    node["sums"] = sums


@inline
def _choose_features(work: GrowthWorkspace, params: TreeHyperparameters) -> int:
    """Fill `features` and `costs`, and count the features. One that has been cut often is seen more, and costs less.

    So a few useful ones keep the trees' attention, however many useless ones there are (Linero, 2018).
    """
    total = 0.0
    for uses in work.uses:
        total += uses
    count = 0
    for feature in range(len(work.uses)):
        share = work.uses[feature] / total
        work.costs[feature] = params.cut_cost - params.sparsity_penalty * math.log(share)
        work.features[count] = feature
        count += uniform(work.state) < params.feature_fraction + _FAVOURED * share
    return count


@inline
def _push_halves(
    rows: BinnedRows, features: np.ndarray, work: GrowthWorkspace, top: int, cut: np.ndarray, leaf: int, low: int
) -> None:
    """In place of the top node. The smaller goes on top, and only its rows are counted."""
    node = work.nodes[top]
    start, stop, depth, old_leaf, high = node.start, node.stop, node.depth + 1, node.leaf, node.sums - low
    middle = start + _partition(rows.bins[cut[FEATURE]], cut, work.order[start:stop], work.spare)
    is_low_smaller = np.int64(middle - start < stop - middle)
    _set(work.nodes[top + is_low_smaller], start, middle, depth, old_leaf, low)
    _set(work.nodes[top + 1 - is_low_smaller], middle, stop, depth, leaf, high)
    node = work.nodes[top + 1]
    greater = work.histograms[top]
    smaller = work.histograms[top + 1]
    fill_histogram(rows.places, features, work.sums, work.order[node.start : node.stop], smaller)
    for place in range(len(greater)):
        greater[place] -= smaller[place]


@kernel
def grow(
    rows: BinnedRows,
    work: GrowthWorkspace,
    count: int,
    params: TreeHyperparameters,
    cuts: np.ndarray,
    values: np.ndarray,
) -> int:
    """On the first rows of `work.order`, depth first. Returns its number of cuts."""
    features = work.features[: _choose_features(work, params)]
    total = fill_histogram(rows.places, features, work.sums, work.order[:count], work.histograms[0])
    _set(work.nodes[0], 0, count, 0, 0, total)
    values[0] = _value(total, work.units, params)
    size = top = 0
    while top >= 0:
        node = work.nodes[top]
        cut = cuts[size]
        gain, low = best_cut(work, rows.starts, features, work.histograms[top], node.sums, params, cut)
        if gain <= 0:
            top -= 1
            continue
        size += 1
        cut[LEAF] = node.leaf
        values[node.leaf] = _value(low, work.units, params)
        values[size] = _value(node.sums - low, work.units, params)
        work.uses[cut[FEATURE]] += (node.stop - node.start) / count
        if node.depth + 1 == params.max_depth:
            top -= 1
        else:
            _push_halves(rows, features, work, top, cut, size, low)
            top += 1
    return size
