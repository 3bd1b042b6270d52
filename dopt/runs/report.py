"""report.html: one page that needs no other file."""

import base64
from typing import Any

import yaml

from dopt.io.filesystems.remote import without_secrets
from dopt.plotting.pages import write_page
from dopt.runs.config import Config


def write_report(
    config: Config, template: str, title: Any, facts: dict[str, Any], figures: list[tuple[str, bytes]], **more: Any
) -> None:
    pictures = [(heading, base64.b64encode(png).decode()) for heading, png in figures]
    text = yaml.safe_dump(
        without_secrets(config.values), sort_keys=False, allow_unicode=True, default_flow_style=None, width=110
    )
    write_page(
        config.output / "report.html", template, title=title, pictures=pictures, **facts | {"config": text} | more
    )
