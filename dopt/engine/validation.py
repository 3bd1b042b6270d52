"""Choose FEE's penalty by cross-validation, on rows that each fold's tree has not seen."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from dopt.density.density import Density
from dopt.density.steps import Steps
from dopt.engine.plan import options_for_tree
from dopt.engine.runner import Runner
from dopt.engine.scan import scan, select
from dopt.engine.scratch import Folder
from dopt.engine.smoothing import Smoother
from dopt.errors import DataError
from dopt.options import FitOptions, SmoothOptions
from dopt.space.encoding import Encoder
from dopt.space.space import Space

FOLDS, MOST_ROWS = 3, 1_000_000
CANDIDATES = {"relative": (1 / 16, 1 / 4, 1.0, 4.0, 16.0), "paper": (1e-7, 1e-6, 1e-5, 1e-4, 1e-3, 1e-2)}
_HEDGE = 0.01  # the share of the steps in a fold's score, since the paper's objective can reach 0


def choose_penalty(density: Density, data: Any, options: SmoothOptions, runner: Runner, refit: Any) -> dict[str, Any]:
    """The best penalty, and the held-out score of each. `refit` is `dopt.fit`."""
    u = _rows_in_cube(density, data, runner)
    if u.shape[1] < 2 * FOLDS:
        raise DataError(f"penalty='cv' needs at least {2 * FOLDS} rows.")
    candidates, fold = CANDIDATES[options.objective], np.random.default_rng(0).permutation(u.shape[1]) % FOLDS
    scores, tree_options = np.zeros(len(candidates)), options_for_tree(density.info)
    for k in range(FOLDS):
        tree = refit(u[:, fold != k].T, **tree_options, transform="linear", bounds=(0, 1), client=runner.client)
        steps: Steps = tree._cube
        smoother, held_out = Smoother(steps, options, runner), u[:, fold == k]
        hedge = _HEDGE * (np.exp(steps.logpdf(held_out)) + 1 / u.shape[1])
        for i, penalty in enumerate(candidates):
            scores[i] += np.log(np.exp(smoother.smooth(penalty)[0].logpdf(held_out)) + hedge).sum() / u.shape[1]
    tried = [{"penalty": penalty, "score": float(score)} for penalty, score in zip(candidates, scores, strict=True)]
    return {"penalty": candidates[int(scores.argmax())], "penalties_tried": tried}


def _rows_in_cube(density: Density, data: Any, runner: Runner) -> np.ndarray:
    """Evenly spaced rows of the table, with their ties spread as the fit spread them."""
    space: Space = density._space
    info, support = density.info, space.from_unit(np.tile([0.0, 1.0], (len(space.columns), 1)))
    steps = {
        j: info["resolution"][name] or ("auto" if info["piles"][name] else None) for j, name in enumerate(space.columns)
    }
    options = FitOptions.check({"bounds": support, "resolution": steps, "seed": info["seed"], "transform": "linear"})
    with Folder(None) as folder:
        table = scan(select(data, options, like=space.columns), options, runner, folder)
        pick = partial(_pick, replace(table.encoder, space=space), -(-table.rows // MOST_ROWS))
        return (runner.reduce("encode", table.chunks, pick, np.hstack) + 0.5) / 2**32


def _pick(encoder: Encoder, stride: int, block: np.ndarray, chunk: int) -> np.ndarray:
    return encoder.every(stride, encoder.encode(block, chunk), chunk)
