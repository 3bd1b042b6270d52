"""Pages and records. Pages need no network, and users' text in them is escaped."""

import math
from pathlib import Path
from typing import Any

from dopt.errors import OptionError, in_words
from dopt.io.filesystems.outputs import OutputKind, Place, check_output, writing

_MARKS = (b'<meta name="generator" content="dopt">', b"<title>Dask Performance Report</title>")


def _is_ours(path: Path) -> bool:
    with path.open("rb") as file:
        start = file.read(1000)
    return any(mark in start for mark in _MARKS)


PAGE = OutputKind("a page that dopt wrote", _is_ours)


def check_page(path: Place, force: bool) -> None:
    """Before any work is done for it."""
    if path.suffix.lower() not in (".html", ".htm"):
        raise OptionError(f"The report is a web page, so its name must end in .html, unlike {path}.")
    check_output(path, PAGE, force)


def write_page(path: Place, template: str, **values: Any) -> None:
    from jinja2 import Environment, PackageLoader, StrictUndefined

    pages = Environment(loader=PackageLoader(__package__), autoescape=True, undefined=StrictUndefined, trim_blocks=True)
    pages.filters["in_words"] = in_words
    with writing(path, PAGE, force=True) as new:
        new.write_text(pages.get_template(template).render(values), "utf-8", errors="replace")


def strict(value: Any) -> Any:
    """JSON has no infinity: an open bound is null."""
    if isinstance(value, dict):
        return {key: strict(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [strict(item) for item in value]
    return None if isinstance(value, float) and math.isinf(value) else value
