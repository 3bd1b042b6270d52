"""On a machine's first fit, a second process compiles the later phases' kernels while this one does the earlier.

It does so by running them on a few rows. They reach this process through the cache, where each is compiled once.
"""

import os
import subprocess
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import partial

import numpy as np

from dopt.models.flow import moves
from dopt.models.mixture.kernels import rosenblatt
from dopt.models.mixture.model import Mixture
from dopt.models.opt import nodes
from dopt.models.opt.evidence import make_prior
from dopt.models.opt.lookahead import subtree
from dopt.models.opt.lookahead.cuts import Search
from dopt.models.regression import boosting
from dopt.models.regression.fitting import Fitter, TrainingRows, in_turn
from dopt.models.regression.hyperparameters import HYPER
from dopt.models.regression.inputs import Inputs
from dopt.models.regression.losses import LOCATION
from dopt.support.compiled import is_cached


def grow_a_tree() -> None:
    codes = np.zeros((2, 9), np.uint32)
    looks = Search(p=2, rows=9, h=2, commit=1, deeper=True).looks()
    draft = subtree.grow(codes, np.zeros(2, np.int64), looks, make_prior(2, 0.5, 0.5, 5, 4), lambda _: None)
    nodes.finish(draft, 2, 1.0).masses(0.5)


def move_points() -> None:
    one_cut = moves.Moves(np.array([3]), np.array([0, -1, -1], np.int16), np.array([1, 0.4, 0.6]))
    moves.carry(one_cut, np.zeros((2, 2)))


def map_a_mixture() -> None:
    normal = Mixture.standard(2)
    rosenblatt.Rosenblatt.of(normal, np.full(2, -np.inf), np.full(2, np.inf)).forward(np.zeros((2, 2)))


def boost_a_regression() -> None:
    x = np.linspace(-1, 1, 64)
    rows = TrainingRows(Inputs.joined([], len(x)), np.ones(len(x)), np.arange(len(x)), len(x)).beside(x, x)
    fitter = Fitter(partial(in_turn, lambda _: None), HYPER.pilot_budget)
    fitter.regression("", rows, LOCATION, np.sin(9 * x), 0 * x, HYPER.location)


# That have their largest kernels.
_MODULES = {grow_a_tree: subtree, move_points: moves, map_a_mixture: rosenblatt, boost_a_regression: boosting}


@contextmanager
def compiling_ahead(*jobs: Callable[[], None]) -> Iterator[None]:
    """Run those of the jobs whose kernels are not cached, until the block ends. If that fails, only time is lost."""
    names = [job.__name__ for job in jobs if not is_cached(_MODULES[job])]
    helper = None
    if names and _processors() > 1 and sys.executable:
        program = f"import sys; sys.path[:] = sys.argv[1:]; from {__name__} import *; {'(); '.join(names)}()"
        command = [sys.executable, "-P", "-c", program, *map(str, sys.path)]
        quiet = subprocess.DEVNULL
        with suppress(OSError):
            helper = subprocess.Popen(command, stdin=quiet, stdout=quiet, stderr=quiet)
    try:
        yield
    finally:
        if helper is not None:
            helper.kill()
            helper.wait()


def _processors() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
