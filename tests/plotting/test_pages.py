import json
from pathlib import Path

import pytest
from helpers import until


@pytest.mark.parametrize("flags", [[], ["--workers", "1"]])
def test_the_performance_page_opens_offline(browser, dopt_command, flags):
    Path("c.yaml").write_text("data: {example: semibeta, n: 300_000}\noutput: out")
    assert dopt_command("run", "c.yaml", *flags).status == 0
    browser.get(Path("out/performance.html").absolute().as_uri())
    if flags:
        until(lambda: browser.execute_script("return window.Bokeh && Object.keys(Bokeh.index).length"))
        assert "subtree" in browser.execute_script("return JSON.stringify(Bokeh.documents[0].to_json())")
    else:
        assert "subtree" in browser.find_element("tag name", "table").text
    assert json.loads(Path("out/run.json").read_text())["phases"]["subtree"]["driver_bytes"] > 1e7
    assert dopt_command("run", "c.yaml", "--force", *flags).status == 0
