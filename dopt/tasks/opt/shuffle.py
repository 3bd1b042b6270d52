"""The phases `shuffle` and `regroup`: bring together the rows of each leaf of the crown.

On a scratch store, a piece that `encode` wrote stays where it is if it lies within one leaf. For the others, each chunk
writes a second file, with one piece for each leaf.

With many files and many leaves, reading a piece from each would be a flood of small reads. So then all the pieces move,
and their files are regrouped, in rounds: a few files with many leaves become a few files with fewer. The reads then
grow with the chunks plus the leaves, and not with their product.
"""

import math
from collections.abc import Callable, Sequence
from functools import partial
from itertools import count, pairwise
from typing import Any, NamedTuple

import numpy as np

from dopt.cluster.folders import Folder
from dopt.cluster.runner import Runner
from dopt.models.opt.lookahead.routing import Path, Route, RowRun
from dopt.tasks.opt.code_store import CodeStore
from dopt.tasks.opt.encode import EncodedTable, file_name, joined_pieces


class LeafFiles(NamedTuple):
    """Some consecutive leaves, and the files that have a piece for each of them."""

    leaves: range
    names: list[str]


class LeafLocation(NamedTuple):
    """Where one leaf's rows are."""

    store: CodeStore
    places: list[tuple[list[str], int]]  # some files, and the place of a piece in each of them

    def codes(self) -> np.ndarray:
        return self.store.gather([(name, place) for names, place in self.places for name in names], 1)[0]


def codes_of(source: Any) -> np.ndarray:
    """Of one leaf, from its location or from its pieces."""
    if isinstance(source, LeafLocation):
        return source.codes()
    return np.hstack(list(source.flat) if isinstance(source, np.ndarray) else source)


def shuffle(encoded: EncodedTable, paths: list[Path], runner: Runner) -> list[Any]:
    """For each leaf, where its rows are stored; or if the codes are on the workers, a delayed array of its pieces."""
    route = Route(paths)
    store = encoded.store
    journal = runner.journal if encoded.is_lasting else Folder(None)
    entry = runner.entry("shuffle")  # whatever happens, so that later checkpoints have the same names
    settled: dict[Path, list[int]] = {}  # for each leaf, the places of the pieces that lie within it
    moving = []
    for place, region in enumerate(encoded.regions):
        holder = route.holder(region)
        if holder in route.targets:
            settled.setdefault(holder, []).append(place)
        elif holder in route.cuts:
            moving.append(place)
    if store is None:
        from dopt.cluster.exchange import exchange  # and with it Dask, which a small fit never needs

        split = partial(_split_chunk, route, settled, moving)
        return exchange(runner.client, "shuffle", encoded.chunks, split, len(paths))
    chunks = range(encoded.chunks.numblocks[0])
    stored = {path: LeafLocation(store, []) for path in paths}
    if min(len(chunks), max(len(paths), len(encoded.regions))) <= store.scratch_store.max_fan:
        names = [file_name(chunk) for chunk in chunks]
        for path, places in settled.items():
            stored[path].places.extend((names, place) for place in places)
        settled = {}
    if moving or settled:
        move = partial(file_chunk, partial(_split_chunk, route, settled, moving), store, _shuffled_name)
        journal.remember(entry, partial(runner.reduce_anew, "shuffle", encoded.chunks, move, sum))
        names = [_shuffled_name(chunk) for chunk in chunks]
        places_of_leaves = regroup(store, names, len(paths), runner, entry if encoded.is_lasting else None)
        for location, own in zip(stored.values(), places_of_leaves, strict=True):
            location.places.append(own)
    return list(stored.values())


def regroup(
    store: CodeStore, names: list[str], leaves: int, runner: Runner, entry: str | None
) -> list[tuple[list[str], int]]:
    """From files that have a piece for each leaf, to each leaf's files and its place in them.

    Each round is remembered under `entry`, if there is one.
    """
    journal = runner.journal if entry else Folder(None)
    filed = [LeafFiles(range(leaves), names)]
    for turn in count():
        filed, jobs = regrouped(filed, turn, store.scratch_store.max_fan)
        if not jobs:
            break
        journal.remember(f"{turn}.{entry}", partial(_regroup_all, store, jobs, runner))
    return [(own.names, place) for own in filed for place in range(len(own.leaves))]


def regrouped(
    filed: Sequence[LeafFiles], turn: int, max_fan: int
) -> tuple[list[LeafFiles], list[tuple[list[str], int, int, str]]]:
    """One round. Each of its jobs has the files to read, a range of places in them, and the file to write."""
    after = []
    jobs = []
    for leaves, names in filed:
        fewer = min(len(leaves), len(names))
        if fewer <= max_fan:
            after.append(LeafFiles(leaves, names))
            continue
        fan = math.ceil(fewer ** (1 / math.ceil(math.log(fewer, max_fan))))
        for first, stop in pairwise(len(leaves) * k // fan for k in range(fan + 1)):
            written = [f"regrouped-{turn}-{leaves[first]}-{start}" for start in range(0, len(names), fan)]
            jobs += [(names[k * fan : (k + 1) * fan], first, stop, name) for k, name in enumerate(written)]
            after.append(LeafFiles(leaves[first:stop], written))
    return after, jobs


def _regroup_all(store: CodeStore, jobs: Sequence[tuple[Any, ...]], runner: Runner) -> None:
    with runner.phase("regroup", len(jobs)) as heartbeat:
        runner.each("regroup", partial(_regroup, store), jobs, heartbeat)


def _regroup(store: CodeStore, names: list[str], first: int, stop: int, name: str) -> None:
    store.put(name, store.gather([(source, first) for source in names], stop - first))


def _split_chunk(
    route: Route, settled: dict[Path, list[int]], moving: list[int], row: np.ndarray, _: int
) -> list[np.ndarray]:
    """For each leaf, its part of the `moving` pieces, and any that are `settled` in it."""
    codes = joined_pieces(row, moving)
    parts = route.split(RowRun(codes, 0, codes.shape[1]))
    by_leaf = zip(parts, route.targets, strict=True)
    return [np.hstack([part, *row[0, settled[path]]]) if path in settled else part for part, path in by_leaf]


def _shuffled_name(chunk: int) -> str:
    return f"shuffled-{chunk}"


def file_chunk(split: Any, store: CodeStore, name_of: Callable[[int], str], block: np.ndarray, chunk: int) -> int:
    store.put(name_of(chunk), split(block, chunk))
    return 1
