"""Evidence of a small change that is spread over many columns, which no single cut would show.

A *feature* is a smooth function of a row. If the tables are alike, the difference of its two means, over its standard
error, is nearly a standard normal z. If they differ, z has a wider normal law, and their ratio is the evidence.
Features come from the pooled rows alone: their ranks, their principal directions, clusters and neighbours.
"""

import warnings
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.cluster.vq import kmeans2, vq
from scipy.sparse import csr_array
from scipy.special import ndtri

from dopt.comparison.bin_edges import CELLS, MISSING, BinEdges
from dopt.comparison.evidence.projections import log_mean
from dopt.comparison.evidence.scan import box_evidence

KINDS = {"shift": 0.35, "spread": 0.15, "dependence": 0.1, "clusters": 0.2, "balls": 0.2}  # with their priors


@dataclass(frozen=True)
class FeatureHyperparameters:
    min_samples: int = 8  # of the smaller table, in a group or in a level, for z to be nearly normal
    max_levels: int = 8  # of a category that become features
    max_deviation: float = 4.0  # standard deviations, at which a feature is winsorized
    sparse_variance: float = 8.0  # that a difference adds to one z
    dense_variances: tuple[float, ...] = (2.0, 8.0)  # the same for each of k, times √k
    max_products: int = 500  # of two features
    max_product_values: int = 1 << 23  # over all the rows
    kmeans_rows: int = 2048  # that place the centres
    max_clusters: int = 32
    cluster_rows: int = 25  # of the smaller table, in a cluster of the mean size
    max_shape_columns: int = 4  # up to which a cluster's shape is scored too
    max_balls: int = 400
    max_distances: int = 1 << 20  # from the balls' centres to the rows
    ball_fractions: tuple[float, ...] = (0.01, 0.025, 0.06, 0.15)  # of the rows. The last only surrounds the others


_HYPER = FeatureHyperparameters()


class FeatureGroup:
    """Some features of a group of rows, with shape (features, rows). Labellings have shape (rows, labellings)."""

    def __init__(self, values: np.ndarray) -> None:
        self.values = _standardised(values)
        if max(self.values.max(initial=0), -self.values.min(initial=0)) > _HYPER.max_deviation:
            self.values = _standardised(self.values.clip(-_HYPER.max_deviation, _HYPER.max_deviation))

    def z(self, labels: np.ndarray, second: np.ndarray) -> np.ndarray:
        """`second` has the sum of each labelling."""
        rows = len(labels)
        is_normal = np.minimum(second, rows - second) >= _HYPER.min_samples
        return is_normal * (self.values @ labels) / np.sqrt((second * (rows - second) / max(rows - 1, 1)).clip(1))

    def if_sparse(self, z: np.ndarray) -> np.ndarray:
        """The logarithm of the evidence that one of the features differs."""
        return log_mean(_normal_log_ratio(z, _HYPER.sparse_variance))

    def if_dense(self, z: np.ndarray, favours_wide: bool = False) -> np.ndarray:
        """The same for all at once: along every principal direction alike, or the more the wider it is."""
        variances, directions = self._principal
        if not len(variances):
            return np.zeros(z.shape[1])
        whitened = directions.T @ z / np.sqrt(variances)[:, None]
        shape = (variances if favours_wide else np.ones_like(variances))[:, None]
        shape = shape / np.linalg.norm(shape)
        return log_mean([_normal_log_ratio(whitened, total * shape).sum(axis=0) for total in _HYPER.dense_variances])

    @cached_property
    def _principal(self) -> tuple[np.ndarray, np.ndarray]:
        variances, directions = np.linalg.eigh((self.values @ self.values.T).astype(float) / self.values.shape[1])
        is_real = variances > 1e-3
        return variances[is_real], directions[:, is_real]


class RowCluster:
    """Some rows that lie together. The tables may differ in its place, its size or its shape."""

    def __init__(self, rows: np.ndarray, points: np.ndarray) -> None:
        self.rows = rows
        centred = points - points.mean(axis=1, keepdims=True)
        self._place = FeatureGroup(centred)
        self._size = FeatureGroup(_radius(centred))
        self._shape = FeatureGroup(_products(centred, 0)) if 1 < len(points) <= _HYPER.max_shape_columns else None

    def evidence(self, labels: np.ndarray) -> np.ndarray:
        labels = labels.take(self.rows, axis=0)
        second = _sums(labels)
        of_place = self._place.if_dense(self._place.z(labels, second))
        of_size = self._size.if_sparse(self._size.z(labels, second))
        of_shape = [self._shape.if_dense(self._shape.z(labels, second))] if self._shape else []
        return log_mean([of_place, of_size, *of_shape])


class Balls:
    """The nearest rows to each of some centres. A bump that is narrow in many columns at once lies in one of them.

    A bump in one table is a bump in the pooled rows too, so a ball denser than its surroundings gets more prior.
    """

    def __init__(self, points: np.ndarray) -> None:
        self._rows = points.shape[1]
        centres = points[:, : min(_HYPER.max_balls, _HYPER.max_distances // self._rows)]
        squares = np.einsum("kn,kn->n", points, points)
        distances = squares - 2 * centres.T @ points + squares[: centres.shape[1], None]
        *sizes, most = (max(int(fraction * self._rows), 1) for fraction in _HYPER.ball_fractions)
        nearest = np.argpartition(distances, most - 1, axis=1)[:, :most]
        nearest = np.take_along_axis(nearest, np.take_along_axis(distances, nearest, 1).argsort(axis=1), 1)
        radii = np.take_along_axis(distances, nearest[:, np.array([*sizes, most]) - 1], 1).T
        self._log_priors = _favouring_the_high(np.diff(np.log(radii.clip(1e-4)), axis=0)).reshape(-1, 1)
        self._sizes = np.repeat(sizes, len(nearest))[:, None]
        members = np.concatenate([nearest[:, :size].ravel() for size in sizes])
        starts = np.r_[0, np.cumsum(self._sizes)]
        self._members = csr_array((np.ones(len(members), np.float32), members, starts), (len(starts) - 1, self._rows))

    def evidence(self, labels: np.ndarray) -> np.ndarray:
        second = self._members @ labels
        log_factors = box_evidence(self._rows, labels[:, 0].sum(), np.broadcast_to(self._sizes, second.shape), second)
        return log_mean(log_factors + self._log_priors)


def _favouring_the_high(scores: np.ndarray) -> np.ndarray:
    """Logarithms of weights with the mean 1. They rise with how far a score stands out from those of its row."""
    centred = scores - np.median(scores, axis=1, keepdims=True)
    scale = (1.48 * np.median(np.abs(centred), axis=1, keepdims=True)).clip(0.01)
    robust_z = (centred / scale).clip(0, _HYPER.max_deviation + 2)
    return robust_z - log_mean(robust_z.ravel())


class BroadFeatures:
    """The features of some pooled rows, which come in an order that owes nothing to their tables."""

    def __init__(self, cells: np.ndarray, bin_edges: Sequence[BinEdges], smaller: int) -> None:
        rows = cells.shape[1]
        least = _HYPER.min_samples * rows / smaller
        coded = [_column_features(*column, least) for column in zip(cells, bin_edges, strict=True)]
        self.p = len(cells)
        self._columns = np.array([j for j, column in enumerate(coded) for _ in column], np.int64)
        scores = np.array([score for column in coded for score, _ in column], np.float32).reshape(-1, rows)
        points = np.array([point for column in coded for _, point in column], np.float32).reshape(-1, rows)
        self._shift = FeatureGroup(scores)
        scores = self._shift.values
        self._spread = FeatureGroup(scores**2)
        self._radius = FeatureGroup(_radius(scores))
        most = int(np.sqrt(2 * min(_HYPER.max_products, _HYPER.max_product_values / rows)))
        self._dependence = FeatureGroup(_products(scores[:most], 1))
        points = FeatureGroup(points).values
        self._balls = Balls(points)
        self._clusterings = list(_clusterings(points, min(smaller / _HYPER.cluster_rows, _HYPER.max_clusters)))

    def evidence(self, labels: np.ndarray) -> np.ndarray:
        """Its logarithm for each of the `KINDS`, and for each labelling."""
        if not len(self._columns):
            return np.zeros((len(KINDS), labels.shape[1]))
        shift, spread, radius, dependence = self._shift, self._spread, self._radius, self._dependence
        second = _sums(labels)
        z = shift.z(labels, second)
        of_shift = log_mean([shift.if_dense(z), shift.if_dense(z, favours_wide=True), shift.if_sparse(z)])
        z = spread.z(labels, second)
        of_spread = log_mean([spread.if_dense(z), spread.if_sparse(z), radius.if_sparse(radius.z(labels, second))])
        z = dependence.z(labels, second)
        of_dependence = log_mean([dependence.if_dense(z), dependence.if_sparse(z)]) if len(z) else of_spread
        by_clustering = [_in_any_cluster(clusters, labels) for clusters in self._clusterings]
        of_clusters = log_mean(by_clustering) if by_clustering else of_shift
        return np.array([of_shift, of_spread, of_dependence, of_clusters, self._balls.evidence(labels)])

    def by_column(self, labels: np.ndarray) -> np.ndarray:
        """For one labelling: half of what the squares of each column's z exceed their mean by."""
        squares = self._shift.z(labels, _sums(labels)) ** 2 + self._spread.z(labels, _sums(labels)) ** 2 - 2
        return np.bincount(self._columns, squares[:, 0] / 2, self.p)


def _sums(labels: np.ndarray) -> np.ndarray:
    return (np.ones(len(labels), np.float32) @ labels).astype(float)


def _normal_log_ratio(z: np.ndarray, variance: float | np.ndarray) -> np.ndarray:
    """log N(z; 0, 1 + variance) − log N(z; 0, 1)."""
    return (z**2 * variance / (1 + variance) - np.log1p(variance)) / 2


def _in_any_cluster(clusters: list[RowCluster], labels: np.ndarray) -> np.ndarray:
    """The evidence that at least one of k clusters differs, if each does so with probability 1/(k+1)."""
    k = len(clusters)
    log_factors = np.array([cluster.evidence(labels) for cluster in clusters])
    over_none = np.logaddexp(0, log_factors - np.log(k)).sum(axis=0)
    return over_none + np.log(-np.expm1(-over_none.clip(1e-300))) - np.log((1 + 1 / k) ** k - 1)


def _standardised(values: np.ndarray) -> np.ndarray:
    """A feature that is constant, but for rounding, becomes 0."""
    mean = values.mean(axis=1, keepdims=True)
    centred = values - mean
    scale = np.sqrt(np.einsum("kn,kn->k", centred, centred) / values.shape[1])[:, None]
    centred *= np.divide(1, scale, out=np.zeros_like(scale), where=scale > 1e-4 * np.abs(mean))
    return centred


def _normal_scores(counts: np.ndarray) -> np.ndarray:
    return ndtri(((np.cumsum(counts) - counts / 2) / max(counts.sum(), 1)).clip(1e-9, 1 - 1e-9))


def _column_features(cells: np.ndarray, bin_edges: BinEdges, least: float) -> list[tuple[np.ndarray, np.ndarray]]:
    """A column's features, each as a normal score and on a scale that keeps the shapes of clusters."""
    counts = np.bincount(cells, minlength=CELLS)
    missing = [MISSING] * bin_edges.has_missing
    marked = np.argsort(-counts, kind="stable")[: _HYPER.max_levels] if bin_edges.is_nominal else missing
    marks = [cells == cell for cell in marked if least <= counts[cell] <= len(cells) - least]
    features = [(mark, mark) for mark in marks]
    counts[missing] = 0
    if bin_edges.is_nominal or counts.sum() - counts.max() < least:
        return features
    scores = _normal_scores(counts)
    quantile_cells = np.cumsum(counts).searchsorted(counts.sum() * np.array([0.005, 0.5, 0.995]))
    low, middle, high = bin_edges.values[quantile_cells] / 2
    points = ((bin_edges.values / 2).clip(low, high) - middle) / ((high - low) or 1)
    scores[missing] = points[missing] = 0
    return [*features, (scores.take(cells), points.take(cells))]


def _radius(centred: np.ndarray) -> np.ndarray:
    """Two features of the distance from the centre: how far out a row is, and how unusual that is."""
    squares = np.einsum("kn,kn->n", centred, centred)
    rings = (1023 * np.sqrt(squares / (squares.max() or 1))).astype(np.int64)
    scores = _normal_scores(np.bincount(rings)).astype(np.float32).take(rings)
    return np.array([scores, scores**2])


def _products(values: np.ndarray, offset: int) -> np.ndarray:
    first, second = np.triu_indices(len(values), offset)
    return values[first] * values[second]


def _clusterings(points: np.ndarray, most: float) -> Iterator[list[RowCluster]]:
    """k-means with 2, 4, 8, … clusters. Each starts from the last, with the widest clusters split in turn."""
    if not len(points):
        return
    all_rows = np.ascontiguousarray(points.T)
    subset = all_rows[: _HYPER.kmeans_rows]
    centres = subset.mean(axis=0, keepdims=True)
    while 2 * len(centres) <= most:
        centres = _doubled(subset, centres)
        with warnings.catch_warnings(action="ignore"):  # of an empty cluster, which keeps its centre
            centres, _ = kmeans2(subset, centres, iter=6, minit="matrix", check_finite=False)
        nearest = vq(all_rows, centres, check_finite=False)[0].astype(np.uint8)
        groups = np.split(np.argsort(nearest, kind="stable"), np.cumsum(np.bincount(nearest))[:-1])
        groups = [rows for rows in groups if len(rows) >= 2 * _HYPER.min_samples]
        if groups:
            yield [RowCluster(rows, points.take(rows, axis=1)) for rows in groups]


def _doubled(points: np.ndarray, centres: np.ndarray) -> np.ndarray:
    nearest = vq(points, centres, check_finite=False)[0]
    groups = [points[nearest == k] for k in np.unique(nearest)]
    widest = [_principal_split(group) for group in groups]
    while len(groups) < 2 * len(centres):
        k = int(np.argmax([scatter for scatter, _ in widest]))
        is_high = widest[k][1]
        if is_high.all() or not is_high.any():
            break
        parts = [groups[k][is_high], groups[k][~is_high]]
        groups[k : k + 1] = parts
        widest[k : k + 1] = map(_principal_split, parts)
    return np.resize([group.mean(axis=0) for group in groups], (2 * len(centres), points.shape[1]))


def _principal_split(points: np.ndarray) -> tuple[float, np.ndarray]:
    """The scatter of some points along their widest direction, and which lie high on it."""
    centred = points - points.mean(axis=0)
    scatters, directions = np.linalg.eigh(centred.T @ centred)
    return float(scatters[-1]), centred @ directions[:, -1] > 0
