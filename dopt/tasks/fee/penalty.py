"""Choose FEE's penalty by cross-validation, on rows that each fold's tree has not seen."""

from typing import Any

import numpy as np

from dopt.cluster.runner import Runner
from dopt.densities.steps import Steps
from dopt.errors import DataError, OptionError
from dopt.results.density import Density, tree_of
from dopt.support.options import SmoothOptions
from dopt.support.randomness import shuffled
from dopt.tasks.cube_rows import borders_in_cube, rows_in_cube
from dopt.tasks.fee.smooth import Smoother
from dopt.tasks.opt.plan import options_for_tree

FOLDS = 3
_MAX_ROWS = 1_000_000
CANDIDATES = {"relative": (1 / 16, 1 / 4, 1.0, 4.0, 16.0), "paper": (1e-7, 1e-6, 1e-5, 1e-4, 1e-3, 1e-2)}
_DEFENSIVE_WEIGHT = 0.01  # of the step density in a fold's score, since the paper's objective can reach 0


def choose_penalty(density: Density, data: Any, options: SmoothOptions, runner: Runner, refit: Any) -> dict[str, Any]:
    """The best penalty, and the held-out score of each. `refit` is `dopt.fit`."""
    per_row = {key: density.info.get(key) for key in ("weights", "counts")}
    for key, column in per_row.items():
        if column is True:
            raise OptionError(
                f"penalty='cv' reads the {key} again, so they must be a column of the table, not an array."
            )
    u, weights = rows_in_cube(density, data, runner, _MAX_ROWS, **per_row)
    if len(u) < 2 * FOLDS:
        raise DataError(f"penalty='cv' needs at least {2 * FOLDS} rows.")
    candidates = CANDIDATES[options.objective]
    fold = shuffled(len(u), "penalty folds", density.info["seed"]) % FOLDS
    scores = np.zeros(len(candidates))
    row_weights = np.full(len(u), 1 / len(u)) if weights is None else weights / weights.sum()
    for k in range(FOLDS):
        tree = refit(
            u[fold != k], **options_for_tree(density.info), weights=row_weights[fold != k], client=runner.client
        )
        steps = Steps(*tree_of(tree, "smooth"))
        smoother = Smoother(steps, options, runner, borders_in_cube(density))
        held_out = u[fold == k].T
        defensive = _DEFENSIVE_WEIGHT * (np.exp(steps.logpdf(held_out)) + 1 / len(u))
        for i, penalty in enumerate(candidates):
            scores[i] += (
                np.log(np.exp(smoother.smooth(penalty)[0].logpdf(held_out)) + defensive) @ row_weights[fold == k]
            )
    tried = [{"penalty": penalty, "score": float(score)} for penalty, score in zip(candidates, scores, strict=True)]
    return {"penalty": candidates[int(scores.argmax())], "penalties_tried": tried}
