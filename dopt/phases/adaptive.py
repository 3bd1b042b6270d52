"""A lookahead that chooses itself: h = 1, 2, … until the estimates stop gaining."""

import itertools
import time
from typing import Any

from dopt.cluster.pulse import OutOfTime
from dopt.phases.lookahead import Grower
from dopt.phases.plan import Plan
from dopt.tree.lookahead.cuts import deepest_lookahead
from dopt.tree.nodes import Tree
from dopt.tree.support import log_support

NEGLIGIBLE = 0.005  # nats a row
_PATIENCE = 2  # negligible gains in a row: two short lookaheads can agree just because both are blind


def adapt(grower: Grower, plan: Plan, started: float) -> tuple[Tree, dict[str, Any]]:
    """The best supported of the trees, and a record of the search. `time_budget` runs from `started`."""
    prior = plan.prior()
    budget = plan.options.time_budget
    runner = grower.runner
    deadline = None if budget is None else started + budget
    best = grower.lookahead(plan.search(grower.table.rows, 1), prior)  # whatever the budget
    chosen = 1
    support = log_support(best, prior) / best.weight[0]
    trials = [_trial(1, best, support)]
    idle = 0
    for h in itertools.count(2):
        if stopped := _reason_to_stop(plan, h, idle, deadline):
            break
        try:
            with runner.until(deadline):
                tree = grower.lookahead(plan.search(grower.table.rows, h), prior)
        except OutOfTime:
            stopped = "time_budget"
            break
        gain = log_support(tree, prior) / tree.weight[0] - support
        trials.append(_trial(h, tree, gain))
        idle = idle + 1 if gain < NEGLIGIBLE else 0
        if gain > 0:
            best = tree
            chosen = h
            support = support + gain
    return best, {"lookahead": chosen, "lookaheads_tried": trials, "stopped_by": stopped}


def _trial(h: int, tree: Tree, gain: float) -> dict[str, Any]:
    return {"h": h, "leaves": int(tree.is_leaf.sum()), "gain": float(gain)}


def _reason_to_stop(plan: Plan, h: int, idle: int, deadline: float | None) -> str | None:
    if idle == _PATIENCE:
        return "gain"
    if h > plan.max_depth:
        return "max_depth"
    if h > deepest_lookahead(plan.p):
        return "lattice"
    return "time_budget" if deadline is not None and time.time() > deadline else None
