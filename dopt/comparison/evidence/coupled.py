"""The coupled OPT of Ma and Wong (2011), on the regions of a lattice.

In a region the two tables either *couple*, and share one OPT from there on, or are cut along one axis with a Beta draw
each. Φ is the evidence of the pooled rows under one OPT, as in `models/opt/evidence.py`, and with D for a Beta ratio,

    P(A) = ½ Φ(A) + ½ · mean_j D_j(a) D_j(b) P(A₀) P(A₁)

The Bayes factor is the ratio of those two parts at the root. The prior is the paper's, with every parameter ½.
"""

import math

import numpy as np

from dopt.comparison.evidence.scan import halves
from dopt.models.opt.lookahead.lattice import Lattice
from dopt.support.compiled import inline, kernel

MIN_SAMPLES = 5  # a region with this many rows or fewer is not cut

_LOG_2 = math.log(2)
_LOG_PI = math.log(math.pi)


def coupled_log_bayes_factor(lattice: Lattice, pooled: np.ndarray, second: np.ndarray) -> float:
    log_phi, log_p = np.zeros((2, lattice.size))
    return _recurse(lattice.shapes, lattice.edges, pooled, second, log_phi, log_p)


@inline
def _log_beta_ratio(low: int, high: int) -> float:
    """Relative to halves of equal mass."""
    rows = low + high
    return math.lgamma(low + 0.5) + math.lgamma(high + 0.5) - math.lgamma(rows + 1.0) - _LOG_PI + rows * _LOG_2


@kernel
def _recurse(
    shapes: np.ndarray,
    edges: np.ndarray,
    pooled: np.ndarray,
    second: np.ndarray,
    log_phi: np.ndarray,
    log_p: np.ndarray,
) -> float:
    apart = 0.0
    for number in range(len(shapes) - 1, -1, -1):
        shape = shapes[number]
        for cell in range(1 << shape.level):
            region = shape.first_region + cell
            if shape.edge_count == 0 or pooled[region] <= MIN_SAMPLES:
                continue
            together = apart = -np.inf
            for j in range(shape.edge_count):
                low, high = halves(shapes, edges[shape.first_edge + j], cell)
                of_first = _log_beta_ratio(pooled[low] - second[low], pooled[high] - second[high])
                of_second = _log_beta_ratio(second[low], second[high])
                of_pooled = _log_beta_ratio(pooled[low], pooled[high])
                together = np.logaddexp(together, of_pooled + log_phi[low] + log_phi[high])
                apart = np.logaddexp(apart, of_first + of_second + log_p[low] + log_p[high])
            apart -= math.log(shape.edge_count)
            log_phi[region] = np.logaddexp(0.0, together - math.log(shape.edge_count)) - _LOG_2
            log_p[region] = np.logaddexp(log_phi[region], apart) - _LOG_2
    return apart - log_phi[0]  # the root comes last
