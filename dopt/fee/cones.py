"""Triangulate each cell as a cone over its triangulated boundary, from dimension 0 up.

The apex is a boundary vertex if every simplex in the facets through that vertex already has it; those facets are then
left out of the cone. Otherwise it is the cell's centre. The choice depends on the cell alone, so the mesh conforms in
any dimension, and blocks that mesh apart agree.

Every vertex is the centre of a cell, and here goes by that cell's number.
"""

import numpy as np

from dopt.compiled import inline, kernel
from dopt.fee.cells import APEX, HIGH, LOW, NONE, Complex, split_link


def raise_cones(cells: Complex) -> np.ndarray:
    """Choose each cell's apex, and drop the links of the facets through it. Returns each cell's simplices."""
    n, _, p = cells.boxes.shape
    sizes, shared = np.empty(n, np.int64), np.empty((n + 2 * p, p + 2), np.int32)
    _raise_cones(cells, sizes, shared, np.empty(2 * p, np.int64), np.empty(64 * p, np.int64))
    return sizes


@kernel
def _raise_cones(
    cells: Complex, sizes: np.ndarray, shared: np.ndarray, facet_sizes: np.ndarray, stack: np.ndarray
) -> None:
    """A row of `shared` is a set: its size, then the vertices that all the simplices of a cell or facet have."""
    facets = shared[len(sizes) :]
    for cell in range(len(sizes) - 1, -1, -1):
        cone = cells.cones[cell]
        for f in range(len(facets)):
            facet_sizes[f] = _gather(cells.splits, cone[1 + f], sizes, shared, facets[f], stack)
        cone[APEX] = apex = _choose_apex(cells.boxes, cell, facets, facet_sizes)
        sizes[cell], shared[cell, 0] = 0, 0
        for f in range(len(facets)):
            if apex != cell and _passes_through(cells.boxes, cell, f, apex):
                cone[1 + f] = NONE
            elif facet_sizes[f]:
                _intersect(shared[cell], facets[f], sizes[cell] == 0)
                sizes[cell] += facet_sizes[f]
        sizes[cell], shared[cell, 0] = max(sizes[cell], 1), shared[cell, 0] + 1
        shared[cell, shared[cell, 0]] = apex


@inline
def _gather(
    splits: np.ndarray, link: int, sizes: np.ndarray, shared: np.ndarray, common: np.ndarray, stack: np.ndarray
) -> int:
    """The simplices of a facet, and in `common` the vertices that they share."""
    stack[0], top, size, common[0] = link, -1 if link == NONE else 0, 0, 0
    while top >= 0:
        link, top = stack[top], top - 1
        if link < 0:
            stack[top + 1], stack[top + 2], top = splits[split_link(link), LOW], splits[split_link(link), HIGH], top + 2
        else:
            _intersect(common, shared[link], size == 0)
            size += sizes[link]
    return size


@inline
def _choose_apex(boxes: np.ndarray, cell: int, facets: np.ndarray, facet_sizes: np.ndarray) -> int:
    """The vertex that saves the most simplices, and of those the first by its coordinates."""
    apex, most = cell, 0
    for candidates in facets:
        for vertex in candidates[1 : 1 + candidates[0]]:
            saved, allowed = 0, True
            for f in range(len(facets)):
                if facet_sizes[f] and _passes_through(boxes, cell, f, vertex):
                    saved, allowed = saved + facet_sizes[f], allowed and _has(facets[f], vertex)
            if allowed and (saved > most or (saved == most and _comes_before(boxes[vertex], boxes[apex]))):
                apex, most = vertex, saved
    return apex


@inline
def _passes_through(boxes: np.ndarray, cell: int, facet: int, vertex: int) -> bool:
    return boxes[vertex, 0, facet >> 1] + boxes[vertex, 1, facet >> 1] == 2 * boxes[cell, facet & 1, facet >> 1]


@inline
def _comes_before(a: np.ndarray, b: np.ndarray) -> bool:
    for j in range(a.shape[1]):
        if a[0, j] + a[1, j] != b[0, j] + b[1, j]:
            return a[0, j] + a[1, j] < b[0, j] + b[1, j]
    return False


@inline
def _has(vertices: np.ndarray, vertex: int) -> bool:
    found = False
    for k in range(1, 1 + vertices[0]):
        found |= vertices[k] == vertex
    return found


@inline
def _intersect(ours: np.ndarray, theirs: np.ndarray, is_first: bool) -> None:
    source, kept = theirs if is_first else ours, 0
    for k in range(1, 1 + source[0]):
        if _has(theirs, source[k]):
            ours[kept + 1], kept = source[k], kept + 1
    ours[0] = kept


@kernel
def list_simplices(
    cones: np.ndarray, splits: np.ndarray, roots: np.ndarray, simplices: np.ndarray, stack: np.ndarray
) -> int:
    """Write out the simplices of some tiles, each from the tile's apex down to a corner. Returns their number."""
    p, found = simplices.shape[1] - 1, 0
    for root in roots:
        stack[0, 0], stack[0, 1], top = root, 0, 0
        while top >= 0 and found < len(simplices):
            link, level, top = stack[top, 0], stack[top, 1], top - 1
            if link >= 0:
                simplices[found, level] = cones[link, APEX]
            for onward in cones[link, 1:] if link >= 0 else splits[split_link(link), LOW:]:
                if onward != NONE:
                    stack[top + 1, 0], stack[top + 1, 1], top = onward, level + (link >= 0), top + 1
            if link >= 0 and level == p:
                found += 1
                for k in range(p if found < len(simplices) else 0):  # the next may share its first vertices
                    simplices[found, k] = simplices[found - 1, k]
    return found
