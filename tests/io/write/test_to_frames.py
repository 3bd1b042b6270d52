import numpy as np
import pandas as pd
import pytest

import dopt
from dopt.io.types import ColumnType
from dopt.io.write.to_frames import arrow_table

RNG = np.random.default_rng(5)


@pytest.mark.parametrize("storage", ["int8", "uint8", "int32", "int64", "uint64"])
def test_integers_stop_at_the_ends_of_their_type(storage):
    limits = np.iinfo(storage)
    for origin in (0, int(float(limits.max)), limits.min, int(float(limits.max // 4 * 3))):
        steps = [-(2**70), -(2**63), -(2**62) - 1024, -5, 0, 5, 2**62 + 1024, 2**63, 2**70]
        table = arrow_table(["n"], [ColumnType("integer", storage)], [origin], [np.array(steps, float)])
        assert table["n"].to_pylist() == [min(max(origin + step, limits.min), limits.max) for step in steps]


@pytest.mark.parametrize(
    ("dtype", "low", "high"),
    [
        ("int8", -128, 127),
        ("uint8", 250, 255),
        ("int64", 2**63 - 20, 2**63 - 1),
        ("int64", -(2**63), -(2**63) + 20),
        ("int64", -(2**63), 2**63 - 1),
        ("uint64", 0, 2**64 - 1),
        ("uint64", 2**64 - 20, 2**64 - 1),
    ],
)
@pytest.mark.parametrize("as_file", [False, True])
def test_integers_at_the_end_of_their_range_come_back(dtype, low, high, as_file, tmp_path):
    table = pd.DataFrame({"n": RNG.integers(low, high, 400, dtype, endpoint=True), "c": ["a", "b"] * 200})
    table.to_csv(tmp_path / "t.csv", index=False)
    drawn = dopt.estimate(tmp_path / "t.csv" if as_file else table, effort="quick").synthesize(4000, seed=0)["n"]
    assert drawn.dtype == ("int64" if as_file and dtype != "uint64" else dtype)
    shares = [(value - low) / (high - low) for value in drawn.tolist()]
    assert -0.1 < min(shares) < 0.05
    assert 0.95 < max(shares) < 1.1
    assert np.mean(shares) == pytest.approx(0.5, abs=0.06)


@pytest.mark.parametrize("mark", [2**63 - 1, -(2**63)])
@pytest.mark.parametrize("count", [3, 20])
def test_an_end_of_int64_comes_back_beside_small_integers(mark, count):
    values = [*range(1, count + 1), mark]
    table = pd.DataFrame({"n": values * 50, "x": RNG.normal(size=50 * len(values))})
    density = dopt.estimate(table, effort="quick")
    drawn = density.synthesize(2000, seed=0)["n"]
    assert set(drawn.tolist()) >= set(values)
    assert (drawn.between(-count, 2 * count) | (drawn == mark)).all()
    assert (drawn == mark).mean() == pytest.approx(1 - density.probability({"n": -count}, {"n": 2 * count}), rel=0.25)


def test_a_later_file_may_have_wider_integers(tmp_path):
    pd.DataFrame({"n": np.int8([1, 2] * 50)}).to_parquet(tmp_path / "a.parquet")
    pd.DataFrame({"n": np.int32([1000, 1001] * 50)}).to_parquet(tmp_path / "b.parquet")
    drawn = dopt.estimate([tmp_path / "a.parquet", tmp_path / "b.parquet"], effort="quick").synthesize(500, seed=0)
    assert (drawn["n"] >= 1000).mean() == pytest.approx(0.5, abs=0.1)


@pytest.mark.parametrize(
    "values", [[-(2**63), 0, 2**63 - 1], [-4e15, 3.0, 2.3e15], [0.0, 1.0, 1e300], [0.5, 1.5, 2.5, 1e20]]
)
def test_each_of_a_few_values_far_apart_keeps_its_probability(values):
    density = dopt.estimate({"n": np.resize(values, 200), "x": np.linspace(0, 1, 200)}, effort="quick")
    drawn = density.synthesize(2000, seed=0)["n"].tolist()
    for value in values:
        assert drawn.count(value) / 2000 == pytest.approx(1 / len(values), abs=0.05)
        assert density.probability({"n": value}, {"n": value}) == pytest.approx(1 / len(values), abs=0.05)
