import json

import jsonschema
import pytest
from helpers import ROOT

from dopt.experiments.config import load_config
from dopt.runs.document import read


@pytest.mark.slow
def test_the_schema_takes_the_shipped_configs_and_no_mistake(dopt_command):
    schema = json.loads(dopt_command("schema").out)
    for path in (ROOT / "configs").rglob("*.yaml"):
        jsonschema.validate(read(path).values, schema)
    for wrong in ({"fit": {"lookahed": 2}}, {"estimators": {"a": {"rho": 2}}}, {"metrics": ["speed"]}, {"fits": {}}):
        with pytest.raises(jsonschema.ValidationError):
            jsonschema.validate(wrong, schema)


def test_a_swept_secret_is_in_no_label(tmp_path):
    paths = "['ftp://ada:hunter22@host/a.csv', 'ftp://ada:hunter23@host/a.csv']"
    config = f"data: {{path: a.csv}}\nestimators: {{steps: {{}}}}\nsweep: {{data.path: {paths}}}\noutput: out"
    (tmp_path / "c.yaml").write_text(config)
    points = load_config(tmp_path / "c.yaml").work.study.points
    assert points == [(("data.path", f"ftp://ada:***@host/a.csv ({k})"),) for k in (1, 2)]
