import numpy as np
import pytest
from scipy.special import logsumexp

from dopt.comparison.bin_edges import CELLS
from dopt.comparison.evidence.projections import JointTiles, Marginals
from dopt.comparison.evidence.scan import box_evidence
from dopt.comparison.evidence.windows import runs

CELLS_OF_ROWS = np.random.default_rng(0).integers(CELLS, size=(3, 40_000), dtype=np.uint16)


def within(ranges, cells):
    inside = np.ones(cells.shape[1], bool)
    for axis, (start, stop) in ranges.items():
        inside &= (cells[axis] >= start) & (cells[axis] < stop)
    return inside


def test_each_region_of_each_tile_has_the_rows_of_its_box():
    projection = JointTiles(3, (0, 2, 0), 2)
    counts = projection.count(CELLS_OF_ROWS)
    for (tile, region), count in np.ndenumerate(counts):
        assert count == within(projection._ranges(tile, region), CELLS_OF_ROWS).sum()


@pytest.mark.parametrize("projection", [Marginals(((0, 1), (0, 2), (1, 2)), 4), JointTiles(3, (0, 1), 3)])
def test_the_best_region_is_where_one_side_has_extra_rows(projection):
    is_inside = within({0: (1024, 2048), 2: (2048, 3072)}, CELLS_OF_ROWS)
    second = CELLS_OF_ROWS.compress(np.random.default_rng(1).random(40_000) < 0.4 + 0.3 * is_inside, axis=1)
    _, ranges = max(
        projection.best_regions(projection.regions(projection.count(CELLS_OF_ROWS)), projection.count(second)),
        key=lambda own: own[0],
    )
    assert is_inside[within(ranges, CELLS_OF_ROWS)].all()


def test_the_evidence_of_windows_is_their_weighted_sum():
    projection = Marginals(((0, 2),), 3)
    is_second = np.random.default_rng(1).random(40_000) < 0.4 + 0.04 * (CELLS_OF_ROWS[0] < 1500)
    each = list(zip(*runs(3), strict=True))
    terms = []
    for left, right, prior in each:
        for low, high, other in each:
            inside = within({0: (left * 512, right * 512), 2: (low * 512, high * 512)}, CELLS_OF_ROWS)
            evidence = box_evidence(40_000, is_second.sum(), inside.sum(), (inside & is_second).sum())
            terms.append(evidence + np.log(prior * other))
    assert runs(3)[2].sum() == pytest.approx(1)
    second = projection.count(CELLS_OF_ROWS.compress(is_second, axis=1))
    (found,) = projection.windows(projection.regions(projection.count(CELLS_OF_ROWS)), second)
    assert logsumexp(terms) > 3
    assert np.exp(logsumexp(terms)) - 2 < np.exp(found) <= np.exp(logsumexp(terms))
