"""A box is an array of shape (2, columns), which holds its lower corner and its upper corner.

A *side* is LOWER or UPPER, so the side opposite to it is 1 − side. A box is *flat* along an axis on which its two
corners agree.
"""

import numpy as np

from dopt.compiled import inline

LOWER, UPPER = range(2)


@inline
def copy_box(source: np.ndarray, target: np.ndarray) -> None:
    for j in range(source.shape[1]):
        target[LOWER, j] = source[LOWER, j]
        target[UPPER, j] = source[UPPER, j]
