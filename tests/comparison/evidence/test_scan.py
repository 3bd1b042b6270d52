from functools import cache
from itertools import product

import numpy as np
import pytest
from scipy import stats

from dopt.comparison.bin_edges import BITS, CELLS
from dopt.comparison.evidence.projections import JointTiles, Marginals
from dopt.comparison.evidence.scan import box_evidence, log_all_alike, scan


def naive_cut(rows, second, low, second_low):
    if low in (0, rows) or second in (0, rows):
        return 1.0
    law = stats.hypergeom(rows, second, low)
    apart = stats.cauchy.pdf(second_low, law.mean(), np.sqrt(1 + 2.5**2 * law.var())) * np.tanh(np.pi)
    return apart / law.pmf(second_low)


def naive_scan(cells, is_second, may_cut, judge=naive_cut):
    @cache
    def phi(cuts, place, parent_differs):
        inside = ((cells.T >> (BITS - np.array(cuts))) == place).all(axis=1)
        axes = [j for j in range(len(cells)) if may_cut(cuts, j)]
        if not axes or inside.sum() < 8:
            return 1.0
        chance = 0.4 if parent_differs else 0.3 / 2 ** sum(cuts)
        total = 0.0
        for j in axes:
            finer = (*cuts[:j], cuts[j] + 1, *cuts[j + 1 :])
            halves = [(*place[:j], 2 * place[j] + side, *place[j + 1 :]) for side in (0, 1)]
            low = inside & (cells[j] >> (BITS - finer[j]) & 1 == 0)
            alike, differ = (np.prod([phi(finer, half, state) for half in halves]) for state in (False, True))
            cut = judge(inside.sum(), (inside & is_second).sum(), low.sum(), (low & is_second).sum())
            total += (1 - chance) * alike + chance * (cut * differ if 0 < low.sum() < inside.sum() else alike)
        return total / len(axes)

    return np.log(phi((0,) * len(cells), (0,) * len(cells), False))


@pytest.mark.parametrize(
    ("projection", "p", "may_cut"),
    [
        (Marginals(((0,),), 6), 1, lambda cuts, j: cuts[j] < 6),
        (Marginals(((0, 1),), 3), 2, lambda cuts, j: cuts[j] < 3),
        (JointTiles(3, (), 3), 3, lambda cuts, j: sum(cuts) < 3),
    ],
)
def test_the_scan_agrees_with_a_plain_recursion(projection, p, may_cut):
    rng = np.random.default_rng(p)
    is_second = rng.random(300) < 0.3
    cells = (CELLS * rng.beta(2, 3 + is_second, (p, 300))).astype(np.uint16)
    pooled, second = (projection.regions(projection.count(own)) for own in (cells, cells.compress(is_second, axis=1)))
    assert scan(projection.lattice, pooled, second)[0] == pytest.approx(naive_scan(cells, is_second, may_cut))
    assert log_all_alike(projection.lattice, pooled)[0] == pytest.approx(
        naive_scan(cells, is_second, may_cut, lambda *_: 0)
    )


@pytest.mark.parametrize("rows", [2, 9, 200, 50_000, 10**9])
def test_the_mean_evidence_of_a_cut_is_at_most_one_if_the_sides_are_alike(rows):
    for second, low in product({1, min(100, rows // 2), min(rows // 2, 5000)}, {1, rows // 3 + 1, rows - 1}):
        counts = np.arange(max(second + low - rows, 0), min(second, low) + 1)
        evidence = box_evidence(rows, second, np.full(len(counts), low), counts)
        assert 0.2 < np.exp(evidence + stats.hypergeom.logpmf(counts, rows, second, low)).sum() <= 1


def test_a_few_rows_that_all_lie_in_a_small_region_are_strong_evidence():
    assert box_evidence(1_000_100, 100, np.array(1100), np.array(100)) > 600
