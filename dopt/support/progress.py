"""The phases of long work: a progress bar for each, and their times."""

import os
import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field
from importlib import import_module

QUIET_SECONDS = 1.5  # a phase that ends sooner shows nothing
LOG_SECONDS = 15.0  # between lines, where a bar cannot be drawn
_REDRAW_SECONDS = 0.25

_PHASES_BY_WORK = {
    "Reading the table": "divide read scan levels sample repeats merge expand thin partition",
    "Learning each column": "marginals transforms encode",
    "Finding rules": "rules exceptions",
    "Counting rows": "count",
    "Growing the tree": "shuffle regroup subtree exact depth-first",
    "Fitting models": "conditionals fill pilots links members em location scale cells shape states boost trial",
    "Learning from the other rows": "refine grids",
    "Smoothing": "mesh assemble solve",
    "Comparing": "permute gather region measure place",
}
_WORK = {name: work for work, names in _PHASES_BY_WORK.items() for name in names.split()}

Tick = Callable[[float], None]
"""Called by long work with the amount that it has just done. It may raise, to stop that work."""


@dataclass(eq=False)
class Phase:
    """A step of the method, under way."""

    name: str
    total: float | None
    done: float = 0.0
    seconds: float = 0.0  # once it has ended
    started: float = field(default_factory=time.perf_counter)
    ended: threading.Event = field(default_factory=threading.Event)

    def advance(self, amount: float = 1) -> None:
        self.done += amount

    @property
    def label(self) -> str:
        """With its name, which is what the dashboard shows."""
        return f"{_WORK[self.name]} ({self.name})" if self.name in _WORK else self.name

    def __str__(self) -> str:
        amount = f"{min(self.done / self.total, 1):.0%}" if self.total else f"{self.done:,.0f} rows"
        return f"{self.label}: {amount} after {time.perf_counter() - self.started:.0f} s"


_phases: ContextVar[list[Phase] | None] = ContextVar("phases", default=None)


@contextmanager
def recording(phases: list[Phase]) -> Iterator[None]:
    """Add each phase inside to a list as it starts."""
    token = _phases.set(phases)
    try:
        yield
    finally:
        _phases.reset(token)


@contextmanager
def phase(name: str, total: float | None) -> Iterator[Phase]:
    """Run a phase. Without a total, its progress is in rows."""
    current = Phase(name, total)
    if (phases := _phases.get()) is not None:
        phases.append(current)
    _watcher.watch(current)
    try:
        yield current
    finally:
        current.seconds = time.perf_counter() - current.started
        _watcher.forget(current)


class _PhaseWatcher:
    """Starts the display of a phase that lasts. One thread serves all: starting one takes longer than a small fit."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._displays = dict[Phase, threading.Thread | None]()
        self._thread: threading.Thread | None = None

    def watch(self, current: Phase) -> None:
        with self._lock:
            self._displays[current] = None
            if not (self._thread and self._thread.is_alive()):
                self._thread = threading.Thread(target=self._run, daemon=True)
                self._thread.start()

    def forget(self, current: Phase) -> None:
        with self._lock:
            display = self._displays.pop(current)
        current.ended.set()
        if display:
            display.join()

    def _run(self) -> None:
        while True:
            time.sleep(_REDRAW_SECONDS)
            with self._lock:
                for current, display in self._displays.items():
                    if not display and time.perf_counter() > current.started + QUIET_SECONDS:
                        display = self._displays[current] = threading.Thread(
                            target=_display, args=(current,), daemon=True
                        )
                        display.start()
                if not self._displays:
                    self._thread = None
                    return


_watcher = _PhaseWatcher()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_watcher.__init__)  # type: ignore[misc]


def _display(current: Phase) -> None:
    if sys.stderr is None:
        return
    from rich.console import Console
    from rich.progress import Progress, TimeElapsedColumn

    console = Console(stderr=True)
    if console.is_jupyter:
        _display_in_notebook(current)
        return
    if not console.is_terminal:
        _log(current)
        while not current.ended.wait(_REDRAW_SECONDS):
            _log(current)
        return
    columns = (*Progress.get_default_columns(), TimeElapsedColumn())
    with Progress(*columns, console=console, transient=True, redirect_stdout=False) as bar:
        task = bar.add_task(current.label, total=current.total)
        while not current.ended.wait(0.1):
            bar.update(task, completed=current.done)


_logged: dict[str, float] = {}  # when each phase last had a line


def _log(current: Phase) -> None:
    """A phase that comes round again soon is no news."""
    now = time.perf_counter()
    if current.name not in _logged or now >= _logged[current.name] + LOG_SECONDS:
        _logged[current.name] = now
        print(current, file=sys.stderr, flush=True)


def _display_in_notebook(current: Phase) -> None:
    """rich's bar would need ipywidgets."""
    notebook = import_module("IPython.display")
    shown = notebook.display(notebook.HTML(""), display_id=True)
    while shown and not current.ended.wait(_REDRAW_SECONDS):
        value = f' value="{current.done / current.total:.3f}"' if current.total else ""
        shown.update(notebook.HTML(f"<progress{value}></progress> {current}"))
    if shown:
        shown.update(notebook.HTML(""))
