import numpy as np
import pytest

import dopt


def test_a_small_count_is_bars_of_its_probabilities():
    counts = np.random.default_rng(0).binomial(6, 0.5, 3000)
    bars = dopt.estimate({"n": counts}, effort="quick").plot().patches
    assert [bar.get_center()[0] for bar in bars] == pytest.approx(range(7))
    assert [bar.get_height() for bar in bars] == pytest.approx(np.bincount(counts) / 3000, abs=0.01)


@pytest.mark.parametrize("columns", [["group", "x"], ["x", "group"]])
def test_a_number_by_a_category_is_violins_with_their_medians(columns):
    rng = np.random.default_rng(0)
    group = rng.choice(2, 3000, p=[0.8, 0.2])
    ax = dopt.estimate({"group": np.array(["a", "b"])[group], "x": rng.normal(5 * group)}, effort="quick").plot(columns)
    medians = [line.get_xydata()[0, columns.index("x")] for line in ax.lines if line.get_marker() == "o"]
    assert medians == pytest.approx([0, 5], abs=0.15)


def test_the_other_labels_do_not_swamp_the_bars():
    labels = np.random.default_rng(0).integers(0, 115, 5000)
    ax = dopt.estimate({"place": [f"p{k}" for k in labels]}, effort="quick").plot()
    assert ax.get_ylim()[1] < 2 * ax.patches[0].get_height() < ax.patches[-1].get_height()


def test_a_flat_map_has_no_contours():
    ax = dopt.estimate(np.random.default_rng(0).random((3000, 2)), effort="quick").plot()
    assert ax.get_legend() is None
