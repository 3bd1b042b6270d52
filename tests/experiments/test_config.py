import json

import jsonschema
import pytest
from helpers import ROOT

from dopt.runs.document import read


@pytest.mark.slow
def test_the_schema_takes_the_shipped_configs_and_no_mistake(dopt_command):
    schema = json.loads(dopt_command("schema").out)
    for path in (ROOT / "configs").rglob("*.yaml"):
        jsonschema.validate(read(path).values, schema)
    for wrong in ({"fit": {"lookahed": 2}}, {"estimators": {"a": {"rho": 2}}}, {"metrics": ["speed"]}, {"fits": {}}):
        with pytest.raises(jsonschema.ValidationError):
            jsonschema.validate(wrong, schema)
