"""Benchmarks. Each prints Markdown tables whose figures come from one run. An absent peer is marked so."""

import argparse
import importlib
from pathlib import Path

import headlines
import measure

OF_ESTIMATE = ("shapes", "tables", "estimate")
OF_ANSWERS = ("regression", "imputation", "outliers")
OF_MIXED_TABLES = ("detection", "rules", "audit", "columns", "binary", "rubin", "robustness", "width")
WITH_OWN_MACHINE = ("missing", *OF_MIXED_TABLES, *OF_ANSWERS, "power", "compare", "drift", "sources", "scale", "rows")
SUITES = (*OF_ESTIMATE, *WITH_OWN_MACHINE, "speed", "peers", "exact", "smooth", "start", "limits", "tasks")

if __name__ == "__main__":
    parser = argparse.ArgumentParser(prog="scripts/benchmark", description=__doc__)
    parser.add_argument("suites", nargs="+", choices=(*SUITES, "all", "headlines"))
    parser.add_argument("--fast-opt", type=Path, help="the binary of the authors' C++ program")
    parser.add_argument("--peer-splits", type=int, default=3, help="the splits of a table that NGBoost is run on")
    parser.add_argument("--data", type=Path, default=measure.DOCS / "../../shared/data", help="the public tables")
    parser.add_argument("--billion", action="store_true", help="in scale, also fit 1e9 rows, with 35 GB of disk")
    parser.add_argument("--most-rows", type=int, default=10**7, help="in rows, those of the largest table")
    parser.add_argument("--postgresql", metavar="URL", help="in sources, a database in which it may make a table")
    parser.add_argument("--docs", action="store_true", help="rewrite the tables and the plot in docs/")
    group = parser.add_argument_group(f"for {', '.join(OF_MIXED_TABLES)} and imputation")
    group.add_argument("--tables", nargs="+", metavar="NAME", help="only the tables of these names")
    group.add_argument("--rows", type=int, help="only so many rows of each table, to try a suite out")
    group.add_argument("--baseline", type=Path, help="a folder that holds another release's dopt package")
    group.add_argument("--mostly-python", type=Path, help="a Python that has mostlyai-engine")
    group.add_argument("--peer-cache", type=Path, help="a folder that keeps the peers' and the baseline's results")
    group.add_argument("--peers-only", action="store_true", help="fit nothing with this dopt, to fill that folder")
    group.add_argument("--quick", action="store_true", help="in detection, also time a fit with effort='quick'")
    group.add_argument("--samples", type=int, default=100, help="in rubin, the samples from each population")
    group.add_argument("--widths", type=int, nargs=2, default=(25, 250), help="in width, the two counts of columns")
    chosen = parser.parse_args()
    measure.pages += [headlines.ROOT / "README.md", *sorted(measure.DOCS.rglob("*.md"))] if chosen.docs else []
    for suite in SUITES if "all" in chosen.suites else [name for name in chosen.suites if name in SUITES]:
        page = "estimate-" if suite in OF_ESTIMATE else f"{suite}-" if suite in WITH_OWN_MACHINE else ""
        measure.publish(f"{page}hardware", measure.hardware())
        importlib.import_module(f"{suite}_suite").main(chosen)
    if chosen.docs or "headlines" in chosen.suites:
        measure.publish("headlines", headlines.table())
