import re

import pytest
from helpers import ROOT
from option_tables import PAGES, tabulated

import dopt

ALL = [ROOT / "README.md", *PAGES]


@pytest.mark.parametrize("page", ALL, ids=lambda page: page.name)
def test_a_page_is_current_its_links_lead_somewhere_and_its_python_runs(page, tmp_path, monkeypatch):
    text = page.read_text("utf-8")
    assert text == tabulated(text), "run scripts/tabulate"
    for link in re.findall(r"\]\(([^)#:]+)[)#]", text):
        assert (page.parent / link).exists()
    monkeypatch.chdir(tmp_path)
    exec("\n".join(re.findall(r"```python\n(.*?)```", text, re.DOTALL)), {})


def test_the_api_page_lists_the_public_names():
    assert set(re.findall(r"`dopt\.(\w+)", (ROOT / "docs/api.md").read_text("utf-8"))) == {*dopt.__all__, "sklearn"}
