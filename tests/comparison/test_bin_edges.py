import numpy as np
import pytest

from dopt.comparison.bin_edges import CELLS, find_cells, make_bin_edges

RNG = np.random.default_rng(0)
COLUMNS = {
    "normal": RNG.normal(size=9000),
    "wide": np.exp(RNG.uniform(-690, 690, 9000)) * RNG.choice([-1, 1], 9000),
    "narrow": 1e9 + 1e-3 * RNG.normal(size=9000),
    "pile": np.where(RNG.random(9000) < 0.9, 0, RNG.gamma(2, 50, 9000).round()),
    "flag": (RNG.random(9000) < 0.01) * 1.0,
    "constant": np.ones(9000),
}


def cells_of(bin_edges, x):
    cells = np.empty(len(x), np.uint16)
    find_cells(bin_edges.edges, np.array(x, float), cells)
    return cells


@pytest.mark.parametrize("has_gaps", [False, True])
@pytest.mark.parametrize("name", COLUMNS)
def test_cells_keep_the_order_and_use_the_room(name, has_gaps):
    values, counts = np.unique(COLUMNS[name], return_counts=True)
    bin_edges = make_bin_edges(values, counts, has_gaps)
    cells = cells_of(bin_edges, values)
    assert (bin_edges.edges[1:] >= bin_edges.edges[:-1]).all()
    np.testing.assert_array_equal(cells, bin_edges.edges.searchsorted(values, "right") - 1)
    assert len(set(cells)) >= min(len(values), 200) * 0.9
    assert cells.min() == has_gaps * CELLS // 2
    assert not cells_of(bin_edges, [np.nan, np.inf, -np.inf]).any()


def test_the_first_cuts_are_round_and_near_the_quartiles():
    bin_edges = make_bin_edges(*np.unique(50 + 14.8 * COLUMNS["normal"], return_counts=True), False)
    assert bin_edges.marks[CELLS // 4 :: CELLS // 4].tolist() == [40, 50, 60]


def test_no_cut_falls_between_values_that_differ_by_rounding():
    tenths = np.arange(100)
    bin_edges = make_bin_edges(*np.unique(np.r_[tenths * 0.1, tenths / 10], return_counts=True), False)
    np.testing.assert_array_equal(cells_of(bin_edges, tenths * 0.1), cells_of(bin_edges, tenths / 10))
    assert len(set(cells_of(bin_edges, tenths / 10))) == 100
