import datetime as dt

import h5py
import netCDF4
import numpy as np
import pytest
import xarray
from arrivals import cells, sales

import dopt


@pytest.mark.parametrize("kind", ["NETCDF4", "NETCDF3_CLASSIC"])
def test_scale_offset_fill_and_time_units(kind, tmp_path):
    with netCDF4.Dataset(tmp_path / "a", "w", format=kind) as file:
        file.createDimension("obs", None)
        file.createVariable("crs", "i4")
        heat = file.createVariable("heat", "i2", ["obs"], fill_value=-999)
        heat.setncatts({"scale_factor": 0.25, "add_offset": 270.0})
        heat[:] = np.ma.masked_invalid([271.5, np.nan, 280]).filled(270 - 999 / 4)
        for name, dtype, values in (("time", "f8", [0.5, 1, 2]), ("day", "i4", [1, 2])):
            times = file.createVariable(name, dtype, ["obs"])
            times.units = "days since 2024-01-01 00:00:00"
            times[: len(values)] = values
        file.createVariable("rain", "f4", ["obs"])[:1] = 2
    found = cells(tmp_path / "a")
    days = [dt.datetime(2024, 1, 2), dt.datetime(2024, 1, 3)]
    assert found == {
        "heat": [271.5, None, 280],
        "time": [dt.datetime(2024, 1, 1, 12), *days],
        "day": [*days, None],
        "rain": [2, None, None],
    }


def test_a_frame_that_xarray_saved(tmp_path):
    frame = sales(9).assign(ok=np.arange(9) > 4)
    frame.loc[3, "at"] = None
    xarray.Dataset.from_dataframe(frame.astype({"shop": object})).to_netcdf(tmp_path / "a")
    found = cells(tmp_path / "a")
    assert found["ok"] == list(frame["ok"]) and type(found["ok"][0]) is bool
    assert found["at"] == [None if k == 3 else at for k, at in enumerate(frame["at"])]
    source = dopt.read(tmp_path / "a")
    assert [source.names[j] for j in source.numeric()] == ["items", "price"]


def test_tables_are_listed_and_one_is_chosen(tmp_path):
    path = tmp_path / "a"
    with h5py.File(path, "w", userblock_size=512) as file:
        file["grid"] = np.zeros((2, 2, 2))
    with pytest.raises(dopt.DataError, match=r"no table .*grid \(2, 2, 2\)"):
        dopt.read(path)
    with h5py.File(path, "a") as file:
        file["raw/matrix"] = np.array([[2, 4], [-1, 8]], ">i2")
        file["raw/matrix"].attrs.update({"columns": ["u", "v"], "scale_factor": 0.5, "_FillValue": -1})
        file["events/energy"] = [1.5, 2.5, 3.5]
        file["events"].create_dataset("kind", data=[4, 0, 4], dtype=h5py.enum_dtype({"muon": 4, "pion": 0}))
        file["nested"] = np.array([((1, 2), True)], [("p", [("x", "f4"), ("y", "f4")]), ("ok", "?")])
        file["elsewhere"] = h5py.ExternalLink("other.h5", "/")
        file["events/loop"] = file["events"]
    with pytest.raises(dopt.DataError, match="several groups .*'nested', 'raw/matrix', 'events'. Choose one"):
        dopt.read(path)
    for group in ("raw", "/raw/matrix"):
        assert cells(path, group=group) == {"u": [1, None], "v": [2, 4]}
    for group in ("events", "events/kind"):
        assert cells(path, group=group) == {"energy": [1.5, 2.5, 3.5], "kind": ["muon", "pion", "muon"]}
    assert cells(path, group="nested") == {"p.x": [1], "p.y": [2], "ok": [True]}
    with pytest.raises(dopt.DataError, match="no group 'event'"):
        dopt.read(path, group="event")


def test_variables_of_one_length_on_different_dimensions_stay_apart(tmp_path):
    xarray.Dataset({"a": ("ship", [1, 2]), "b": ("buoy", [3, 4])}).to_netcdf(tmp_path / "a")
    with pytest.raises(dopt.DataError, match="'ship', 'buoy'"):
        dopt.read(tmp_path / "a")
    assert cells(tmp_path / "a", group="buoy") == {"b": [3, 4]}
