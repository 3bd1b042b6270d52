"""On a machine's first fit, other processes compile the later phases' kernels while this one does the earlier.

They do so by running them on a few rows. Those reach this process through the cache, where each is compiled once.
"""

import os
import subprocess
import sys
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from functools import partial

import numpy as np

from dopt.models.flow import moves
from dopt.models.mixture import splitting
from dopt.models.mixture.kernels import rosenblatt
from dopt.models.mixture.model import Mixture
from dopt.models.mixture.rows import Rows
from dopt.models.opt import nodes
from dopt.models.opt.evidence import make_prior
from dopt.models.opt.lookahead import subtree
from dopt.models.opt.lookahead.cuts import Search
from dopt.models.regression import boosting, growing
from dopt.models.regression.fitting import Fitter, TrainingRows, in_turn
from dopt.models.regression.growing import BinnedRows
from dopt.models.regression.hyperparameters import HYPER
from dopt.models.regression.inputs import Inputs, binned
from dopt.models.regression.losses import LOCATION
from dopt.support.compiled import is_cached
from dopt.support.randomness import private_generator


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


def split_a_mixture() -> None:
    rng = private_generator("precompile")
    splitting.split_by_gain(Mixture.standard(2), Rows.of(rng.normal(size=(2, 64))), 1, 0.0, rng)


def boost_a_fold() -> None:
    x = np.linspace(-1, 1, 64)
    folds = (x > 0).astype(np.int8)
    problem = boosting.BoostingProblem(LOCATION, BinnedRows.of(binned(x[None])), x, 0 * x, np.ones(len(x)), folds)
    boosting.fit_fold(HYPER.location, 0, 0, problem, lambda _: None)


def fit_a_regression() -> None:
    x = np.linspace(-1, 1, 64)
    rows = TrainingRows(Inputs.joined([], len(x)), np.ones(len(x)), np.arange(len(x)), len(x)).beside(x, x)
    fitter = Fitter(partial(in_turn, lambda _: None), HYPER.pilot_budget)
    fitter.regression("", rows, LOCATION, np.sin(9 * x), 0 * x, HYPER.location, is_optional=True)


# That have their largest kernels.
_MODULES = {
    grow_a_tree: subtree,
    move_points: moves,
    map_a_mixture: rosenblatt,
    split_a_mixture: splitting,
    boost_a_fold: boosting,
    fit_a_regression: growing,
}
_MOST_HELPERS = 3

# The longest come first. Last are those that the fit itself will most likely have reached by then.
FOR_JOINT = boost_a_fold, grow_a_tree, map_a_mixture, move_points, split_a_mixture, fit_a_regression
FOR_TARGET = boost_a_fold, fit_a_regression


@contextmanager
def compiling_ahead(*jobs: Callable[[], None]) -> Iterator[None]:
    """Run those of the jobs whose kernels are not cached, until the block ends. If that fails, only time is lost."""
    names = [job.__name__ for job in jobs if not is_cached(_MODULES[job])]
    count = min(len(names), _processors() - 1, _MOST_HELPERS) if sys.executable else 0
    with ExitStack() as stack:
        for first in range(count):
            calls = "".join(f"; {name}()" for name in names[first::count])
            program = f"import sys; sys.path[:] = sys.argv[1:]; from {__name__} import *{calls}"
            command = [sys.executable, "-P", "-c", program, *map(str, sys.path)]
            quiet = subprocess.DEVNULL
            with suppress(OSError):
                helper = stack.enter_context(subprocess.Popen(command, stdin=quiet, stdout=quiet, stderr=quiet))
                stack.callback(helper.kill)
        yield


def _processors() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
