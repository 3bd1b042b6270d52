import pytest
from helpers import as_estimate_reads

import dopt

ROWS = "2024-01-01,1.5,2,3\n2024-01-02,2.5,4,5\n" * 3


@pytest.mark.parametrize(
    "units",
    [",kg,m/s,[°C]", "yyyy-mm-dd,(mg/dL),%,m²", "-,W m-2,1,µg/m^3", ",,,kWh", "UTC,hPa,furlongs,degC", ",m3/s,code,"],
)
@pytest.mark.parametrize("header", ["auto", "yes"])
def test_a_row_of_units_is_no_row(units, header, tmp_path):
    (tmp_path / "t.csv").write_text(f"day,a,b,c\n{units}\n{ROWS}", "utf-8")
    _, rows = as_estimate_reads(dopt.read(tmp_path / "t.csv", header=header))
    assert rows[:, 1:].tolist() == [[1.5, 2, 3], [2.5, 4, 5]] * 3
    assert dopt.fit(tmp_path / "t.csv").n_samples == 6


@pytest.mark.parametrize("first", ["2023-12-31,T,T,T", ",kg,7,m", "Oslo,M,,"])
def test_a_row_with_a_value_is_not_skipped(first, tmp_path):
    (tmp_path / "t.csv").write_text(f"day,a,b,c\n{first}\n{ROWS}")
    with pytest.raises(dopt.DataError, match="Line 2"):
        dopt.fit(tmp_path / "t.csv")


def test_a_unit_in_a_frame_is_warned_of():
    with pytest.warns(dopt.DoptWarning, match="'mass'.*starts with 'kg'"):
        as_estimate_reads({"mass": ["kg", *["1", "2", "3"] * 5]})
