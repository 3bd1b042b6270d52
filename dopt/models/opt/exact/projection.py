"""Project the cost of the full recursion: the regions that hold more than `min_samples` rows.

Cutting every region along the same sequence of axes gives, at each depth, one *shape*, whose regions are quick to
count. Sequences from a Pólya urn make all C(k+p−1, k) shapes of depth k equally likely, so their mean count times that
number estimates the regions without bias. DF-OPT meets a region once for each order of cuts: there the p^k sequences
themselves are equally likely.
"""

import numpy as np
from scipy.special import gammaln

from dopt.models.opt.evidence import MAX_CUTS, OptPrior
from dopt.models.opt.exact.recursion import QUANTUM, sort_run
from dopt.support.compiled import kernel
from dopt.support.progress import Tick

_ROWS_IN_ALL = 1 << 22  # over all sequences
_FEW_ROWS = 1 << 18  # likewise, and so few take no time
_REGIONS_A_ROW = 4  # with fewer for each row of the sequences so far, more would be a good part of the whole time
_MIN_SEQUENCES, _MAX_SEQUENCES = 4, 128  # sequences

# A region that is still to be counted: its run of `order`, and its depth.
_PENDING = np.dtype([("start", "i8"), ("end", "i8"), ("level", "i8")], align=True)


def project(codes: np.ndarray, prior: OptPrior, levels: int, cached: bool, heartbeat: Tick) -> float:
    """The regions of the first so many levels that exact OPT keeps, or without a cache, the visits to them."""
    p = prior.p
    rng = np.random.default_rng(0)
    order = np.arange(len(codes), dtype=np.uint32)
    sequences = 1 if p == 1 else min(max(_ROWS_IN_ALL // len(codes), _MIN_SEQUENCES), _MAX_SEQUENCES)
    counts = np.zeros(levels, np.int64)
    stack = np.empty(levels + 2, _PENDING)
    regions = 0.0
    for done in range(1, sequences + 1 if levels and len(codes) > prior.min_samples else 0):
        # An urn is a sequence of independent draws with probabilities from a flat Dirichlet distribution.
        axes = rng.choice(p, levels, p=rng.dirichlet(np.ones(p)) if cached else None)
        cuts = np.cumsum(axes[:, None] == np.arange(p), axis=0)[np.arange(levels), axes] - 1
        top = 0
        stack["start"][top] = 0
        stack["end"][top] = len(codes)
        stack["level"][top] = 0
        while top >= 0:
            top = _count_shapes(codes, order, axes, cuts, prior.min_samples, counts, stack, top)
            heartbeat(0)
        k = np.flatnonzero(counts)
        log_ways = gammaln(k + p) - gammaln(k + 1) - gammaln(p) if cached else k * np.log(p)
        regions = float(np.exp(log_ways.clip(max=600)) @ counts[k] / done)
        is_costly = _REGIONS_A_ROW * done * len(codes) > regions and done * len(codes) > _FEW_ROWS
        if is_costly and done >= 2 * _MIN_SEQUENCES:
            break
    return regions


@kernel
def _count_shapes(
    codes: np.ndarray,
    order: np.ndarray,
    axes: np.ndarray,
    cuts: np.ndarray,
    min_samples: int,
    counts: np.ndarray,
    stack: np.ndarray,
    top: int,
) -> int:
    """Add the regions of one sequence of axes to `counts`, by level, for a quantum. Returns the new top."""
    work = 0
    while top >= 0 and 4 * work < QUANTUM:
        start, end = stack[top].start, stack[top].end
        level = stack[top].level
        top -= 1
        counts[level] += 1
        if level + 1 < len(counts) and cuts[level] < MAX_CUTS:
            middle = start + sort_run(codes, order[start:end], axes[level], cuts[level])
            work += end - start
            for first, last in ((start, middle), (middle, end)):
                if last - first > min_samples:
                    top += 1
                    stack[top].start = first
                    stack[top].end = last
                    stack[top].level = level + 1
    return top
