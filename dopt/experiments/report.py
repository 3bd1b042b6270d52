"""report.html: one page that needs no other file."""

import base64
from typing import Any

import yaml

import dopt
from dopt.experiments.figures import draw_fit, draw_study
from dopt.experiments.schedule import Records
from dopt.experiments.study import Study
from dopt.experiments.tables import make_tables
from dopt.runs.config import Config
from dopt.runs.pages import write_page


def report_fit(config: Config, density: dopt.Density, facts: dict[str, Any]) -> None:
    title = (
        config.values.get("title")
        or f"The density of {', '.join(density.columns[:6])}{' …' * (len(density.columns) > 6)}"
    )
    _write(config, "fit.html", title, facts, list(draw_fit(density).items()), model=density.describe())


def report_study(config: Config, study: Study, records: Records, facts: dict[str, Any]) -> None:
    everyone = [(name, point, record) for (point, name), replicates in records.items() for record in replicates]
    _write(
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


def _write(
    config: Config, template: str, title: Any, facts: dict[str, Any], figures: list[tuple[str, bytes]], **more: Any
) -> None:
    pictures = [(heading, base64.b64encode(png).decode()) for heading, png in figures]
    text = yaml.safe_dump(config.values, sort_keys=False, allow_unicode=True, default_flow_style=None, width=110)
    write_page(
        config.output / "report.html", template, title=title, pictures=pictures, **facts | {"config": text} | more
    )
