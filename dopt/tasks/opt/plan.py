"""The options of a fit, with the defaults that depend on the table worked out."""

import math
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from dopt.errors import OptionError
from dopt.models.opt.evidence import MAX_CUTS, OptPrior, make_prior
from dopt.models.opt.lookahead.cuts import Search, check_lookahead
from dopt.models.opt.nodes import Tree
from dopt.preprocess.encoding.cube_table import CubeTable
from dopt.preprocess.encoding.encoder import Encoder
from dopt.preprocess.facts import per_row_facts, tie_facts
from dopt.support.options import FitOptions

_FEW_COLUMNS = 6
_CUTS = 20  # for each column
_HEAVY_ROW = 20  # times the mean weight


@dataclass(frozen=True)
class Plan:
    """The hyperparameters of OPT and LL-OPT for one table. Those that never depend on it, ρ, α and q, are options."""

    options: FitOptions
    p: int  # columns
    h: int  # the lookahead
    min_samples: int  # a region with no more rows is terminal
    max_depth: int  # and so is one of so many cuts
    unit: float = 1.0  # the effective rows in a unit of coded weight

    def suited_to(self, table: CubeTable) -> Self:
        """The plan with the defaults that follow from a table's rows.

        Regions stay large enough that no one heavy row makes a spike, and may go deep enough to reach a point mass.
        """
        min_samples = self.options.min_samples or (
            int(table.heaviest) if table.heaviest > _HEAVY_ROW else self.min_samples
        )
        deeper = _cuts_for_point_masses(table.encoder) if self.options.max_depth is None else 0
        return replace(self, unit=table.unit, min_samples=min_samples, max_depth=self.max_depth + deeper)

    def can_follow(self, table: CubeTable) -> bool:
        """Whether a tree would cut at all of a table's borders, and move the masses there far enough from a half."""
        borders = sum(map(len, table.borders))
        has_rows = table.rows >= 8 * self.min_samples
        return 0 < 2 * borders <= self.max_depth and has_rows and self.options.alpha <= 2

    def prior(self) -> OptPrior:
        return make_prior(self.p, self.options.rho, self.options.alpha, self.min_samples, self.max_depth, self.unit)

    @property
    def deeper(self) -> bool:
        return not isinstance(self.options.lookahead, int)

    def search(self, rows: int, h: int) -> Search:
        return Search(self.p, rows, h, self.options.commit, self.deeper)

    def masses(self, tree: Tree) -> np.ndarray:
        return tree.masses(self.options.alpha if self.options.masses == "posterior" else 0)

    def describe(self, table: CubeTable) -> dict[str, Any]:
        """A density's `info`."""
        ties = dict(zip(table.encoder.space.columns, table.encoder.dequantizer.ties, strict=True))
        looking = {"lookahead": self.h, "commit": self.options.commit, "deeper_look": self.deeper}
        return {
            **self.options.model_dump(include={"method", "rho", "alpha", "masses", "transform", "seed"}),
            **(looking if self.options.method == "lookahead" else {}),
            **per_row_facts(self.options, table.is_weighted),
            "min_samples": self.min_samples,
            "max_depth": self.max_depth,
            **tie_facts(ties),
            **table.facts,
        }


def _cuts_for_point_masses(encoder: Encoder) -> int:
    """Past the usual ones. The copula needs none, as it gives a point mass its part of the cube."""
    if encoder.space.transform != "linear":
        return 0
    cuts = 0
    for ties, marginal in zip(encoder.dequantizer.ties, encoder.space.marginals, strict=True):
        if ties.point_masses:
            narrowest = ties.zones.width[ties.zones.width > 0].min()
            needed = math.ceil(math.log2(np.ptp(marginal.table())) - math.log2(narrowest)) + 4
            cuts += min(max(needed, _CUTS), MAX_CUTS) - _CUTS
    return cuts


def options_for_tree(info: dict[str, Any]) -> dict[str, Any]:
    """From a density's `info`, the options that grow such a tree on rows that are in its cube."""
    options: dict[str, Any] = {
        key: info[key] for key in ("method", "commit", "rho", "alpha", "min_samples", "max_depth") if key in info
    }
    if info["method"] == "lookahead":
        adaptive = "adaptive" if "stopped_by" in info else None
        options["lookahead"] = adaptive if info["deeper_look"] else max(info["lookahead"], info["commit"])
    masses = "empirical" if info["masses"] == "empirical" else "posterior"
    return options | {"masses": masses, "transform": "linear", "bounds": (0, 1), "resolution": None}


def make_plan(options: FitOptions, p: int) -> Plan:
    """The plan for p columns, or an error if it cannot work."""
    max_depth = _CUTS * p if options.max_depth is None else options.max_depth
    if options.method != "lookahead":
        return Plan(options, p, max_depth, options.min_samples or 1, max_depth)
    h = 1 if options.lookahead == "adaptive" else options.lookahead or (3 if p <= _FEW_COLUMNS else 2)
    if options.commit > h and options.lookahead != "adaptive":
        raise OptionError(f"commit must be at most lookahead, which is {h}, not {options.commit}.")
    h = min(h, max(max_depth, 1))  # a look past the deepest level sees no more
    check_lookahead(p, h)
    return Plan(options, p, h, options.min_samples or 5, max_depth)
