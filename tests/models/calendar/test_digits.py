import numpy as np
import pandas as pd
import pytest

import dopt
from dopt.models.calendar.digits import find_form

FORMS = {"YYYYMMDD": "%Y%m%d", "YYYYMM": "%Y%m", "HHMM": "%H%M", "HHMMSS": "%H%M%S"}


@pytest.mark.parametrize("form", FORMS)
def test_numbers_that_are_times_stay_times(form):
    times = pd.to_datetime(np.random.default_rng(0).integers(1.4e9, 1.7e9, 1500), unit="s")
    numbers = times.strftime(FORMS[form]).astype(int).to_numpy()
    assert find_form(numbers.astype(float)) == form
    density = dopt.estimate({"when": numbers}, effort="quick")
    drawn = density.synthesize(3000, seed=1)["when"].astype(str).str.zfill(len(form))
    assert (pd.to_datetime(drawn, format=FORMS[form], errors="coerce").dt.strftime(FORMS[form]) == drawn).all()
    assert -np.inf < density.logpdf([numbers[0] // 100 * 100 + 77])[0] < density.logpdf(numbers).min() - 5


def test_other_whole_numbers_are_no_times():
    rng = np.random.default_rng(0)
    for numbers in rng.integers(0, 2400, 40), rng.geometric(0.05, 5000), 50 * rng.integers(0, 48, 5000):
        assert find_form(numbers.astype(float)) is None
    assert find_form(np.arange(1950.0, 2025)) is None
