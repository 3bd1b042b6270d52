"""A lookahead that chooses itself: h = 1, 2, … until the estimates stop gaining."""

import itertools
import math
import time
from typing import Any

import numpy as np
from scipy.special import gammaln

from dopt.cluster.heartbeat import OutOfTime
from dopt.models.opt.evidence import OptPrior
from dopt.models.opt.lookahead.cuts import deepest_lookahead
from dopt.models.opt.nodes import Tree
from dopt.tasks.opt.lookahead import Grower
from dopt.tasks.opt.plan import Plan

MIN_GAIN = 0.005  # nats a row, for early stopping
_PATIENCE = 2  # negligible gains in a row: two short lookaheads can agree just because both are blind


def adapt(grower: Grower, plan: Plan, started: float) -> tuple[Tree, dict[str, Any]]:
    """The tree with the best posterior odds, and a record of the search. `time_budget` runs from `started`."""
    prior = plan.prior()
    budget = plan.options.time_budget
    runner = grower.runner
    deadline = None if budget is None else started + budget
    best = grower.lookahead(plan.search(grower.table.rows, 1), prior)  # whatever the budget
    best_h = 1
    best_odds = _log_posterior_odds(best, prior) / best.weight[0]
    trials = [_trial(1, best, best_odds)]
    small_gains = 0
    for h in itertools.count(2):
        if stopped := _reason_to_stop(plan, h, small_gains, deadline):
            break
        try:
            with runner.until(deadline):
                tree = grower.lookahead(plan.search(grower.table.rows, h), prior)
        except OutOfTime:
            stopped = "time_budget"
            break
        gain = _log_posterior_odds(tree, prior) / tree.weight[0] - best_odds
        trials.append(_trial(h, tree, gain))
        small_gains = small_gains + 1 if gain < MIN_GAIN else 0
        if gain > 0:
            best = tree
            best_h = h
            best_odds = best_odds + gain
    return best, {"lookahead": best_h, "lookaheads_tried": trials, "stopped_by": stopped}


def _log_posterior_odds(tree: Tree, prior: OptPrior) -> float:
    """Of a tree against the uncut cube: one summand of Φ over another. It needs only counts."""
    weight, alpha = tree.weight, prior.alpha
    cut = weight[~tree.is_leaf]
    terms = np.sum(prior.log_cut + cut * math.log(2) - gammaln(cut + 2 * alpha)) + gammaln(weight[1:] + alpha).sum()
    may_stop = (tree.rows > prior.min_samples) & (tree.depth < prior.max_depth)
    return float(terms + prior.log_stop * (np.sum(may_stop & tree.is_leaf) - may_stop[0]))


def _trial(h: int, tree: Tree, gain: float) -> dict[str, Any]:
    return {"h": h, "leaves": int(tree.is_leaf.sum()), "gain": float(gain)}


def _reason_to_stop(plan: Plan, h: int, small_gains: int, deadline: float | None) -> str | None:
    if small_gains == _PATIENCE:
        return "gain"
    if h > plan.max_depth:
        return "max_depth"
    if h > deepest_lookahead(plan.p):
        return "lattice"
    return "time_budget" if deadline is not None and time.time() > deadline else None
