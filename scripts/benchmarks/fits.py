"""Timed fits of dopt. That of a mixed table is made once, for all the suites of a run."""

import argparse
import warnings
from functools import cache
from typing import Any, NamedTuple

import mixed_tables
from measure import timed
from simulated_tables import factor_numbers, factor_table

import dopt


class TimedFit(NamedTuple):
    density: dopt.Density
    seconds: float


_of_mixed_tables: dict[str, TimedFit] = {}


@cache
def load_kernels() -> None:
    dopt.estimate(factor_table(300, 5))
    dopt.estimate(factor_numbers(300, 2))


def fit(table: Any, **options: Any) -> TimedFit:
    with warnings.catch_warnings(action="ignore", category=dopt.DoptWarning):
        load_kernels()
        return TimedFit(*timed(lambda: dopt.estimate(table, **options)))


def fit_mixed_table(chosen: argparse.Namespace, name: str) -> TimedFit:
    if name not in _of_mixed_tables:
        _of_mixed_tables[name] = fit(mixed_tables.split(chosen, name)[0])
    return _of_mixed_tables[name]
