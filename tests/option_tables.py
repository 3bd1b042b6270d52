"""The docs' tables of options. Run this file to rewrite them."""

import re
from pathlib import Path

import dopt.experiments.config  # noqa: F401 (it imports every class of options)
from dopt.support.options import Options

PAGES = sorted((Path(__file__).parents[1] / "docs").rglob("*.md"))


def descendants(cls):
    return [found for child in cls.__subclasses__() for found in (child, *descendants(child))]


def default(field):
    return {} if isinstance(field.default, Options) else field.default


def tabulated(text):
    def table(found):
        options = next(cls for cls in descendants(Options) if cls.__name__ == found[1])
        lines = [
            f"| `{key}` | `{default(field)!r}` | {options.expects(key)} | {field.description} |\n"
            for key, field in options.model_fields.items()
            if key not in options.__base__.model_fields
        ]
        header = f"| Option | Default | Takes | Meaning |\n{'| --- ' * 4}|\n"
        return f"<!-- {found[1]} -->\n{header}{''.join(lines)}<!-- end -->"

    return re.sub(r"<!-- (\w+Options) -->.*?<!-- end -->", table, text, flags=re.DOTALL)


if __name__ == "__main__":
    for page in PAGES:
        page.write_text(tabulated(page.read_text("utf-8")), "utf-8")
