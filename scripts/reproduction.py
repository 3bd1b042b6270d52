"""Reproduce the paper's tables and figures. Each config leaves a report.html. A second run does what is missing."""

import argparse
import logging
import re
from pathlib import Path

from dopt.cluster.options import ClusterOptions
from dopt.experiments.config import load_config
from dopt.experiments.figures import draw_study
from dopt.experiments.schedule import run_trials
from dopt.experiments.tables import make_tables
from dopt.runs.config import Config
from dopt.runs.document import read
from dopt.runs.run import run

ROOT = Path(__file__).resolve().parents[1]


def quick_settings(path: Path) -> list[str]:
    sweep = read(path).values.get("sweep", {})
    rows = "sweep.data.n=[100]" if "data.n" in sweep else "data.n=100"
    columns = ["sweep.data.example=[normal2, normal3]"] * ("data.example" in sweep)
    return ["replicates=1", "points=2000", "fit.min_samples=20", rows, *columns]


def as_markdown(config: Config, pictures: Path) -> str:
    """The tables and figures of a finished config. Those of a config about pictures have no table."""
    study, parts = config.work.study, []
    records, drawn = run_trials(study, config.output, None, force=False), study.options.figures or []
    for table in make_tables(study, records) if study.published or not drawn else []:
        if not study.published or table.metric in {metric for _, _, metric in study.published}:
            lines = [table.header, ["---"] * len(table.header)]
            lines += [
                [*labels, *(f"{ours}<br>*{theirs}*" if theirs else ours for ours, theirs in cells)]
                for labels, cells in table.rows
            ]
            parts.append("\n".join(f"| {' | '.join(line)} |" for line in lines))
    for k, figure in enumerate(drawn, 1):
        heading, png = draw_study(study, figure, records)
        (file := pictures / f"{config.output.name}-{k}.png").write_bytes(png)
        parts.append(f"![{heading}](../pictures/{file.name})")
    return "\n\n".join(parts)


def main() -> None:
    parser = argparse.ArgumentParser(prog="scripts/reproduce", description=__doc__)
    parser.add_argument("--quick", action="store_true", help="a small version of each")
    parser.add_argument("--workers", type=int, help="start a local cluster, in place of threads")
    parser.add_argument("--docs", action="store_true", help="rewrite the results in docs/benchmarks/reproduction.md")
    parser.add_argument("-o", "--output", type=Path, help="by default runs/paper, or runs/paper-quick")
    chosen = parser.parse_args()
    logging.basicConfig(format="%(message)s")
    logging.getLogger("dopt").setLevel(logging.INFO)
    output = chosen.output or ROOT / "runs" / ("paper-quick" if chosen.quick else "paper")
    page = ROOT / "docs/benchmarks/reproduction.md"
    for path in sorted((ROOT / "configs/paper").glob("*.yaml")):
        cluster = ClusterOptions.check({"workers": chosen.workers})
        config = load_config(path, quick_settings(path) if chosen.quick else [], output / path.stem, cluster)
        run(config, force=False)
        print(config.output / "report.html", flush=True)
        if chosen.docs:
            before, after = re.split(
                rf"(?<=<!-- {path.stem} -->\n).*?(?=<!-- end -->)", page.read_text("utf-8"), maxsplit=1, flags=re.DOTALL
            )
            page.write_text(f"{before}{as_markdown(config, ROOT / 'docs/pictures')}\n{after}", "utf-8")


if __name__ == "__main__":
    main()
