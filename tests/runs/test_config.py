import json
from pathlib import Path

import pytest
from helpers import CUBE, ROOT, assert_same

import dopt
from dopt.experiments.config import load_config
from dopt.runs.document import parse

CONFIG = """\
data: {example: ridge, n: 2e3, seed: 4}
fit:
  transform: linear
  bounds: [0, 1]
  resolution: null
output: results
"""


def test_a_run_leaves_the_model_and_its_record(dopt_command):
    Path("study").mkdir()
    Path("study/config.yaml").write_text(CONFIG)
    assert dopt_command("run", "study/config.yaml", "--set", "fit.lookahead=2").status == 0
    expected = dopt.fit(dopt.examples.get("ridge").sample(2000, 4), lookahead=2, **CUBE)
    assert_same(dopt.load("study/results/model.zarr"), expected)
    record = json.loads(Path("study/results/run.json").read_text())
    assert record["config"]["fit"]["lookahead"] == 2
    assert {"scan", "subtree"} <= set(record["phases"])
    Path("study/results/notes.txt").write_text("mine")
    assert dopt_command("run", "study/config.yaml").status == 2
    assert dopt_command("run", "study/config.yaml", "--force").status == 0
    assert Path("study/results/notes.txt").read_text() == "mine"


def test_paths_start_at_the_config(dopt_command):
    Path("study").mkdir()
    Path("study/rows.csv").write_text("no,y\n1,2\n2.5,1\n4,7\n")
    Path("study/config.yaml").write_text("data: {path: rows.csv, columns: [no]}")
    assert dopt_command("run", "study/config.yaml", "-o", "out").status == 0
    assert dopt.load("out/model.zarr").columns == ["no"]


BOMB = "a0: &a0 [1, 1]\n" + "".join(f"a{k}: &a{k} [{', '.join([f'*a{k - 1}'] * 9)}]\n" for k in range(1, 12))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (
            CONFIG.replace("resolution", "resolutoin"),
            "line 5: There is no option 'resolutoin'. Did you mean 'resolution'",
        ),
        (CONFIG.replace("linear", "[3]"), "line 3: transform must be"),
        (CONFIG.replace("resolution", "bounds"), "line 5: the key 'bounds' is given twice"),
        (CONFIG.replace("fit:", "fits:"), "line 2: There is no section 'fits'"),
        (CONFIG.replace("ridge", "rigde"), "line 1: There is no example 'rigde'"),
        (CONFIG.replace("n: 2e3, ", ""), "line 1: data needs"),
        (CONFIG.replace("  bounds", "\tbounds"), "line 4: this is not valid YAML"),
        (CONFIG.replace("output: results", ""), "output must name"),
        (CONFIG.replace("results", "!!python/object/apply:os.getcwd []"), "line 6: tags"),
        ("", "a config is a set of sections"),
        (BOMB, "at most 100,000 values"),
        ("a: &a [*a]", "32 levels"),
        ("[" * 5000, "32 levels"),
        ("#" * 300_000, "larger than"),
    ],
    ids=lambda value: value[:30],
)
def test_a_bad_config_is_named_with_its_line(dopt_command, text, message):
    Path("config.yaml").write_text(text)
    done = dopt_command("run", "config.yaml")
    assert done.status == 2
    assert message in done.err
    assert not Path("results").exists()


def test_scalars_are_read_as_people_mean_them():
    values = parse("[1e5, 100_000, 010, -.inf, no, 0:1, 2020-01-01, '3', ~, True]", "text").values
    assert values == [1e5, 100_000, 10, float("-inf"), "no", "0:1", "2020-01-01", "3", None, True]
    assert parse("a:\n\xa0 b:\xa01".encode("utf-16"), "text").values == {"a": {"b": 1}}
    assert parse("a: &a {x: 1, y: 2}\nb: {<<: *a, y: 3}", "text").values["b"] == {"x": 1, "y": 3}


@pytest.mark.parametrize("path", sorted((ROOT / "configs").glob("*.yaml")), ids=lambda path: path.name)
def test_the_shipped_configs_are_valid(path):
    assert load_config(path).output.resolve().parent == ROOT / "runs"
