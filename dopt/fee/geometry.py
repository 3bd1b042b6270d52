"""Volumes and gradients of the mesh's simplices.

Each vertex of one stands off the later vertices along a new axis, because they lie in a facet of its cell. So the
edge matrix is triangular: its determinant is a product, and its inverse a substitution, however thin the simplex.
"""

import math

import numpy as np

from dopt.compiled import inline, kernel


def volumes(vertices: np.ndarray, simplices: np.ndarray) -> np.ndarray:
    p = vertices.shape[1]
    found = np.full(len(simplices), 1 / math.factorial(p))
    _multiply_heights(vertices, simplices, found)
    return found


def gradients(vertices: np.ndarray, simplices: np.ndarray) -> np.ndarray:
    """The weight of each vertex's value in each derivative, with shape (simplices, axes, vertices of a simplex)."""
    found = np.zeros((len(simplices), vertices.shape[1], simplices.shape[1]))
    _substitute(vertices, simplices, found)
    return found


@inline
def _new_axis(vertex: np.ndarray, corner: np.ndarray, taken: int) -> int:
    axis = 0
    while axis < len(vertex) - 1 and (taken >> axis & 1 or vertex[axis] == corner[axis]):
        axis += 1
    return axis


@kernel
def _multiply_heights(vertices: np.ndarray, simplices: np.ndarray, found: np.ndarray) -> None:
    p = vertices.shape[1]
    for s in range(len(simplices)):
        corner, taken = vertices[simplices[s, p]], 0
        for k in range(p - 1, -1, -1):
            axis = _new_axis(vertices[simplices[s, k]], corner, taken)
            found[s] *= abs(vertices[simplices[s, k], axis] - corner[axis])
            taken |= 1 << axis


@kernel
def _substitute(vertices: np.ndarray, simplices: np.ndarray, found: np.ndarray) -> None:
    p = vertices.shape[1]
    for s in range(len(simplices)):
        corner, taken = vertices[simplices[s, p]], 0
        for k in range(p - 1, -1, -1):
            vertex = vertices[simplices[s, k]]
            axis = _new_axis(vertex, corner, taken)
            row = found[s, axis]
            row[k], row[p] = 1, -1
            for j in range(p):
                for i in range(k + 1, p + 1 if taken >> j & 1 else 0):
                    row[i] -= found[s, j, i] * (vertex[j] - corner[j])
            for i in range(k, p + 1):
                row[i] /= vertex[axis] - corner[axis]
            taken |= 1 << axis
