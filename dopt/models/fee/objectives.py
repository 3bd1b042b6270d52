"""The two objectives of FEE, as quadratics in the values c at the vertices. See docs/methods/smoothing.md."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import reduce
from operator import add
from typing import NamedTuple, Self

import numpy as np
from scipy import sparse

from dopt.models.fee.geometry import LOWER, UPPER, gradients, volumes
from dopt.models.fee.hyperparameters import FEE
from dopt.models.fee.tiling import Tiling, at_borders

_AT_ONCE = 1 << 15  # simplices or facets


@dataclass(frozen=True)
class StepTargets:
    """What the objectives need to know of each tile."""

    sides: np.ndarray
    volume: np.ndarray  # μ
    height: np.ndarray  # d, of the step density
    scale: np.ndarray  # e: the height with half a row more, which is never 0
    rows: float  # of the whole table
    is_bordered: np.ndarray  # whether it is a layer at a border

    @classmethod
    def of(
        cls, tiling: Tiling, height: np.ndarray, rows: float, borders: Mapping[int, np.ndarray] | None = None
    ) -> Self:
        """From the height of each node of the tree."""
        sides = tiling.boxes[:, UPPER] - tiling.boxes[:, LOWER]
        tile_height = height[tiling.leaf]
        scale = tile_height + 1 / (2 * rows * tiling.volume)
        is_bordered = at_borders(tiling.boxes[:, LOWER], tiling.boxes[:, UPPER], borders or {}).max(axis=(1, 2))
        return cls(sides, tiling.volume, tile_height, scale, rows, is_bordered)

    def floors(self, integrals: sparse.csr_array) -> np.ndarray:
        """The least value of each vertex. It is never 0, so that no point loses its finite score."""
        steps = np.where(self.height > 0, self.height, self.scale)
        lowest = np.full(integrals.shape[1], np.inf)
        np.minimum.at(lowest, integrals.indices, np.repeat(steps, np.diff(integrals.indptr)))
        return FEE.floor * lowest


@dataclass(frozen=True)
class Patch:
    """Some simplices of a mesh, with their vertices numbered anew."""

    vertices: np.ndarray
    simplices: np.ndarray
    tile: np.ndarray  # of each simplex

    def matrix(self, weights: np.ndarray, columns: np.ndarray) -> sparse.csr_array:
        """A matrix with the same number of entries in each row."""
        ends = np.arange(0, weights.size + 1, weights.shape[-1])
        parts = weights.ravel(), np.broadcast_to(columns, weights.shape).ravel(), ends
        return sparse.csr_array(parts, shape=(len(ends) - 1, len(self.vertices)))


class Facets(NamedTuple):
    """Facets that two simplices share. Both arrays have shape (facets, 2)."""

    simplices: np.ndarray
    far_corners: np.ndarray  # the place in each of the two simplices of its vertex that is not in the facet

    def take(self, chosen: slice | np.ndarray) -> "Facets":
        return Facets(self.simplices[chosen], self.far_corners[chosen])


def _squares(rows: Callable[[slice], sparse.csr_array], count: int) -> sparse.csr_array:
    """AᵀA for a matrix that is made a part at a time."""
    parts = (rows(slice(start, start + _AT_ONCE)) for start in range(0, max(count, 1), _AT_ONCE))
    return reduce(add, (part.T.tocsr() @ part for part in parts))


def paper_terms(patch: Patch, targets: StepTargets, penalty: float) -> tuple[sparse.csr_array, np.ndarray]:
    """H and g such that Σ (mean f − d)² + λ Σ |∇f|² is cᵀHc − 2gᵀc and a constant."""
    count, width = patch.simplices.shape

    def rows(batch: slice) -> sparse.csr_array:
        slopes = np.sqrt(penalty) * gradients(patch.vertices, patch.simplices[batch])
        means = np.full((len(slopes), 1, width), 1 / width)
        return patch.matrix(np.concatenate([means, slopes], axis=1), patch.simplices[batch, None])

    heights = np.repeat(targets.height[patch.tile] / width, width)
    return _squares(rows, count), np.bincount(patch.simplices.ravel(), heights, len(patch.vertices))


def roughness(patch: Patch, targets: StepTargets) -> sparse.csr_array:
    """H such that slope + bend, of the relative objective, is cᵀHc."""
    volume = volumes(patch.vertices, patch.simplices)
    scale = targets.scale[patch.tile]
    facets = inner_facets(patch.simplices)
    tiles = patch.tile[facets.simplices]
    heights = targets.height[tiles]
    is_gentle = heights.max(axis=1) <= FEE.cliff_ratio * heights.min(axis=1)
    facets = facets.take(is_gentle & ~targets.is_bordered[tiles].any(axis=1))

    def slopes(batch: slice) -> sparse.csr_array:
        weight = np.sqrt(FEE.slope_weight * volume[batch] / scale[batch])[:, None] * targets.sides[patch.tile[batch]]
        rows = weight[:, :, None] * gradients(patch.vertices, patch.simplices[batch])
        return patch.matrix(rows, patch.simplices[batch, None])

    def bends(batch: slice) -> sparse.csr_array:
        pairs = facets.simplices[batch]
        weight = np.sqrt(FEE.bend_weight * volume[pairs].sum(axis=1) / scale[pairs].sum(axis=1))
        rows, columns = _jumps(patch, facets.take(batch))
        return patch.matrix(weight[:, None] * rows, columns)

    return _squares(slopes, len(volume)) + _squares(bends, len(facets.simplices))


def _jumps(patch: Patch, facets: Facets) -> tuple[np.ndarray, np.ndarray]:
    """The weights and vertices that give h times the jump of the normal derivative, at each facet.

    Let β be the barycentric coordinates, in the first simplex, of the second one's far vertex w. Then the jump is
    (c_w − β·c)/h₂, and h₂/h₁ is −β of the first one's far vertex.
    """
    first_simplex, second_simplex = facets.simplices.T
    first_far, second_far = facets.far_corners.T
    first = patch.simplices[first_simplex]
    beyond = patch.simplices[second_simplex, second_far]
    origin = -1  # β is 1 at this corner and 0 at the others, and changes from there by its gradients
    offset = patch.vertices[beyond] - patch.vertices[first[:, origin]]
    beta = np.einsum("fj,fji->fi", offset, gradients(patch.vertices, first))
    beta[:, origin] += 1
    factor = 2 / (1 - beta[np.arange(len(beta)), first_far, None])
    return np.hstack([-beta * factor, factor]), np.column_stack([first, beyond])


def inner_facets(simplices: np.ndarray) -> Facets:
    """The shared facets. Each vertex gets a random mark, and a facet is known by the sum of its vertices' marks."""
    marks = np.random.default_rng(0).integers(1 << 64, size=simplices.max() + 1, dtype=np.uint64)[simplices]
    facets = (marks.sum(axis=1, keepdims=True) - marks).ravel()  # the one opposite each corner of each simplex
    order = np.argsort(facets)
    twins = np.flatnonzero(np.diff(facets[order]) == 0)
    earlier = np.minimum(order[twins], order[twins + 1])
    later = np.maximum(order[twins], order[twins + 1])
    pairs = np.column_stack([earlier, later])[np.argsort(earlier)]
    simplex, corner = divmod(pairs, simplices.shape[1])
    return Facets(simplex, corner)
