import zipfile

import numpy as np
import pytest

import dopt


def test_arrays_with_the_same_rows_are_one_table(tmp_path):
    x = np.arange(12.0).reshape(6, 2)
    np.savez_compressed(tmp_path / "t.npz", X=x, y=x[:, 0] ** 2, splits=np.zeros((2, 3)))
    with pytest.warns(dopt.DoptWarning, match="not tables of 6 rows: 'splits'"):
        source = dopt.read(tmp_path / "t.npz")
    assert source.names == ("X0", "X1", "y")
    np.testing.assert_array_equal(next(source.batches([0, 1, 2])), np.column_stack([x, x[:, 0] ** 2]))


def test_another_zip_file_is_refused(tmp_path):
    with zipfile.ZipFile(tmp_path / "t.npz", "w") as archive:
        archive.writestr("notes.txt", "")
    with pytest.raises(dopt.DataError, match="zip archive of 'notes.txt'"):
        dopt.read(tmp_path / "t.npz")
