import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from helpers import as_estimate_reads

import dopt

X = np.random.default_rng(5).normal(size=120)
LOOKALIKES = ["NEW YORK", "New\xa0York", "New  York", "New\u3000York", "Ｎｅｗ Ｙｏｒｋ", "New York\u200b"]


@pytest.fixture(scope="module")
def density():
    return dopt.estimate({"town": ["New York", "Boston"] * 60, "x": X}, effort="quick")


@pytest.mark.parametrize("label", LOOKALIKES)
def test_a_query_finds_a_level_in_another_spelling(label, density):
    assert density.logpdf({"town": label, "x": 0}) == density.logpdf({"town": "New York", "x": 0})
    assert density.probability({"town": label}) == pytest.approx(0.5, abs=0.02)


@pytest.mark.parametrize("label", LOOKALIKES)
def test_a_fit_warns_of_levels_that_look_alike(label):
    with pytest.warns(dopt.DoptWarning, match="'town' has labels that differ only"):
        density = dopt.estimate({"town": ["New York", label] * 60, "x": X}, effort="quick")
    assert set(density.levels["town"]) == {"New York", label}


def test_listed_levels_may_look_alike():
    table = {"unit": ["mW", "mW", "mW", "MW"] * 30, "x": X}
    density = dopt.estimate(table, types={"unit": ["mW", "MW"]}, effort="quick")
    assert density.marginal("unit").pdf(["mW", "MW", "mw"]) == pytest.approx([0.75, 0.25, 0], abs=0.02)


def test_a_query_of_mostly_unseen_labels_is_warned_of(density):
    density.logpdf({"town": ["NY", "Boston", "Boston"] * 40, "x": X})
    for ask in (density.logpdf, density.outlier_score, lambda rows: density.predict("x", rows).mean()):
        with pytest.warns(dopt.DoptWarning, match="Most labels of column 'town', such as 'NY'"):
            ask({"town": ["NY", "BOS", "Boston"] * 40, "x": X})


def test_chunks_whose_dictionaries_outgrow_their_indices():
    towns = [[f"{half}{k}" for k in range(100)] * 3 for half in "ab"]
    table = pa.concat_tables(pa.table(pd.DataFrame({"town": pd.Categorical(own)})) for own in towns)
    (own,), rows = as_estimate_reads(table)
    assert [own.levels[int(code)] for code in rows[:, 0]] == towns[0] + towns[1]


def test_chunks_whose_dictionaries_hold_nulls():
    chunks = [pa.array([label, None] * 3).dictionary_encode("encode") for label in "ab"]
    (own,), rows = as_estimate_reads(pa.table({"c": pa.chunked_array(chunks)}))
    assert [own.levels[int(code)] for code in rows[::2, 0]] == list("aaabbb")
    assert np.isnan(rows[1::2]).all()
