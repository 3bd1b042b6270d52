import numpy as np
import pandas as pd
import pytest

import dopt
from dopt.results.density import cube_of

N, DRAWS = 1200, 40_000
COLUMNS = {
    "bounded": lambda rng, x: rng.beta(np.exp(x / 2), 2),
    "skewed": lambda rng, x: rng.lognormal(x, 0.5),
    "two modes": lambda rng, x: rng.normal(np.where(rng.normal(x) > 0, 2, -2), 0.4),
    "point masses": lambda rng, x: rng.normal(1 + x).clip(0, 2.5),
    "counts": lambda rng, x: rng.poisson(np.exp(x / 2)),
    "ordered": lambda rng, x: pd.Categorical.from_codes(np.digitize(rng.normal(x), [-1, 0, 1]), [*"dcbae"], True),
    "labels": lambda rng, x: np.array([*"abcdef"])[(rng.gumbel(size=(6, N)) + np.outer(range(6), x) / 2).argmax(0)],
}


@pytest.fixture(scope="module", params=COLUMNS)
def chain(request):
    rng = np.random.default_rng(0)
    x = rng.normal(size=N)
    bounds = {"bounds": {"y": (0, 1)}} if request.param == "bounded" else {}
    table = pd.DataFrame({"x": x, "y": COLUMNS[request.param](rng, x)})
    return cube_of(dopt.estimate(table, target="y", effort="quick", **bounds)).joint.chain


@pytest.mark.parametrize("x", [-1.0, 2.0, np.nan])
def test_the_density_integrates_to_one_and_agrees_with_draws_and_the_predictive(chain, x):
    conditional = chain.full[1]
    curve = conditional.axis.curve
    given = chain.columns[0].as_input(np.array([x]))
    tail = np.geomspace(1e-12, 1e-3, 3000)
    edges = np.union1d(curve.from_unit(np.r_[tail, np.linspace(0, 1, 20_001)[1:-1], 1 - tail]), conditional.axis.cells)
    middles = edges[:-1] + np.diff(edges) / 2
    heights = np.exp(conditional.log_density(given.rows(np.zeros(len(middles), int)), middles))
    below = np.cumsum(heights * np.diff(edges))
    assert below[-1] == pytest.approx(1, abs=2e-3)

    # How a cell's mass lies within it is never seen.
    is_seen = (conditional.axis.state(middles) == conditional.axis.elsewhere) | np.isin(
        edges[1:], conditional.axis.cells
    )
    places, below = edges[1:][is_seen], below[is_seen]
    drawn = np.sort(conditional.draw(given.rows(np.zeros(DRAWS, int)), np.random.default_rng(1)))
    assert np.abs(drawn.searchsorted(places) / DRAWS - below).max() < 2.2 / DRAWS**0.5
    assert np.abs(conditional.predictive(given).below(curve.to_unit(places)[None])[0] - below).max() < 3e-3
