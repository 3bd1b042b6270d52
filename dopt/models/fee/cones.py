"""Triangulate each cell as a cone over its triangulated boundary, from dimension 0 up.

The apex is a boundary vertex if every simplex in the facets through that vertex already has it; those facets are then
left out of the cone. Otherwise it is the cell's centre. The choice depends on the cell alone, so the mesh conforms in
any dimension, and blocks that mesh apart agree.

Every vertex is the centre of a cell, and here goes by that cell's number. The *size* of a cell or a facet is its number
of simplices, and its *shared* vertices are those that all of them have. A set of vertices is a row of integers: their
count, and then the members.
"""

import numpy as np

from dopt.models.fee.cells import APEX, FIRST_FACET, HIGH, LOW, NONE, CellComplex, split_link
from dopt.models.fee.geometry import LOWER, UPPER
from dopt.support.compiled import inline, kernel

_COUNT, _FIRST_MEMBER = range(2)  # the entries of a set of vertices
_LINK, _LEVEL = range(2)  # the columns of the stack that lists simplices; a level counts the apexes above a link


def raise_cones(cells: CellComplex) -> np.ndarray:
    """Choose each cell's apex, and drop the links of the facets through it. Returns each cell's size."""
    n, _, p = cells.boxes.shape
    sizes = np.empty(n, np.int64)
    shared = np.empty((n + 2 * p, _FIRST_MEMBER + p + 1), np.int32)
    facet_sizes = np.empty(2 * p, np.int64)
    stack = np.empty(64 * p, np.int64)
    _raise_cones(cells, sizes, shared, facet_sizes, stack)
    return sizes


@kernel
def _raise_cones(
    cells: CellComplex, sizes: np.ndarray, shared: np.ndarray, facet_sizes: np.ndarray, stack: np.ndarray
) -> None:
    """`shared` has a set for each cell, and after those one for each facet of the cell in hand."""
    facet_shared = shared[len(sizes) :]
    for cell in range(len(sizes) - 1, -1, -1):
        cone = cells.cones[cell]
        for facet in range(len(facet_sizes)):
            link = cone[FIRST_FACET + facet]
            facet_sizes[facet] = _survey_facet(cells.splits, link, sizes, shared, facet_shared[facet], stack)
        apex = _choose_apex(cells.boxes, cell, facet_shared, facet_sizes)
        cone[APEX] = apex
        sizes[cell] = 0
        shared[cell, _COUNT] = 0
        for facet in range(len(facet_sizes)):
            if apex != cell and _passes_through(cells.boxes, cell, facet, apex):
                cone[FIRST_FACET + facet] = NONE
            elif facet_sizes[facet]:
                _intersect(shared[cell], facet_shared[facet], sizes[cell] == 0)
                sizes[cell] += facet_sizes[facet]
        sizes[cell] = max(sizes[cell], 1)  # a point has no facets, and is one simplex
        shared[cell, _FIRST_MEMBER + shared[cell, _COUNT]] = apex
        shared[cell, _COUNT] += 1


@inline
def _survey_facet(
    splits: np.ndarray, link: int, sizes: np.ndarray, shared: np.ndarray, facet_shared: np.ndarray, stack: np.ndarray
) -> int:
    """Go through the cells of a facet. Returns its size, and leaves its shared vertices in `facet_shared`."""
    size = 0
    facet_shared[_COUNT] = 0
    stack[0] = link
    top = -1 if link == NONE else 0
    while top >= 0:
        link = stack[top]
        top -= 1
        if link < 0:
            split = split_link(link)
            stack[top + 1] = splits[split, LOW]
            stack[top + 2] = splits[split, HIGH]
            top += 2
        else:
            _intersect(facet_shared, shared[link], size == 0)
            size += sizes[link]
    return size


@inline
def _choose_apex(boxes: np.ndarray, cell: int, facet_shared: np.ndarray, facet_sizes: np.ndarray) -> int:
    """The vertex that saves the most simplices, and of those the first by its coordinates."""
    apex = cell
    most_saved = 0
    for candidates in facet_shared:
        for vertex in candidates[_FIRST_MEMBER : _FIRST_MEMBER + candidates[_COUNT]]:
            saved = 0
            is_allowed = True
            for facet in range(len(facet_sizes)):
                if facet_sizes[facet] and _passes_through(boxes, cell, facet, vertex):
                    saved += facet_sizes[facet]
                    is_allowed = is_allowed and _has(facet_shared[facet], vertex)
            if not is_allowed:
                continue
            if saved > most_saved or (saved == most_saved and _comes_before(boxes[vertex], boxes[apex])):
                apex = vertex
                most_saved = saved
    return apex


@inline
def _passes_through(boxes: np.ndarray, cell: int, facet: int, vertex: int) -> bool:
    """Whether the plane of one of a cell's facets holds a vertex."""
    axis, side = facet >> 1, facet & 1
    return boxes[vertex, LOWER, axis] + boxes[vertex, UPPER, axis] == 2 * boxes[cell, side, axis]


@inline
def _comes_before(box: np.ndarray, other: np.ndarray) -> bool:
    """Whether a box's centre precedes another's, by the first coordinate in which they differ."""
    for j in range(box.shape[1]):
        twice_centre = box[LOWER, j] + box[UPPER, j]
        twice_other = other[LOWER, j] + other[UPPER, j]
        if twice_centre != twice_other:
            return twice_centre < twice_other
    return False


@inline
def _has(vertices: np.ndarray, vertex: int) -> bool:
    is_member = False
    for k in range(_FIRST_MEMBER, _FIRST_MEMBER + vertices[_COUNT]):
        is_member |= vertices[k] == vertex
    return is_member


@inline
def _intersect(common: np.ndarray, vertices: np.ndarray, is_first: bool) -> None:
    """Keep those of the common vertices that another set has. The first set gives all of its own."""
    source = vertices if is_first else common
    kept = 0
    for k in range(_FIRST_MEMBER, _FIRST_MEMBER + source[_COUNT]):
        if _has(vertices, source[k]):
            common[_FIRST_MEMBER + kept] = source[k]
            kept += 1
    common[_COUNT] = kept


def list_simplices(cones: np.ndarray, splits: np.ndarray, roots: np.ndarray, count: int, p: int) -> np.ndarray:
    """The simplices of some tiles, which have so many. The vertices of each run from its tile's apex to a corner."""
    simplices = np.zeros((count, p + 1), np.int32)
    stack = np.empty((66 * p * p, 2), np.int64)
    _list_simplices(cones, splits, roots, simplices, stack)
    return simplices


@kernel
def _list_simplices(
    cones: np.ndarray, splits: np.ndarray, roots: np.ndarray, simplices: np.ndarray, stack: np.ndarray
) -> None:
    """Each path of links from a root down to a point is a simplex, whose vertices are the apexes on the way."""
    p = simplices.shape[1] - 1
    n_listed = 0
    for root in roots:
        top = 0
        stack[top, _LINK] = root
        stack[top, _LEVEL] = 0
        while top >= 0 and n_listed < len(simplices):
            link, level = stack[top, _LINK], stack[top, _LEVEL]
            top -= 1
            is_cell = link >= 0
            if is_cell:
                simplices[n_listed, level] = cones[link, APEX]
            onward_links = cones[link, FIRST_FACET:] if is_cell else splits[split_link(link), LOW:]
            for onward in onward_links:
                if onward != NONE:
                    top += 1
                    stack[top, _LINK] = onward
                    stack[top, _LEVEL] = level + is_cell
            if is_cell and level == p:
                n_listed += 1
                if n_listed < len(simplices):  # the next may share its first vertices
                    for k in range(p):
                        simplices[n_listed, k] = simplices[n_listed - 1, k]
