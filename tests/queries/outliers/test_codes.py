import numpy as np
import pytest

import dopt
from dopt.queries.outliers.codes import find_codes

RNG = np.random.default_rng(0)
COLUMNS = {
    "weights": RNG.normal(70, 10, 5000).round(1),
    "months": RNG.integers(1, 13, 5000),
    "delays": RNG.lognormal(2, 1.5, 5000).round(),
    "changes": RNG.normal(0, 30, 5000).round(),
    "prices": RNG.choice([9, 19, 49, 99, 199], 5000),
    "capped": RNG.lognormal(3, 1, 5000).round().clip(max=100),
}


@pytest.mark.parametrize("name", COLUMNS)
def test_an_honest_column_has_no_code(name):
    assert find_codes(COLUMNS[name].astype(float)) == {}


@pytest.mark.parametrize(
    ("name", "code"), [("weights", -999), ("weights", -1), ("months", 99), ("delays", 999), ("changes", 8888)]
)
def test_a_code_is_found_with_its_share(name, code):
    assert find_codes(np.r_[COLUMNS[name][50:], [code] * 50].astype(float)) == {code: 0.01}


def test_a_code_that_was_fitted_is_as_odd_as_it_is_rare():
    table = {"weight": np.r_[[-999] * 20, COLUMNS["weights"][:1980]], "change": COLUMNS["changes"][:2000]}
    density = dopt.estimate(table, effort="quick")
    assert density.outlier_score(table)[:20].min() > 1.8
    assert np.median(density.explain(table)[:20], axis=0) == pytest.approx([2, 0.3], abs=0.3)
