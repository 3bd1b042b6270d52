import numpy as np
import pytest
from matplotlib import pyplot


def test_plots(density):
    heights, edges, _ = density.plot("x1").patches[0].get_data()
    assert heights @ np.diff(edges) == pytest.approx(1)
    assert edges[[0, -1]] == pytest.approx([-50, 50], abs=0.5)
    _, ax = pyplot.subplots()
    assert density.plot([2, "x0"], ax=ax) is ax
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("x2", "x0")
    assert sum(panel.get_visible() for panel in density.plot().flat) == 6
