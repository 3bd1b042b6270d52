"""Imports point one way, as docs/architecture.md says."""

import ast
import re

import pytest
from helpers import ROOT

PAGE = (ROOT / "docs/architecture.md").read_text("utf-8")
ROWS = [re.findall(r"`(\w+)", cell) for cell in re.findall(r"^\| (`.*?) \|", PAGE, re.MULTILINE)]
RANKS = {name: rank for rank, names in enumerate(ROWS) for name in names}
PARTS = sorted(path for path in (ROOT / "dopt").iterdir() if not path.name.startswith(("_", "py.")))
NEVER = {
    "tree": {"dask", "distributed", "zarr"},
    "fee": {"dask", "distributed", "zarr"},
    "space": {"dask", "distributed", "zarr"},
    "flows": {"dask", "distributed", "zarr"},
    "data": {"distributed"},
    "density": {"distributed"},
}


def imports(file):
    for node in ast.walk(ast.parse(file.read_bytes())):
        if isinstance(node, ast.Import | ast.ImportFrom):
            prefix = node.module.split(".") if isinstance(node, ast.ImportFrom) else []
            yield from ([*prefix, *alias.name.split(".")] for alias in node.names)


@pytest.mark.parametrize("part", PARTS, ids=lambda part: part.stem)
def test_a_part_imports_only_from_above(part):
    rank = RANKS[part.stem]
    for file in part.rglob("*.py") if part.is_dir() else [part]:
        for top, *inside in imports(file):
            assert top not in NEVER.get(part.stem, ()), file
            if top == "dopt" and inside != ["__version__"]:
                assert RANKS[inside[0] if inside else "api"] <= rank, (file, inside)
