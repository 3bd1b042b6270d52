"""Figures for pages, which need no screen."""

import base64
import io
from typing import Any

from matplotlib.figure import Figure

INK = "#31688e"


def as_png(figure: Figure) -> bytes:
    file = io.BytesIO()
    figure.savefig(file, format="png", dpi=110, metadata={"Software": "dopt plot"})
    return file.getvalue()


def as_base64(figure: Figure) -> str:
    return base64.b64encode(as_png(figure)).decode()


def new_panels(count: int, across: int, width: float, height: float) -> tuple[Figure, list[Any]]:
    across = min(across, count)
    down = -(-count // across)
    figure = Figure((width * across, height * down), layout="constrained")
    return figure, [figure.add_subplot(down, across, k + 1) for k in range(count)]
