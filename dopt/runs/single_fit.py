"""One fit from a command or a config: checked before a cluster starts, and resumed after a kill."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import dopt
from dopt.api import boost_in, estimate_in, fit_in
from dopt.cluster.connection import connect
from dopt.cluster.options import ClusterOptions
from dopt.errors import OptionError
from dopt.io.filesystems.outputs import Place
from dopt.io.source import Source
from dopt.preprocess.selection import Selection, select
from dopt.runs.config import Config, Job, Record, Work
from dopt.runs.data_section import DataOptions, open_data, read_data_and_fit
from dopt.runs.document import Document, Keys
from dopt.runs.workspace import checkpoints, claimed, digest
from dopt.support.options import NOT_FOR_ESTIMATE, BoostOptions, EstimateOptions, FitOptions, SmoothOptions
from dopt.tasks.boost import for_boosting
from dopt.tasks.estimate.numeric import for_estimating
from dopt.tasks.opt.plan import make_plan

SECTIONS = {
    "data": DataOptions,
    "fit": FitOptions,
    "smooth": SmoothOptions,
    "boost": BoostOptions,
    "estimate": EstimateOptions,
    "cluster": ClusterOptions,
    "output": str,
}


@dataclass(frozen=True)
class Fit(Work):
    data: DataOptions
    fit: FitOptions
    smooth: SmoothOptions | None = None
    boost: BoostOptions | None = None
    estimate: EstimateOptions | None = None

    def check(self, output: Path, force: bool) -> Job:
        return partial(_carry_out, self, _checked_selection(self), force)

    def resolved(self, written: dict[str, Any]) -> dict[str, Any]:
        sections = {key: section.model_dump() for key, section in vars(self).items() if section is not None}
        return sections | ({"fit": self.fit.model_dump(exclude=set(NOT_FOR_ESTIMATE))} if self.estimate else {})


def read_fit(document: Document) -> Fit:
    smooth = document.section(("smooth",), SmoothOptions) if "smooth" in document.values else None
    boost = document.section(("boost",), BoostOptions) if "boost" in document.values else None
    estimate = document.section(("estimate",), EstimateOptions) if "estimate" in document.values else None
    if estimate and (smooth or boost):
        raise document.error(("estimate",), f"estimate and {'smooth' if smooth else 'boost'} cannot go together.")
    if smooth and boost:
        raise document.error(("boost",), "a boosted density cannot be smoothed: choose smooth or boost.")
    data, fit = read_data_and_fit(document)
    if "held_out" in data.model_fields_set:
        raise document.error(("data", "held_out"), "held_out belongs to an experiment: add `metrics`.")
    if estimate:
        fit = check_for_estimating(document, ("fit",), fit)
    return Fit(data, fit, smooth, boost, estimate)


def check_for_estimating(document: Document, keys: Keys, fit: FitOptions) -> FitOptions:
    try:
        return for_estimating(fit)
    except OptionError as error:
        raise document.error(keys, str(error)) from None


def fit_model(work: Fit, cluster: ClusterOptions, output: Place, force: bool) -> tuple[dopt.Density, Source]:
    """What `dopt fit` and `dopt estimate` do: the output is the model itself. Also gives the table that it opened."""
    selection = _checked_selection(work)
    model = output.absolute() if isinstance(output, Path) else Path(f"{output.name}-{digest(output.text)}").absolute()
    hidden = model.with_name(f".{model.name[:200]}.work")
    with (
        claimed(hidden, output),
        connect(cluster, model.with_name("dopt-logs")) as client,
        _fitted(selection, work, hidden, client) as density,
    ):
        density.save(output, force=force)
    return density, selection.source


def _checked_selection(work: Fit) -> Selection:
    selection = select(open_data(work.data), work.fit, whole=work.estimate)
    make_plan(for_boosting(work.fit) if work.boost else work.fit, len(selection.columns))
    return selection


@contextmanager
def _fitted(selection: Selection, work: Fit, hidden: Path, client: Any) -> Iterator[dopt.Density]:
    """The density. Its checkpoints last until the block, which saves it, has succeeded."""
    with checkpoints(hidden, work.data, work.fit, work.boost or work.estimate) as kept:
        if work.estimate:
            yield estimate_in(kept, selection, work.fit, client, work.estimate)
            return
        fit = partial(fit_in, kept, selection, work.fit, client)
        if work.smooth is None:
            yield boost_in(kept, selection, work.fit, client, work.boost) if work.boost else fit()
            return
        steps = kept.remember("steps", fit)
        try:
            smooth = dopt.smooth(steps, data=selection.source, client=client, **dict(work.smooth))
        except dopt.DoptError as error:
            raise type(error)(f"{error} Nothing was saved; the fit alone would succeed.") from error
        yield smooth


def _carry_out(
    work: Fit, selection: Selection, force: bool, config: Config, client: Any, record: Record
) -> Callable[[], None]:
    with _fitted(selection, work, config.output / ".work", client) as density:
        density.save(config.output / "model.zarr", force=force)
        return partial(_report, work, selection.source, config, density, record())


def _report(work: Fit, source: Source, config: Config, density: dopt.Density, facts: dict[str, Any]) -> None:
    from dopt.checking.check import page_of  # `dopt fit` should not wait for matplotlib
    from dopt.checking.rehearsal import rehearse
    from dopt.runs.figures import draw_fit
    from dopt.runs.report import write_report

    named = ", ".join(density.columns[:6]) + (" …" if len(density.columns) > 6 else "")
    named = f"{density.info['target']} given the other columns" if "target" in density.info else named
    title = config.values.get("title") or f"The density of {named}"
    checked = work.estimate and rehearse(density, source, work.estimate, work.fit)
    shown = {"model": density.describe(), "check": checked and page_of(checked)}
    write_report(config, "fit.html", title, facts, list(draw_fit(density).items()), **shown)
