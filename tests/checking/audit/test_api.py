import io

import numpy as np
import pandas as pd
import pytest
from helpers import invoices

import dopt

HEADINGS = ["row", "order", "score", "column", "value", "expected", "rule"]


def sales(n=3000, seed=0):
    rng = np.random.default_rng(seed + 1)
    table = invoices(n, seed)
    return table.assign(
        order=[f"=A{k}" for k in range(n)],
        weight=rng.normal(70, 10, n).round(1),
        city=np.where(table.shop == "north", rng.choice(["Leeds", "York"], n), rng.choice(["Bath", "Dover"], n)),
    )


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:Left out")
def test_each_kind_of_error_is_listed_with_its_cell():
    clean = sales()
    table = clean.copy()
    table.loc[5, "total"] *= 10
    table.loc[6, "weight"] *= 1000
    table.loc[7, "city"] = "Bath" if table.shop[7] == "north" else "York"
    table.loc[100:129, "weight"] = -999
    with pytest.warns(dopt.DoptWarning, match="'weight', -999 is likely a code for a missing value. 1.00%"):
        found = dopt.audit(table, top=45, key="order", effort="quick")
    assert list(found) == HEADINGS
    assert found.score.is_monotonic_decreasing
    assert found.order.tolist() == table.order[found.row].tolist()
    found = found.set_index("row")
    assert found.loc[5, "column":].tolist() == ["total", table.total[5], clean.total[5], "total = net + postage + tax"]
    assert (found.column[6], found.expected[6]) == ("weight", pytest.approx(70, abs=3))
    assert found.column[7] in ("city", "shop")
    assert set(found.rule[range(100, 130)]) == {"-999 is likely a code for a missing value"}
    assert found.score[[5, 6, 7, 100]].min() > 3


@pytest.mark.slow
def test_one_clean_row_in_a_hundred_scores_above_two():
    scores = dopt.audit(sales().drop(columns="order"), top=3000, effort="quick").score
    assert 0.005 <= np.mean(scores > 2) <= 0.015
    assert np.mean(scores > 1) == pytest.approx(0.1, abs=0.005)


def test_a_cluster_gives_the_same_list(client):
    table = invoices(400)
    pd.testing.assert_frame_equal(dopt.audit(table, client=client, effort="quick"), dopt.audit(table, effort="quick"))


@pytest.mark.parametrize(
    ("rows", "options", "cause"),
    [(10, {}, "20 rows"), (99, {"top": 0}, "top"), (99, {"key": "nett"}, "'net'"), (99, {"target": "net"}, "target")],
)
def test_what_cannot_be_audited_is_refused(rows, options, cause):
    with pytest.raises(dopt.DoptError, match=cause):
        dopt.audit(invoices(rows), **options)


@pytest.mark.slow
def test_the_command_and_a_config_write_the_list(dopt_command, tmp_path):
    table = sales(500)
    table.loc[9, "weight"] = 7000
    table.to_csv("t.csv", index=False)
    listed = dopt_command("audit", "t.csv", "--key", "order", "--top", "3", "--effort", "quick").out
    first = pd.read_csv(io.StringIO(listed)).iloc[0]
    assert (first.row, first.order, first.column, float(first.value)) == (9, "'=A9", "weight", 7000)
    config = "data: {path: t.csv}\naudit: {top: 3, key: order}\nestimate: {effort: quick}\noutput: out\n"
    (tmp_path / "a.yaml").write_text(config)
    assert dopt_command("run", "a.yaml").status == 0
    assert (tmp_path / "out/audit.csv").read_text() == listed
    assert "7000" in (tmp_path / "out/report.html").read_text()
    assert "also the input" in dopt_command("audit", "t.csv", "-o", "t.csv", "--force").err
