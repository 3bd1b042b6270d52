"""The phase `subtree`: grow the tree below each leaf of the crown. Each is one task, and a checkpoint."""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np

from dopt.cluster.heartbeat import Heartbeat
from dopt.cluster.runner import Runner
from dopt.errors import DataError
from dopt.models.opt.evidence import OptPrior
from dopt.models.opt.lookahead.cuts import Search
from dopt.models.opt.lookahead.routing import Path, depth_of
from dopt.models.opt.lookahead.subtree import grow
from dopt.tasks.opt.shuffle import codes_of


def grow_subtrees(
    leaves: Mapping[Path, int], sources: Sequence[Any], search: Search, prior: OptPrior, runner: Runner, are_exact: bool
) -> list[np.ndarray]:
    """The drafts of some leaves, which have so many rows, exactly or about. `codes_of` takes their sources."""
    sizes = list(leaves.values())
    with runner.phase("subtree", sum(sizes)) as heartbeat:
        jobs = list(zip(leaves, sizes, sources, strict=True))
        return runner.each_once(
            "subtree", partial(_grow, are_exact, search, prior, heartbeat), jobs, lambda k: heartbeat(sizes[k])
        )


def check_rows(found: int, rows: int) -> None:
    if found != rows:
        raise DataError(f"Scratch data changed during the fit: a region has {found:,} rows, not {rows:,}.")


def grow_below(path: Path, search: Search, prior: OptPrior, heartbeat: Heartbeat, codes: np.ndarray) -> np.ndarray:
    return grow(codes, depth_of(path, prior.p), search.looks(), prior, heartbeat)


def _grow(
    is_exact: bool, search: Search, prior: OptPrior, heartbeat: Heartbeat, path: Path, rows: int, source: Any
) -> np.ndarray:
    codes = codes_of(source)
    if is_exact:  # here, so that a wrong subtree never becomes a checkpoint
        check_rows(codes.shape[1], rows)
    return grow_below(path, search, prior, heartbeat, codes)
