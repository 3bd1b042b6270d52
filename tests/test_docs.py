import re
import shlex
import shutil
from pathlib import Path

import numpy as np
import pytest
from helpers import ROOT
from option_tables import PAGES, tabulated

import dopt

ALL = [ROOT / "README.md", *PAGES]
# tests/cluster/test_queues.py runs their like.
NEED_A_QUEUE = "submit", "status", "logs", "cancel"


def name(page):
    return page.relative_to(ROOT).as_posix()


def anchors(page):
    headings = re.findall(r"^#+ (.*)", page.read_text("utf-8"), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("page", ALL, ids=name)
def test_a_page_is_current_and_its_links_lead_somewhere(page):
    text = page.read_text("utf-8")
    assert text == tabulated(text), "run scripts/tabulate"
    for link, anchor in re.findall(r"\]\(([^)#:]*)(?:#([^)]*))?\)", text):
        assert (target := page.parent / link if link else page).exists()
        assert not anchor or anchor in anchors(target)


def examples(page):
    return re.findall(r"```(python|sh|yaml|yml)\n(.*?)```", page.read_text("utf-8"), re.DOTALL)


@pytest.mark.slow
@pytest.mark.parametrize("page", list(filter(examples, ALL)), ids=name)
def test_a_pages_examples_run(page, dopt_command):
    shutil.copytree(ROOT / "configs", "configs")
    rows = dopt.examples.get("ridge").sample(2000, seed=1)
    np.savetxt("events.csv", rows, delimiter=",", header="longitude,latitude", comments="")
    names = {}
    for language, text in examples(page):
        if language == "python":
            exec(text, names)
            continue
        if language == "yaml":
            Path("config.yaml").write_text(text, "utf-8")
            text = "dopt run config.yaml" + " --set replicates=1 --set points=1000" * ("replicates" in text)
        if language == "yml":  # for a queue
            Path("config.yaml").write_text(text, "utf-8")
            text = "dopt submit config.yaml --dry-run"
        for command in (shlex.split(line, comments=True) for line in text.splitlines()):
            if command[0] == "dopt" and (command[1] not in NEED_A_QUEUE or "--dry-run" in command):
                assert (outcome := dopt_command(*command[1:])).status == 0, outcome.err


def test_the_api_page_lists_the_public_names():
    page = (ROOT / "docs/reference/api.md").read_text("utf-8")
    assert set(re.findall(r"`dopt\.(\w+)", page)) == {*dopt.__all__, "sklearn"}


def test_the_index_leads_to_every_page():
    index = ROOT / "docs/README.md"
    linked = {index.parent / link for link in re.findall(r"\]\(([\w/-]+\.md)\)", index.read_text("utf-8"))}
    assert linked | {index} == set(PAGES)


@pytest.mark.parametrize("page", PAGES, ids=name)
def test_the_code_that_a_page_names_is_there(page):
    paths = re.findall(r"`((?:dopt|scripts|configs)/[\w/.-]+)`", page.read_text("utf-8"))
    assert [path for path in paths if not (ROOT / path).exists()] == []
