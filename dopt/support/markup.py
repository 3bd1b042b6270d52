"""Small pieces of HTML, for notebooks. All text is escaped, unless it is `Html` already."""

from collections.abc import Iterable, Sequence
from html import escape

_BAR_WIDTH, _BAR_HEIGHT = 120, 22  # pixels
_COLOUR = "#3b7dd8"


class Html(str):
    __slots__ = ()


def tag(name: str, *parts: object, style: str = "") -> Html:
    inside = "".join(part if isinstance(part, Html) else escape(str(part)) for part in parts)
    return Html(f'<{name} style="{style}">{inside}</{name}>' if style else f"<{name}>{inside}</{name}>")


def card(title: str, *parts: Html) -> str:
    """The classes keep a notebook from taking dollar signs for mathematics."""
    return f'<div class="tex2jax_ignore mathjax_ignore">{tag("p", tag("b", title))}{"".join(parts)}</div>'


def remark(text: str) -> Html:
    return tag("p", text, style="opacity: 0.7; font-size: 0.9em")


def table(header: Sequence[str], lines: Iterable[Sequence[object]]) -> Html:
    def line(kind: str, cells: Sequence[object]) -> Html:
        return tag("tr", *(tag(kind, cell, style="text-align: left; padding: 0.2em 0.7em") for cell in cells))

    return tag("table", tag("thead", line("th", header)), tag("tbody", *(line("td", cells) for cells in lines)))


def bars(heights: Sequence[float]) -> Html:
    """A chart as high as a line of text. It has no SVG, which a notebook that is not trusted would leave out."""
    width = _BAR_WIDTH / len(heights)
    style = f"display: inline-block; vertical-align: bottom; width: {width:.2f}px; background: {_COLOUR}; height: "
    drawn = [tag("span", style=f"{style}{_BAR_HEIGHT * height / max(heights):.1f}px") for height in heights]
    return tag("span", *drawn, style="white-space: nowrap")
