"""LL-OPT on a very large table, whose pilot chooses the crown: one pass sorts the rows, and then the subtrees grow."""

from collections.abc import Sequence
from functools import partial
from itertools import chain
from typing import Any

import numpy as np

from dopt.cluster.folders import Folder
from dopt.cluster.runner import Runner
from dopt.models.opt.evidence import OptPrior
from dopt.models.opt.lookahead.cuts import Search
from dopt.models.opt.lookahead.pilot import choose_leaves, with_crown
from dopt.models.opt.lookahead.routing import Route, RowRun
from dopt.models.opt.nodes import ROWS
from dopt.preprocess.encoding.cube_table import CubeTable
from dopt.preprocess.encoding.encoder import Encoder
from dopt.tasks.opt.code_store import CodeStore
from dopt.tasks.opt.encode import file_name
from dopt.tasks.opt.shuffle import LeafLocation, file_chunk, regroup
from dopt.tasks.opt.subtrees import check_rows, grow_subtrees


def grow_piloted(
    table: CubeTable, search: Search, prior: OptPrior, runner: Runner, folder: Folder
) -> np.ndarray | None:
    """The draft of the whole tree, or None if the pilot cannot divide the table into tasks."""
    pilot = table.encoder.encode_sample(table.pilot_rows)
    job = pilot, table.rows / pilot.shape[1], search, prior, table.task_rows
    (leaves,) = runner.once("guess", partial(runner.each, "guess", choose_leaves, [job]))
    if not leaves:
        return None
    sources = _sorted_rows(table, Route(leaves), runner, folder)
    drafts = grow_subtrees(leaves, sources, search, prior, runner, are_exact=False)
    draft = with_crown(dict(zip(leaves, drafts, strict=True)), prior)
    check_rows(draft[0, ROWS], table.rows)
    return draft


def _sorted_rows(table: CubeTable, route: Route, runner: Runner, folder: Folder) -> Sequence[Any]:
    """For each leaf, what `codes_of` takes."""
    sort = partial(_sort, table.encoder, route)
    if table.in_memory:
        return list(zip(*runner.reduce("encode", table.chunks, partial(_listed, sort), _joined), strict=True))
    if (scratch_store := folder.scratch_store(runner.client)) is None:
        from dopt.cluster.exchange import exchange

        return exchange(runner.client, "encode", table.chunks, sort, len(route.targets))
    store = CodeStore(scratch_store, table.encoder.width)
    is_lasting = folder.is_shared(runner.client)
    runner.reduce("encode", table.chunks, partial(file_chunk, sort, store, file_name), sum, is_lasting)
    names = [file_name(chunk) for chunk in range(table.chunks.numblocks[0])]
    places = regroup(store, names, len(route.targets), runner, runner.entry("regroup") if is_lasting else None)
    return [LeafLocation(store, [place]) for place in places]


def _sort(encoder: Encoder, route: Route, block: np.ndarray, chunk: int) -> list[np.ndarray]:
    codes = encoder.encode(block, chunk)
    return route.split(RowRun(codes, 0, codes.shape[1]))


def _listed(sort: Any, block: np.ndarray, chunk: int) -> list[list[np.ndarray]]:
    return [sort(block, chunk)]


def _joined(parts: Sequence[list[Any]]) -> list[Any]:
    return list(chain(*parts))
