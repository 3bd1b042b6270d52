import numpy as np
import pandas as pd
import pytest

import dopt

pytestmark = pytest.mark.filterwarnings("ignore::dopt.DoptWarning")

MINUTES = np.random.default_rng(0).integers(30, 300, 400)
DAYS = pd.Timestamp("2024-01-01") + pd.to_timedelta(MINUTES, "D")


def table(column):
    return pd.DataFrame({"x": np.sin(np.arange(400)), "wait": column})


def spelled(pattern, values=MINUTES):
    return [pattern.format(value) for value in values]


CHANGES = {
    "a unit": (MINUTES, spelled("{} min"), "numbers in a, and amounts in 'min' in b"),
    "another unit": (spelled("{} min"), spelled("{} h"), "amounts in 'min' in a, and amounts in 'h' in b"),
    "codes": (MINUTES, spelled("W-{}"), "numbers in a, and text in b"),
    "words": (MINUTES % 3, spelled("level {}", MINUTES % 3), "numbers in a, and text in b"),
    "times": (DAYS, MINUTES, "dates or times in a, and numbers in b"),
    "unreadable times": (DAYS, spelled("day {}"), "dates or times in a, and text in b"),
    "lists": (MINUTES, [[value] for value in MINUTES], "numbers in a, and lists or records in b"),
}


@pytest.mark.parametrize("name", CHANGES)
def test_a_changed_type_leads_the_verdict_and_fails_any_gate(name, dopt_command):
    a, b, how = CHANGES[name]
    found = dopt.compare(table(a), table(b))
    assert found.schema_changes == [f"Column 'wait' changed its type: it holds {how}."]
    assert str(found).startswith("The schema changed. Column 'wait'")
    assert "No difference" not in str(found)
    table(a).to_json("a.json", orient="records", date_format="iso")
    table(b).to_json("b.json", orient="records", date_format="iso")
    for flags in (["--fail-below", 0.01], ["--fail-above", 0.9], ["--fail-on-schema"]):
        assert dopt_command("compare", "a.json", "b.json", *flags).status == 3
    assert dopt_command("compare", "a.json", "b.json").status == 0


@pytest.mark.parametrize(
    ("a", "b"),
    [
        (MINUTES, MINUTES + 0.0),
        (MINUTES, spelled("{}")),
        (MINUTES % 3, pd.Categorical(MINUTES % 3)),
        (DAYS, DAYS.strftime("%Y-%m-%d")),
        (spelled("${}"), spelled("${}", MINUTES % 5)),
        (spelled("{:05}", MINUTES % 9), 10_000 + MINUTES % 9),
        (MINUTES, [None] * 400),
    ],
)
def test_another_way_to_store_a_column_is_no_change(a, b):
    found = dopt.compare(table(a), table(b), permutations=0)
    assert (found.schema_changes, found.columns) == ([], ("x", "wait"))


def test_a_lost_or_added_column_fails_only_the_gate_of_the_schema(dopt_command):
    table(MINUTES).to_csv("a.csv")
    table(MINUTES).rename(columns={"wait": "delay"}).to_csv("b.csv", index=False)
    outcome = dopt_command("compare", "a.csv", "b.csv", "--fail-below", 0.01)
    assert outcome.status == 0
    lead = "The schema changed. Column 'wait' was lost: b lacks it. Column 'delay' was added: only b has it."
    assert outcome.out.startswith(f"{lead} The rest is alike")
    assert dopt_command("compare", "a.csv", "b.csv", "--fail-on-schema").status == 3
    assert dopt_command("compare", "a.csv", "a.csv", "--fail-on-schema").status == 0


def test_identifiers_that_became_empty_are_a_change():
    found = dopt.compare(table(spelled("user{}@example.org", range(400))), table([None] * 400))
    assert found.schema_changes == ["Column 'wait' changed its type: it is empty in b."]


def test_a_respelled_label_fails_the_gate_of_the_schema(dopt_command):
    for name, labels in ("a.csv", ["ES", "FR"]), ("b.csv", ["es", "FR"]):
        table(np.array(labels)[MINUTES % 2]).to_csv(name, index=False)
    assert dopt_command("compare", "a.csv", "b.csv", "--fail-below", 0.01).status == 0
    outcome = dopt_command("compare", "a.csv", "b.csv", "--fail-on-schema")
    assert (outcome.status, "'wait' changed its spelling, as between 'ES' and 'es'" in outcome.out) == (3, True)
