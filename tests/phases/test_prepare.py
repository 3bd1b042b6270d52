import numpy as np
import pandas as pd
import pytest
from helpers import assert_same, correlated

import dopt
from dopt.sklearn import OPTDensity

ROWS = correlated(np.random.default_rng(0), 2000)
AMOUNTS = np.random.default_rng(1).uniform(1, 2, 2000)
CONSTANTS = {
    "zeros": np.zeros(2000),
    "a ratio": AMOUNTS * 0.7 / AMOUNTS,
    "a ratio in float32": AMOUNTS.astype("f4") * np.float32(0.7) / AMOUNTS.astype("f4"),
    "a remainder": AMOUNTS * 0.7 / AMOUNTS - 0.7,
    "with gaps": np.where(AMOUNTS < 1.5, np.nan, 3),
}


@pytest.mark.parametrize("name", CONSTANTS)
def test_a_constant_column_is_left_out_and_a_table_that_has_it_scores(name, tmp_path):
    frame, expected = pd.DataFrame({"a": ROWS[:, 0], "k": CONSTANTS[name], "b": ROWS[:, 1]}), dopt.fit(ROWS)
    for data in (frame, frame.to_numpy()):
        with pytest.warns(dopt.DoptWarning, match="Left out, as constant: '(k|x1)'"):
            dopt.fit(data).save(tmp_path / "m.zarr")
        assert_same(density := dopt.load(tmp_path / "m.zarr"), expected)
        for points in (frame, frame.to_numpy(), ROWS):
            np.testing.assert_array_equal(density.logpdf(points), expected.logpdf(ROWS))
        assert density.logpdf(frame.to_numpy()[0]) == expected.logpdf(ROWS[0])
    with pytest.raises(dopt.DataError, match="'k' is constant"):
        dopt.fit(frame.dropna(), columns=["a", "k"])


@pytest.mark.parametrize(
    "column", [2.0**22 + (AMOUNTS < 1.5), 1e-20 * AMOUNTS, 1e6 + (AMOUNTS < 1.5) / 2, 1 + 1e-12 * AMOUNTS]
)
def test_small_differences_are_not_rounding(column):
    assert len(dopt.fit(np.c_[ROWS, column]).columns) == 3


def test_every_way_in_leaves_it_out(dopt_command):
    np.save("x.npy", table := np.insert(ROWS, 1, 5.0, axis=1))
    assert "Left out, as constant" in dopt_command("fit", "x.npy", "--boost", "-o", "m.zarr").err
    assert dopt_command("score", "m.zarr", "x.npy").out.count("\n") == 2001
    with pytest.warns(dopt.DoptWarning, match="constant"):
        model = OPTDensity(smooth=True, penalty="cv").fit(table)
    assert np.isfinite(model.score(table))
    assert (model.sample(9)[:, 1] == 5).all()
