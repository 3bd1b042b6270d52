"""The phase `boost`: one task for each flow, on as many rows as one task can hold."""

from typing import Any

import numpy as np

from dopt.cluster.runner import Runner
from dopt.densities.flow_ensemble import FlowEnsemble
from dopt.errors import DataError, OptionError, warn
from dopt.models.flow.flow import FOLDS, FlowHyperparameters, choose_parting, fit_flow
from dopt.preprocess.encoding.cube_table import CubeTable
from dopt.support.options import BoostOptions, FitOptions
from dopt.tasks.cube_rows import in_cube
from dopt.tasks.opt.plan import Plan

_MAX_VALUES = 1 << 22


def for_boosting(options: FitOptions) -> FitOptions:
    """The options of its trees, with its own defaults."""
    for key in ("method", "masses", "time_budget"):
        if (value := getattr(options, key)) != FitOptions.model_fields[key].default:
            raise OptionError(f"Boosting cannot take {key}={value!r}: it shrinks the posterior masses of LL-OPT trees.")
    if options.max_memory is not None:
        raise OptionError("Boosting cannot take max_memory: max_rows bounds its memory.")
    if options.lookahead == "adaptive":
        raise OptionError("Boosting cannot take lookahead='adaptive'. Its default looks deeper by itself.")
    unset = {"alpha", "rho"} - options.model_fields_set
    return options.model_copy(update={key: getattr(FlowHyperparameters, key) for key in unset})


def boost_table(
    table: CubeTable, plan: Plan, options: BoostOptions, runner: Runner
) -> tuple[FlowEnsemble, dict[str, Any]]:
    """The density, and facts about it."""
    if table.rows < FOLDS:
        raise DataError(f"Boosting holds rows out, so it needs at least {FOLDS}. Use dopt.fit.")
    rows, weights = in_cube(table, runner, options.max_rows or _MAX_VALUES // plan.p)
    if len(rows) < table.rows:
        warn(f"Boosting grows its trees on a sample of {len(rows):,} rows of {table.rows:,} (max_rows).")
    fit_options = plan.options
    tree = plan.h, fit_options.commit, plan.deeper, fit_options.rho, fit_options.alpha, plan.min_samples, plan.max_depth
    params = FlowHyperparameters(*tree, learning_rate=options.step, max_trees=options.trees)
    space = table.encoder.space
    borders = [marginal.to_unit(places) for marginal, places in zip(space.marginals, table.borders, strict=True)]
    parting = choose_parting(rows, weights, borders)
    rows = np.ascontiguousarray(rows)
    parting_gain = float(np.average(parting.carry(rows), weights=weights))
    with runner.phase("boost", options.models) as heartbeat:
        shared = runner.share("boost-rows", rows), runner.share("boost-weights", weights)
        fits = runner.each(
            "boost", fit_flow, [(*shared, fit_options.seed, k, params, heartbeat) for k in range(options.models)]
        )
    gains = (parting.gains(plan.p) + np.mean([fit.gains for fit in fits], axis=0)).clip(0)
    return FlowEnsemble(parting, tuple(fit.flow for fit in fits)), {
        "step": options.step,
        "models": options.models,
        "rows_boosted": len(rows),
        "held_out_gain": parting_gain + float(np.mean([fit.held_out_gain for fit in fits])),
        "gain_shares": dict(zip(space.columns, (gains / (gains.sum() or 1)).tolist(), strict=True)),
    }
