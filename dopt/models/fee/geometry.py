"""Boxes, and the volumes and gradients of the mesh's simplices.

A box is an array of shape (2, columns), which holds its lower corner and its upper corner. A *side* is LOWER or UPPER,
so the side opposite to it is 1 − side. A box is *flat* along an axis on which its two corners agree.

Each vertex of a simplex stands off the later vertices along a new axis, because they lie in a facet of its cell. So the
edge matrix is triangular: its determinant is a product, and its inverse a substitution, however thin the simplex.
The last vertex is the simplex's *corner*, from which its edges are measured. The kernels go from there back to the
first vertex, and `taken` has a bit for each axis that they have met.
"""

import math

import numpy as np

from dopt.support.compiled import inline, kernel

LOWER, UPPER = range(2)


@inline
def copy_box(source: np.ndarray, target: np.ndarray) -> None:
    for j in range(source.shape[1]):
        target[LOWER, j] = source[LOWER, j]
        target[UPPER, j] = source[UPPER, j]


def volumes(vertices: np.ndarray, simplices: np.ndarray) -> np.ndarray:
    p = vertices.shape[1]
    out = np.full(len(simplices), 1 / math.factorial(p))
    _multiply_heights(vertices, simplices, out)
    return out


def gradients(vertices: np.ndarray, simplices: np.ndarray) -> np.ndarray:
    """The weight of each vertex's value in each derivative, with shape (simplices, axes, vertices of a simplex)."""
    out = np.zeros((len(simplices), vertices.shape[1], simplices.shape[1]))
    _substitute(vertices, simplices, out)
    return out


@inline
def _new_axis(vertex: np.ndarray, corner: np.ndarray, taken: int) -> int:
    """The first axis that is not taken on which a vertex stands off the corner."""
    axis = 0
    while axis < len(vertex) - 1 and (taken >> axis & 1 or vertex[axis] == corner[axis]):
        axis += 1
    return axis


@kernel
def _multiply_heights(vertices: np.ndarray, simplices: np.ndarray, out: np.ndarray) -> None:
    p = vertices.shape[1]
    for s in range(len(simplices)):
        corner = vertices[simplices[s, p]]
        taken = 0
        for k in range(p - 1, -1, -1):
            vertex = vertices[simplices[s, k]]
            axis = _new_axis(vertex, corner, taken)
            out[s] *= abs(vertex[axis] - corner[axis])
            taken |= 1 << axis


@kernel
def _substitute(vertices: np.ndarray, simplices: np.ndarray, out: np.ndarray) -> None:
    """Solve f(vertex) − f(corner) = ∇f·(vertex − corner) for the derivative along each vertex's new axis."""
    p = vertices.shape[1]
    for s in range(len(simplices)):
        corner = vertices[simplices[s, p]]
        taken = 0
        for k in range(p - 1, -1, -1):
            vertex = vertices[simplices[s, k]]
            axis = _new_axis(vertex, corner, taken)
            derivative = out[s, axis]
            derivative[k] = 1
            derivative[p] = -1
            for j in range(p):
                if taken >> j & 1:
                    for i in range(k + 1, p + 1):
                        derivative[i] -= out[s, j, i] * (vertex[j] - corner[j])
            for i in range(k, p + 1):
                derivative[i] /= vertex[axis] - corner[axis]
            taken |= 1 << axis
