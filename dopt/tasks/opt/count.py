"""The phases `guess` and `count`: settle the crown, the top of the tree, whose regions are too large for one task.

A sample guesses which regions the crown will ask about, and one pass counts them all exactly. The first such pass
is part of `encode`. A wrong guess costs another, which reads only the pieces that it needs, and never changes the tree.
"""

from functools import partial

import numpy as np

from dopt.cluster.runner import Runner, add_each
from dopt.models.opt.evidence import OptPrior
from dopt.models.opt.lookahead.crown import ChunkCounter, Crown, CrownGuess, Request, guess_crown
from dopt.models.opt.lookahead.cuts import FIRST_LOOK, Search
from dopt.models.opt.lookahead.routing import Route, RowRun, region_of
from dopt.preprocess.encoding.cube_table import CubeTable
from dopt.tasks.opt.encode import EncodedTable, joined_pieces


def first_guess(table: CubeTable, search: Search, prior: OptPrior, runner: Runner) -> CrownGuess:
    """From the rows that `scan` set aside. If there are none, it asks only for the root."""
    root: list[Request] = [((), FIRST_LOOK)]
    if not table.pilot_rows.shape[1]:
        return CrownGuess(root, [()])
    sample = table.encoder.encode_sample(table.pilot_rows)
    return _guess(runner, sample, table.rows / sample.shape[1], root, search, prior, table.task_rows)


def count_crown(
    table: CubeTable,
    encoded: EncodedTable,
    known: dict[Request, np.ndarray],
    search: Search,
    prior: OptPrior,
    runner: Runner,
) -> Crown:
    """Some counts may be `known` already."""
    crown = Crown(search.looks(), prior, table.task_rows, table.rows, encoded.summary.weight)
    counted: dict[Request, np.ndarray] = {}  # by region, which the crown may reach by other cuts than the guess did
    while True:
        counted.update({(region_of(path), look): counts for (path, look), counts in known.items()})
        crown.settle(lambda request: counted.get((region_of(request[0]), request[1])))
        if not crown.waiting:
            return crown
        guess = _guess(runner, encoded.summary.sample, encoded.one_in, crown.requests(), search, prior, table.task_rows)
        requests = [(path, look) for path, look in guess.requests if (region_of(path), look) not in counted]
        route = Route(path for path, _ in requests)
        places = [place for place, region in enumerate(encoded.regions) if route.meets(region)]
        count = partial(_count_chunk, requests, route, places, search)
        known = dict(zip(requests, runner.reduce("count", encoded.chunks, count, add_each), strict=True))


def _guess(runner: Runner, *job: object) -> CrownGuess:
    return runner.once("guess", partial(runner.each, "guess", guess_crown, [job]))[0]


def _count_chunk(
    requests: list[Request], route: Route, places: list[int], search: Search, row: np.ndarray, _: int
) -> list[np.ndarray]:
    codes = joined_pieces(row, places)
    counter = ChunkCounter(requests, search.looks(), search.p, len(codes))
    for path, rows in route.follow(RowRun(codes, 0, codes.shape[1])):
        counter.add(path, rows)
    return counter.finish()
