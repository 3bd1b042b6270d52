import subprocess
import sys

import numpy as np
import pytest
from helpers import ROOT


def test_a_process_is_measured_apart_from_the_benchmark_that_starts_it(monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "scripts" / "benchmarks")
    from measure import process

    held = np.ones(50_000_000)
    _, megabytes, printed = process([sys.executable, "-c", "print(len(b'x' * 100_000_000))"])
    assert printed == "100000000\n"
    assert 90 < megabytes < held.nbytes / 2e6
    with pytest.raises(subprocess.CalledProcessError):
        process([sys.executable, "-c", "raise SystemExit(3)"])


def test_the_readmes_figures_are_those_of_the_benchmarks(monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "scripts" / "benchmarks")
    import headlines

    assert headlines.table() in (ROOT / "README.md").read_text("utf-8"), "run scripts/benchmark headlines --docs"


def test_a_headline_meets_the_best_peer_of_each_case_and_counts_its_losses(monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "scripts" / "benchmarks")
    import headlines

    cases = [
        {"Table": "a", "dopt": "**−1.0**<br>7 s", "P": "−2.0", "Q": "-3"},
        {"Table": "b", "dopt": "1,000 (5 / 6)", "P": "0", "Q": "1,004"},
        {"Table": "Mean", "dopt": "9", "P": "0", "Q": "0"},
    ]
    assert headlines.contest(cases, "dopt", ["P", "Q"], max) == (499.5, 501, 1, 2)
    assert headlines.contest(cases, "dopt", ["P", "Q"], min) == (499.5, -1.5, 0, 2)
