"""A conforming triangulation of a tiling: made in pieces, and joined."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields
from functools import cached_property
from typing import Self

import numpy as np
from scipy import sparse

from dopt.fee.cells import APEX, AXIS, LOW, NONE, Complex
from dopt.fee.cones import list_simplices, raise_cones
from dopt.fee.geometry import volumes


@dataclass(frozen=True)
class Mesh:
    """The cones over some tiles. Simplices follow from them, tile by tile."""

    vertices: np.ndarray  # (vertices, columns)
    roots: np.ndarray  # the cone of each tile
    sizes: np.ndarray  # its number of simplices
    cones: np.ndarray  # these three as in a `Complex`, but an apex is a vertex's number
    splits: np.ndarray
    middles: np.ndarray

    def simplices_of(self, tiles: np.ndarray | slice) -> np.ndarray:
        p = self.vertices.shape[1]
        simplices = np.zeros((self.sizes[tiles].sum(), p + 1), np.int32)
        list_simplices(self.cones, self.splits, self.roots[tiles], simplices, np.empty((66 * p * p, 2), np.int64))
        return simplices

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

    def integrals(self) -> sparse.csr_array:
        """The matrix that takes the values at the vertices to the mass of each tile."""
        width = self.simplices.shape[1]
        parts = np.repeat(self.volumes / width, width), self.simplices.ravel().copy(), self.starts * width
        matrix = sparse.csr_array(parts, shape=(len(self.roots), len(self.vertices)))
        matrix.sum_duplicates()
        return matrix.copy()  # which lets go of the room that the duplicates took

    def arrays(self) -> dict[str, np.ndarray]:
        return {field.name: getattr(self, field.name) for field in fields(self)}

    def __reduce__(self) -> tuple[type, tuple[np.ndarray, ...]]:
        return Mesh, tuple(self.arrays().values())  # simplices are quicker to list than to send

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, np.ndarray]) -> Self:
        mesh = cls(*(arrays[field.name] for field in fields(cls)))
        links = np.r_[mesh.roots, mesh.cones[:, 1:].ravel(), mesh.splits[:, LOW:].ravel()]
        inside = -2 - len(mesh.splits) < links.min() and links.max() < len(mesh.cones)
        if not inside or mesh.cones[:, APEX].max() >= len(mesh.vertices):
            raise ValueError("its mesh has links that lead nowhere")
        return mesh


def triangulate(cells: Complex, tiles: int) -> Mesh:
    """The mesh of a complex that was found from so many tiles."""
    sizes = raise_cones(cells)[:tiles].copy()
    used, cells.cones[:, APEX] = np.unique(cells.cones[:, APEX], return_inverse=True)
    vertices, roots = cells.boxes[used].mean(axis=1), np.arange(tiles, dtype=np.int32)
    return Mesh(vertices, roots, sizes, cells.cones.copy(), cells.splits.copy(), cells.middles.copy())


def join(pieces: Sequence[Mesh]) -> tuple[Mesh, list[np.ndarray]]:
    """One mesh from those of consecutive runs of tiles, and the numbers that each one's vertices have in it.

    Vertices are sorted by their coordinates, so they and the simplices do not depend on the runs.
    """
    vertices = np.concatenate([piece.vertices for piece in pieces])
    order = np.lexsort(vertices.T[::-1])
    is_new = np.r_[True, (np.diff(vertices[order], axis=0) != 0).any(axis=1)]
    number = np.empty(len(order), np.int32)
    number[order] = np.cumsum(is_new) - 1
    numbers = np.split(number, np.cumsum([len(piece.vertices) for piece in pieces])[:-1])
    roots, cones, splits = [], [], []
    starts = np.cumsum([(0, 0), *((len(piece.cones), len(piece.splits)) for piece in pieces[:-1])], axis=0)
    for piece, renamed, before in zip(pieces, numbers, starts, strict=True):
        roots.append(_shifted(piece.roots, *before))
        cones.append(np.column_stack([renamed[piece.cones[:, APEX]], _shifted(piece.cones[:, 1:], *before)]))
        splits.append(np.column_stack([piece.splits[:, AXIS], _shifted(piece.splits[:, LOW:], *before)]))
    sizes, middles = [piece.sizes for piece in pieces], [piece.middles for piece in pieces]
    return Mesh(vertices[order[is_new]], *map(np.concatenate, (roots, sizes, cones, splits, middles))), numbers


def _shifted(links: np.ndarray, cones: int, splits: int) -> np.ndarray:
    return np.where(links > NONE, links + cones, np.where(links < NONE, links - splits, NONE)).astype(np.int32)
