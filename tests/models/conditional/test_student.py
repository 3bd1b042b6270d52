import numpy as np
import pytest
from scipy import stats

from dopt.models.conditional.student import RESIDUALS, student


@pytest.mark.parametrize("df", [2.5, 8.0, 1000.0])
def test_the_cdf_is_the_interpolated_table(df):
    rng = np.random.default_rng(0)
    residuals = np.r_[np.sinh(rng.uniform(-16, 16, 20_000)), RESIDUALS, 0.0, -0.0, np.nan, 1e100][:, None]
    ones = np.ones_like(residuals)
    expected = np.interp(residuals, RESIDUALS, stats.t(df).cdf(RESIDUALS))
    np.testing.assert_allclose(student(df).cdf(residuals, 0 * ones, ones), expected, rtol=1e-7, atol=1e-300)


def test_one_row_of_values_serves_every_location_and_scale():
    rng = np.random.default_rng(1)
    z, location, scale = rng.normal(size=(1, 9)), rng.normal(size=(50, 1)), rng.uniform(0.3, 2, (50, 1))
    np.testing.assert_allclose(student(5.0).cdf(z, location, scale), stats.t(5, location, scale).cdf(z), atol=1e-4)
