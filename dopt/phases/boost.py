"""The phase `boost`: one task for each flow, on as many rows as one task can hold."""

from dataclasses import replace
from typing import Any

import numpy as np

from dopt.boosting.flow import FOLDS, Recipe, choose_parting, fit_flow
from dopt.cluster.runner import Runner
from dopt.density.boosted import Boosted
from dopt.errors import DataError, OptionError, warn
from dopt.options import BoostOptions, FitOptions
from dopt.phases.cube_rows import in_cube
from dopt.phases.plan import Plan
from dopt.phases.prepare import Prepared

MOST_VALUES = 1 << 22


def for_boosting(options: FitOptions) -> FitOptions:
    """The options of its trees, with its own defaults."""
    for key in ("method", "masses", "time_budget"):
        if (value := getattr(options, key)) != FitOptions.model_fields[key].default:
            raise OptionError(f"Boosting cannot take {key}={value!r}: it shrinks the posterior masses of LL-OPT trees.")
    if options.max_memory is not None:
        raise OptionError("Boosting cannot take max_memory: max_rows bounds its memory.")
    if options.lookahead == "adaptive":
        raise OptionError("Boosting cannot take lookahead='adaptive'. Its default looks deeper by itself.")
    return options.model_copy(update={key: getattr(Recipe, key) for key in {"alpha", "rho"} - options.model_fields_set})


def boost_table(table: Prepared, plan: Plan, options: BoostOptions, runner: Runner) -> tuple[Boosted, dict[str, Any]]:
    """The density, and facts about it."""
    if table.rows < FOLDS:
        raise DataError(f"Boosting holds rows out, so it needs at least {FOLDS}. Use dopt.fit.")
    rows, weights = in_cube(table, runner, options.max_rows or MOST_VALUES // plan.p)
    if len(rows) < table.rows:
        warn(f"Boosting grows its trees on a sample of {len(rows):,} rows of {table.rows:,} (max_rows).")
    chosen = plan.options
    recipe = Recipe(plan.h, chosen.commit, plan.deeper, chosen.rho, chosen.alpha, plan.min_samples, plan.max_depth)
    recipe = replace(recipe, step=options.step, trees=options.trees)
    space = table.encoder.space
    borders = [marginal.to_unit(places) for marginal, places in zip(space.marginals, table.borders, strict=True)]
    parting = choose_parting(rows, weights, borders)
    rows = np.ascontiguousarray(rows)
    parted = float(np.average(parting.carry(rows), weights=weights))
    with runner.phase("boost", options.models) as pulse:
        shared = runner.share("boost-rows", rows), runner.share("boost-weights", weights)
        fitted = runner.each(
            "boost", fit_flow, [(*shared, chosen.seed, k, recipe, pulse) for k in range(options.models)]
        )
    gains = (parting.gains(plan.p) + np.mean([part.gains for part in fitted], axis=0)).clip(0)
    return Boosted(parting, tuple(part.flow for part in fitted)), {
        "step": options.step,
        "models": options.models,
        "rows_boosted": len(rows),
        "held_out_gain": parted + float(np.mean([part.held_out for part in fitted])),
        "gain_shares": dict(zip(space.columns, (gains / (gains.sum() or 1)).tolist(), strict=True)),
    }
