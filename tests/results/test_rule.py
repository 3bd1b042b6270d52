import json

import dask.array as da
import numpy as np
import pandas as pd
import pytest
from helpers import invoices

import dopt

RULES = ["total = net + postage + tax", "tax = 0.2 * net"]


@pytest.fixture(scope="module")
def of_invoices():
    table = invoices(400).drop(columns="shop")
    table.loc[:3, "total"] += 10
    return dopt.estimate(table, effort="quick")


def test_a_rule_has_its_columns_and_its_share(of_invoices):
    rule = of_invoices.rules[0]
    assert isinstance(rule, dopt.Rule)
    assert (str(rule), rule.columns, rule.share) == (RULES[0], ["net", "postage", "tax", "total"], 0.99)
    assert "99.0%" in repr(rule)


def test_a_rule_is_asked_of_any_kind_of_table(of_invoices):
    rule = of_invoices.rules[1]
    rows = np.array([[10, 0, 2, 12], [10, 0, 3, 13], [np.nan, 0, 3, 13]])
    frame = pd.DataFrame(rows, columns=of_invoices.columns)
    for table in rows, rows.tolist(), frame, frame[["tax", "net"]], da.from_array(rows):
        assert np.asarray(rule.holds(table)).tolist() == [True, False, True]


def test_rules_are_kept_by_a_saved_model_and_by_a_view_that_has_their_columns(of_invoices, tmp_path):
    of_invoices.save(tmp_path / "model")
    assert list(map(repr, dopt.load(tmp_path / "model").rules)) == list(map(repr, of_invoices.rules))
    assert list(map(str, of_invoices.marginal(["tax", "net"]).rules)) == RULES[1:]
    assert dopt.fit(invoices(100)[["net", "tax"]]).rules == []


def test_a_notebook_lists_the_rules_as_text():
    page = dopt.estimate(invoices(300).rename(columns={"tax": "<b>tax"}), effort="quick")._repr_html_()
    assert "`&lt;b&gt;tax` = 0.2 * net" in page
    assert "<b>tax" not in page


def test_the_command_line_takes_and_shows_rules(dopt_command):
    invoices(300).to_csv("t.csv", index=False)
    dopt_command("estimate", "t.csv", "-o", "a", "--effort", "quick", "--rule", "net > 0", "--rule", "postage < 10")
    assert "100%  tax = 0.2 * net\n" in dopt_command("show", "a").out
    shown = json.loads(dopt_command("show", "a", "--json").out)
    assert [own["rule"] for own in shown["rules"]] == ["net > 0", "postage < 10", *RULES]
    dopt_command("estimate", "t.csv", "-o", "b", "--effort", "quick", "--no-rules")
    assert dopt.load("b").rules == []
    assert "not both" in dopt_command("estimate", "t.csv", "-o", "c", "--no-rules", "--rule", "net > 0").err


def test_a_config_takes_rules(dopt_command, tmp_path):
    invoices(300).to_csv("t.csv", index=False)
    (tmp_path / "run.yaml").write_text(
        "data: {path: t.csv}\noutput: run\nestimate:\n  effort: quick\n  rules: [net > 0]\n"
    )
    assert dopt_command("run", "run.yaml").status == 0
    assert str(dopt.load("run/model.zarr").rules[0]) == "net > 0"
