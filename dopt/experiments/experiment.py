"""An experiment as the work of a run."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

from dopt.experiments.figures import draw_study
from dopt.experiments.schedule import RESULTS, Records, check_study, run_trials, write_results
from dopt.experiments.study import Study
from dopt.experiments.tables import make_tables
from dopt.io.filesystems.outputs import check_output
from dopt.runs.config import Config, Job, Record, Work
from dopt.runs.report import write_report


@dataclass(frozen=True)
class Experiment(Work):
    study: Study

    def adds_to(self, output: Path) -> bool:
        return (output / "trials").is_dir()

    def check(self, output: Path, force: bool) -> Job:
        check_output(output / "results.csv", RESULTS, force=True)
        check_study(self.study)
        return partial(_carry_out, self.study, force)

    def resolved(self, written: dict[str, Any]) -> dict[str, Any]:
        return written | self.study.options.model_dump()


def _carry_out(study: Study, force: bool, config: Config, client: Any, record: Record) -> Callable[[], None]:
    records = run_trials(study, config.output, client, force)
    write_results(config.output / "results.csv", study, records)
    return partial(_report, config, study, records, record())


def _report(config: Config, study: Study, records: Records, facts: dict[str, Any]) -> None:
    everyone = [(name, point, record) for (point, name), replicates in records.items() for record in replicates]
    write_report(
        config,
        "study.html",
        study.options.title or config.output.name,
        facts,
        [draw_study(study, figure, records) for figure in study.figures],
        study=study,
        tables=make_tables(study, records),
        sharing=sorted({record["sharing"] for _, _, record in everyone}),
        unfinished=list(
            dict.fromkeys(
                (name, point, record["message"]) for name, point, record in everyone if record["status"] != "ok"
            )
        ),
    )
