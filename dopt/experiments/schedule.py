"""Run an experiment's missing trials as Dask tasks, and gather the records of them all."""

import csv
import json
import logging
import os
import re
from collections import defaultdict
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

import dopt
from dopt.cluster.heartbeat import Heartbeat
from dopt.cluster.runner import Runner
from dopt.cluster.workers import check_visible
from dopt.errors import OptionError
from dopt.experiments.isolation import run_trial
from dopt.experiments.sections import LimitOptions
from dopt.experiments.study import Point, Study, Trial
from dopt.io.filesystems.outputs import OutputKind, writing
from dopt.io.write.export import formula_safe
from dopt.preprocess.selection import select
from dopt.runs.data_section import open_data
from dopt.runs.workspace import digest, stamp
from dopt.support.options import BoostOptions
from dopt.tasks.boost import for_boosting
from dopt.tasks.opt.plan import make_plan

log = logging.getLogger("dopt")

FORMAT, VERSION = "dopt-trial", 1
RESULTS = OutputKind(
    "the results of an experiment",
    lambda path: b"estimator" in path.read_bytes()[:10] and path.with_name("trials").is_dir(),
)
_TRIAL = OutputKind("the record of a trial", lambda path: True)
_DRAWN_COLUMNS = {"density": [1, 2], "partition": [2], "mesh": [2]}  # other kinds of figure show any number

Records = dict[tuple[Point, str], list[dict[str, Any]]]


def check_study(study: Study) -> None:
    """Find the mistakes that need the table's columns to be found."""
    if not hasattr(os, "fork"):
        raise OptionError("Experiments need Linux or macOS.")
    sources = {}
    for (point, name), (trial, *_) in study.cells.items():
        log.disabled = repr(trial.data) in sources  # say which columns are used just once
        try:
            if not log.disabled:
                sources[repr(trial.data)] = open_data(trial.data.model_copy(update={"n": 1}))
            p = len(select(sources[repr(trial.data)], trial.fit).columns)
            make_plan(for_boosting(trial.fit) if isinstance(trial.extra, BoostOptions) else trial.fit, p)
            for figure in study.figures:
                kind = figure.kind
                if study.draws(figure, point, name) and p not in _DRAWN_COLUMNS.get(kind, [p]):
                    raise OptionError(f"A figure of the kind {kind!r} cannot show {p} column(s). Use 'marginals'.")
        except dopt.DoptError as error:
            where = ", ".join([name, *map("=".join, point)])
            raise type(error)(f"For {where}: {error}") from error
        finally:
            log.disabled = False


def run_trials(study: Study, output: Path, client: Any, force: bool) -> Records:
    """Each task keeps its own record in the folder `trials`, so a killed driver loses none."""
    folder = output / "trials"
    folder.mkdir(exist_ok=True)
    tables = {tuple(trials[0].data.paths): trials[0].data for trials in study.cells.values()}
    stamps = {paths: stamp(data) for paths, data in tables.items()}
    files = defaultdict(list)
    jobs = dict[Path, tuple[Trial, set[str]]]()
    for cell, trials in study.cells.items():
        drawn = {figure.kind for figure in study.figures if study.draws(figure, *cell)} - {"curve"}
        for trial in trials:
            file = folder / f"{digest(dopt.__version__, _essence(trial), stamps[tuple(trial.data.paths)])}.json"
            files[cell].append(file)
            jobs.setdefault(file, (trial, set(study.metrics)))[1].update(() if trial.replicate else drawn)
    missing = [(file, *job) for file, job in jobs.items() if force or not _answers(file, *job)]
    log.info("%s of %s trial(s) to run.", f"{len(missing):,}", f"{len(jobs):,}")
    if missing:
        runner = Runner(client)
        check_visible(client, folder, "Put the output on a file system that the workers share.")
        with runner.phase("trial", len(missing)) as heartbeat:  # last first, as sweeps tend to rise
            runner.each("trial", _run_and_keep, [(*job, heartbeat) for job in reversed(missing)])
    records = {file: json.loads(file.read_bytes()) for file in jobs}
    _count_concurrent(list(records.values()))
    if unfinished := [record for record in records.values() if record["status"] != "ok"]:
        log.warning(
            "%s trial(s) failed or were stopped, as results.csv shows. One says: %s",
            len(unfinished),
            unfinished[0]["message"],
        )
    return {cell: [records[file] for file in paths] for cell, paths in files.items()}


def _essence(trial: Trial) -> Trial:
    """Without what cannot change a finished trial."""
    rows = trial.shared.model_validate(
        trial.shared.model_dump(include={"columns", "bounds", "resolution", "missing", "seed"})
    )
    return replace(trial, shared=rows, fit=rows if trial.is_baseline else trial.fit, limits=LimitOptions())


def _answers(file: Path, trial: Trial, wanted: set[str]) -> bool:
    """Whether there is a record with all that is wanted, or of a trial that these limits stopped."""
    try:
        record = json.loads(file.read_bytes())
        is_complete = (
            wanted <= record.keys() if record["status"] == "ok" else record["limits"] == trial.limits.model_dump()
        )
        return bool(is_complete and record["version"] == VERSION)
    except (OSError, ValueError, KeyError):
        return False


def _run_and_keep(file: Path, trial: Trial, wanted: set[str], heartbeat: Heartbeat) -> None:
    record = {"format": FORMAT, "version": VERSION, "limits": trial.limits.model_dump()}
    record |= run_trial(trial, wanted, heartbeat)
    with writing(file, _TRIAL, force=True) as new:
        new.write_text(json.dumps(record))
    heartbeat(1)


def _count_concurrent(records: list[dict[str, Any]]) -> None:
    """Note in each record the most trials that ran at once on its machine, itself included."""
    for host in {record["host"] for record in records}:
        on_host = [record for record in records if record["host"] == host]
        starts, ends = (np.sort([record[key] for record in on_host]) for key in ("started", "ended"))
        running = np.searchsorted(starts, starts, "right") - np.searchsorted(ends, starts, "right")
        for record in on_host:
            first, last = np.searchsorted(starts, [record["started"], record["ended"]])
            record["sharing"] = int(running[first:last].max(initial=1))


def write_results(path: Path, study: Study, records: Records) -> None:
    facts = ["status", *study.metrics, "sharing", "message"]
    lines: list[list[Any]] = [["estimator", *study.options.sweep, "replicate", *facts]]
    for (point, name), replicates in records.items():
        lines += [[name, *dict(point).values(), k, *map(record.get, facts)] for k, record in enumerate(replicates)]
    with (
        writing(path, RESULTS, force=True) as new,
        new.open("w", encoding="utf-8", errors="replace", newline="") as file,
    ):
        # Quotes also where a spreadsheet in another locale would split a text, and so start a cell inside it.
        for line in lines:
            is_risky = any(mark in str(value) for value in line for mark in ";\t\r")
            csv.writer(file, lineterminator="\n", quoting=csv.QUOTE_ALL if is_risky else csv.QUOTE_MINIMAL).writerow(
                map(_cell, line)
            )


def _cell(value: Any) -> Any:
    is_text = isinstance(value, str) and not re.fullmatch(r"-[0-9.]+(e[-+]?[0-9]+)?", value)
    return formula_safe(value) if is_text else value
