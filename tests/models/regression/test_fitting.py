from functools import partial

import numpy as np
import pytest

from dopt.models.regression.fitting import Fitter, TrainingRows, in_turn
from dopt.models.regression.hyperparameters import HYPER, Budget
from dopt.models.regression.inputs import Inputs, binned
from dopt.models.regression.losses import LOCATION


def table(rng, n):
    x, levels = rng.normal(size=(4, n)).astype(np.float32), rng.integers(200, size=(1, n), dtype=np.int32)
    return Inputs(binned(x), x, levels), rng.normal(x[0] + 2 * np.sin(3 * x[1]) + np.sin(levels[0]))


def test_held_out_outputs_err_as_those_of_new_rows_do():
    rng = np.random.default_rng(0)
    (inputs, y), (new, new_y) = table(rng, 2000), table(rng, 10_000)
    fitter = Fitter(partial(in_turn, lambda _: None), Budget(5, 1.0, 0))
    rows = TrainingRows(inputs, np.ones(2000), np.arange(2000), 2000)
    fit = fitter.regression("", rows, LOCATION, y, np.zeros(2000), HYPER.location)
    error = np.std(new_y - fit.regressor.predict(new).values)
    assert np.std(y - fit.regressor.predict(inputs).values) < 0.95 * error < 1.15
    assert np.std(y - fit.held_out) * fit.gain_of_averaging == pytest.approx(error, rel=0.06)
