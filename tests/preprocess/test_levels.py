import numpy as np
import pandas as pd
import pytest
import zarr

import dopt


@pytest.mark.parametrize("kind", ["str", "category", "ordered"])
def test_a_label_with_too_few_rows_is_nowhere_in_the_model(kind, tmp_path):
    labels = ["many"] * 60 + ["some"] * 5 + ["secret"] * 4 + ["hidden"]
    table = pd.DataFrame({"who": labels, "x": np.random.default_rng(0).normal(size=70)})
    table["who"] = table.who if kind == "str" else pd.Categorical(labels, [*set(labels), "unused"], kind == "ordered")
    dopt.estimate(table, min_count=5, effort="quick").save(tmp_path / "model")
    density = dopt.load(tmp_path / "model")
    assert sorted(density.levels["who"]) == ["(rare)", "many", "some"]
    stored = str(dict(zarr.open_group(tmp_path / "model").attrs))
    assert "many" in stored
    assert not any(label in stored for label in ("secret", "hidden", "unused"))
    assert density.marginal("who").pdf(["secret", "(rare)"]) == pytest.approx([5 / 70] * 2, abs=0.01)
    assert set(density.synthesize(500, seed=1).who) == {"(rare)", "many", "some"}
    assert density.impute(table[65:].assign(x=np.nan)).who.tolist() == labels[65:]
