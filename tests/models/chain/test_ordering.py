import numpy as np
import pandas as pd
import pytest

import dopt


@pytest.mark.slow
def test_a_label_keeps_its_dependence_on_a_column_that_a_rule_gives():
    rng = np.random.default_rng(0)
    at = pd.to_datetime(rng.integers(1.6e9, 1.7e9, 3000), unit="s")
    shift = np.where(rng.random(3000) < np.where(at.hour < 8, 0.9, 0.1), "night", "day")
    drawn = dopt.estimate(pd.DataFrame({"at": at, "hour": at.hour, "shift": shift}), effort="quick").synthesize(
        3000, seed=1
    )
    assert np.mean(drawn["shift"][drawn.hour < 8] == "night") == pytest.approx(0.9, abs=0.04)


@pytest.mark.slow
def test_a_group_of_many_labels_keeps_its_dependence_on_other_columns():
    rng = np.random.default_rng(0)
    plane = rng.integers(0, 600, 3000)
    place = np.where(rng.random(3000) < 0.8, plane % 3, rng.integers(0, 12, 3000))
    table = {name: [f"n{k}" for k in own] for name, own in dict(plane=plane, owner=plane % 3, place=place).items()}
    density = dopt.estimate(table, effort="quick")
    drawn = density.synthesize(3000, seed=1)
    assert "plane -> owner" in map(str, density.rules)
    assert np.mean(drawn.owner == drawn.place) == pytest.approx(np.mean(plane % 3 == place), abs=0.04)
