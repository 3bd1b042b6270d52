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


def test_the_probability_of_an_unseen_label_is_warned_of(density):
    with pytest.warns(dopt.DoptWarning, match="'town' was never 'Bostn'.*Did you mean 'Boston'"):
        assert density.probability({"town": ["New York", "Bostn"]}) == pytest.approx(0.5, abs=0.02)


@pytest.mark.parametrize("word", ["NA", "None"])
def test_a_word_that_may_be_a_label_is_not_replaced_in_silence(word, density, dopt_command, tmp_path):
    table = pd.DataFrame({"town": [word, "Boston"], "x": 0.0})
    with pytest.warns(dopt.DoptWarning, match=f"'town' has '{word}', which is taken as missing and replaced"):
        density.impute(table)
    density.save("model")
    table.to_csv("t.csv", index=False)
    assert f"'town' has '{word}'" in dopt_command("impute", "model", "t.csv").err
    assert density.impute(dopt.read("t.csv", missing_values=[word]))["town"][0] in density.levels["town"]


@pytest.mark.parametrize("order", [1, -1])
def test_a_comparison_of_lookalikes_has_one_verdict_in_either_order(order):
    def compare(*labels, **options):
        return dopt.compare(*[{"c": np.resize(own, 120)} for own in labels[::order]], **options).p_value

    with pytest.warns(dopt.DoptWarning, match="They are separate levels"):
        assert compare(["Yes", "No"], ["Yes", "No", "yes", "no"]) < 0.01
    with pytest.warns(dopt.DoptWarning, match="column 'c' differently, such as 'MW', 'mW'. They are taken as one"):
        assert compare(["mW", "kW"], ["MW", "kW"]) > 0.5
    assert compare(["mW", "kW"], ["MW", "kW"], types={"c": ["mW", "kW", "MW"]}) < 0.01
