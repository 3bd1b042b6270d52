import numpy as np
import pytest
from helpers import correlated

import dopt
from dopt.cluster.runner import Runner
from dopt.tasks.cube_rows import rows_in_cube


def test_cross_validation_scores_unseen_rows():
    x = dopt.examples.get("gamma").sample(3000, seed=1).round(5)
    steps = dopt.fit(x, transform="linear", bounds=(0, 1), rho=1e-9)  # a tree that follows the noise
    chosen = dopt.smooth(steps, penalty="cv", data=x)
    assert chosen.info["penalty"] == max(chosen.info["penalties_tried"], key=lambda trial: trial["score"])["penalty"]
    least, fresh = dopt.smooth(steps, penalty=1 / 16), dopt.examples.get("gamma").sample(200_000, seed=2)
    assert least.logpdf(x).mean() > chosen.logpdf(x).mean()  # its own rows would choose the least
    assert least.logpdf(fresh).mean() < chosen.logpdf(fresh).mean()


@pytest.mark.parametrize("kind", ["frequency table", "chain with a pile"])
def test_it_sees_the_rows_that_the_fit_saw(kind):
    rng = np.random.default_rng(0)
    rows = correlated(rng, 5000)
    if kind == "frequency table":
        cells, times = np.unique(rows.round(), axis=0, return_counts=True)
        table, options, wanted = np.c_[cells, times], {"weights": 2}, 5000
    else:
        table, options, wanted = np.r_[np.repeat(rows, 4, axis=0), np.zeros((4000, 2))], {}, 6000
    density = dopt.fit(table, **options)
    assert len(rows_in_cube(density, table, Runner(), **options)[0]) == wanted
