"""Benchmarks. Each prints a Markdown table whose figures come from one run."""

import argparse
import importlib
from pathlib import Path

SUITES = ("lookahead", "exact", "smooth", "scale")

if __name__ == "__main__":
    parser = argparse.ArgumentParser(prog="scripts/benchmark", description=__doc__)
    parser.add_argument("suites", nargs="+", choices=SUITES)
    parser.add_argument("--sketch", type=Path, help="a Python file with a baseline LL-OPT, grow(x, h)")
    parser.add_argument("--fast-opt", type=Path, help="the binary of the authors' C++ program")
    peers = parser.parse_args()
    for suite in peers.suites:
        importlib.import_module(f"{suite}_suite").main(peers)
