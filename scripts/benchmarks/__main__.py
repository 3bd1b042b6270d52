"""Benchmarks. Each prints Markdown tables whose figures come from one run. An absent peer is marked so."""

import argparse
import importlib
from pathlib import Path

import measure

OF_ESTIMATE = ("shapes", "tables", "estimate")
OF_ANSWERS = ("regression", "imputation", "outliers")
WITH_OWN_MACHINE = ("synthesis", *OF_ANSWERS, "power", "compare", "scale")
SUITES = (*OF_ESTIMATE, *WITH_OWN_MACHINE, "speed", "peers", "exact", "smooth", "start", "limits", "tasks")

if __name__ == "__main__":
    parser = argparse.ArgumentParser(prog="scripts/benchmark", description=__doc__)
    parser.add_argument("suites", nargs="+", choices=(*SUITES, "all"))
    parser.add_argument("--fast-opt", type=Path, help="the binary of the authors' C++ program")
    parser.add_argument("--synthesis-python", type=Path, help="a Python that has arfpy and SDV")
    parser.add_argument("--peer-splits", type=int, default=3, help="the splits of a table that NGBoost is run on")
    parser.add_argument("--data", type=Path, default=measure.DOCS / "../../shared/data", help="the public tables")
    parser.add_argument("--billion", action="store_true", help="in scale, also fit 1e9 rows, with 50 GB of disk")
    parser.add_argument("--docs", action="store_true", help="rewrite the tables and the plot in docs/")
    chosen = parser.parse_args()
    measure.pages += sorted(measure.DOCS.rglob("*.md")) if chosen.docs else []
    for suite in SUITES if "all" in chosen.suites else chosen.suites:
        page = "estimate-" if suite in OF_ESTIMATE else f"{suite}-" if suite in WITH_OWN_MACHINE else ""
        measure.publish(f"{page}hardware", measure.hardware())
        importlib.import_module(f"{suite}_suite").main(chosen)
