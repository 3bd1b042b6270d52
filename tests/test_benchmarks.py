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
