"""A conforming triangulation of a tiling: made in pieces, and joined.

A mesh keeps cones, splits and links, as `cells.py` lays them out. It lists its simplices when they are first needed.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields
from functools import cached_property
from typing import Self

import numpy as np
import scipy

from dopt.models.fee.cells import APEX, AXIS, FIRST_FACET, LOW, NONE, CellComplex
from dopt.models.fee.cones import list_simplices, raise_cones
from dopt.models.fee.geometry import volumes


@dataclass(frozen=True)
class Mesh:
    """The cones over some tiles. Simplices follow from them, tile by tile."""

    vertices: np.ndarray  # (vertices, columns)
    roots: np.ndarray  # the cone of each tile
    sizes: np.ndarray  # its number of simplices
    cones: np.ndarray  # these three as in a `CellComplex`, but an apex is a vertex's number
    splits: np.ndarray
    middles: np.ndarray

    def simplices_of(self, tiles: np.ndarray | slice) -> np.ndarray:
        p = self.vertices.shape[1]
        return list_simplices(self.cones, self.splits, self.roots[tiles], self.sizes[tiles].sum(), p)

    @cached_property
    def simplices(self) -> np.ndarray:
        return self.simplices_of(slice(None))

    @cached_property
    def volumes(self) -> np.ndarray:
        return volumes(self.vertices, self.simplices)

    @cached_property
    def starts(self) -> np.ndarray:
        """The first simplex of each tile, and the end."""
        return np.r_[0, np.cumsum(self.sizes)]

    def integrals(self) -> "scipy.sparse.csr_array":
        """The matrix that takes the values at the vertices to the mass of each tile."""
        width = self.simplices.shape[1]
        weights = np.repeat(self.volumes / width, width)
        columns = self.simplices.ravel().copy()
        shape = len(self.roots), len(self.vertices)
        matrix = scipy.sparse.csr_array((weights, columns, self.starts * width), shape=shape)
        matrix.sum_duplicates()
        return matrix.copy()  # which frees the memory that the duplicates took

    def arrays(self) -> dict[str, np.ndarray]:
        return {field.name: getattr(self, field.name) for field in fields(self)}

    def __reduce__(self) -> tuple[type, tuple[np.ndarray, ...]]:
        return Mesh, tuple(self.arrays().values())  # simplices are quicker to list than to send

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, np.ndarray]) -> Self:
        mesh = cls(*(arrays[field.name] for field in fields(cls)))
        links = np.r_[mesh.roots, mesh.cones[:, FIRST_FACET:].ravel(), mesh.splits[:, LOW:].ravel()]
        inside = -2 - len(mesh.splits) < links.min() and links.max() < len(mesh.cones)
        if not inside or mesh.cones[:, APEX].max() >= len(mesh.vertices):
            raise ValueError("its mesh has links that lead nowhere")
        return mesh


def triangulate(cells: CellComplex, tiles: int) -> Mesh:
    """The mesh of a complex that was found from so many tiles."""
    sizes = raise_cones(cells)[:tiles].copy()
    apex_cells, apex_numbers = np.unique(cells.cones[:, APEX], return_inverse=True)
    cells.cones[:, APEX] = apex_numbers
    vertices = cells.boxes[apex_cells].mean(axis=1)
    roots = np.arange(tiles, dtype=np.int32)
    return Mesh(vertices, roots, sizes, cells.cones.copy(), cells.splits.copy(), cells.middles.copy())


def join(pieces: Sequence[Mesh]) -> tuple[Mesh, list[np.ndarray]]:
    """One mesh from those of consecutive runs of tiles, and the numbers that each one's vertices have in it.

    Vertices are sorted by their coordinates, so they and the simplices do not depend on the runs.
    """
    vertices, numbers = _merge_vertices(pieces)
    roots, cones, splits = [], [], []
    cones_before = splits_before = 0
    for piece, renamed in zip(pieces, numbers, strict=True):
        facets = _shifted(piece.cones[:, FIRST_FACET:], cones_before, splits_before)
        halves = _shifted(piece.splits[:, LOW:], cones_before, splits_before)
        roots.append(_shifted(piece.roots, cones_before, splits_before))
        cones.append(np.column_stack([renamed[piece.cones[:, APEX]], facets]))
        splits.append(np.column_stack([piece.splits[:, AXIS], halves]))
        cones_before += len(piece.cones)
        splits_before += len(piece.splits)
    sizes = [piece.sizes for piece in pieces]
    middles = [piece.middles for piece in pieces]
    return Mesh(vertices, *map(np.concatenate, (roots, sizes, cones, splits, middles))), numbers


def _merge_vertices(pieces: Sequence[Mesh]) -> tuple[np.ndarray, list[np.ndarray]]:
    """The distinct vertices in order, and the numbers that each piece's have among them."""
    vertices = np.concatenate([piece.vertices for piece in pieces])
    order = np.lexsort(vertices.T[::-1])
    is_new = np.r_[True, (np.diff(vertices[order], axis=0) != 0).any(axis=1)]
    number = np.empty(len(order), np.int32)
    number[order] = np.cumsum(is_new) - 1
    ends = np.cumsum([len(piece.vertices) for piece in pieces])
    return vertices[order[is_new]], np.split(number, ends[:-1])


def _shifted(links: np.ndarray, cones: int, splits: int) -> np.ndarray:
    """The links of a piece that comes after so many cones and splits."""
    return np.where(links > NONE, links + cones, np.where(links < NONE, links - splits, NONE)).astype(np.int32)
