"""LL-OPT from its phases: encode, count the crown, shuffle the rows to its leaves, and grow a subtree from each."""

from functools import partial

import numpy as np

from dopt.cluster.folders import Folder
from dopt.cluster.runner import Runner
from dopt.phases.count import count_crown, first_guess
from dopt.phases.encode import Encoded, encode_in_memory, encode_in_scratch, on_all_codes
from dopt.phases.in_place import grow_in_place
from dopt.phases.prepare import Prepared
from dopt.phases.shuffle import shuffle
from dopt.phases.subtree import grow_below, grow_subtrees
from dopt.tree.evidence import Prior
from dopt.tree.lookahead.cuts import Search
from dopt.tree.nodes import ROWS, Tree, finish, graft


class Grower:
    """Grows trees on one table, which it encodes into scratch at most once."""

    def __init__(self, table: Prepared, runner: Runner, folder: Folder) -> None:
        self.table = table
        self.runner = runner
        self.folder = folder
        self._encoded: Encoded | None = None

    def lookahead(self, search: Search, prior: Prior) -> Tree:
        """The LL-OPT tree. A table that one task can hold has an empty crown, and needs no scratch."""
        table = self.table
        if table.rows <= table.task_rows:
            with self.runner.phase("subtree", table.rows) as pulse:
                draft = on_all_codes(table, self.runner, "subtree", partial(grow_below, (), search, prior, pulse))
        elif table.in_memory:
            codes = encode_in_memory(table, self.runner)
            draft = grow_in_place(codes, search.looks(), prior, table.task_rows, self.runner)
        else:
            draft = self._grow_in_scratch(search, prior)
        return finish(draft, prior.p, prior.unit)

    def _grow_in_scratch(self, search: Search, prior: Prior) -> np.ndarray:
        known = {}
        if self._encoded is None:
            guess = first_guess(self.table, search, prior, self.runner)
            self._encoded = encode_in_scratch(self.table, guess, search, self.runner, self.folder)
            known = dict(zip(guess.requests, self._encoded.glance.counts, strict=True))
        crown = count_crown(self.table, self._encoded, known, search, prior, self.runner)
        nodes = crown.subtrees()
        drafts = []
        if nodes:
            paths = [crown.paths[node] for node in nodes]
            sizes = [crown.nodes[node][ROWS] for node in nodes]
            shuffled = shuffle(self._encoded, paths, self.runner)
            drafts = grow_subtrees(shuffled, paths, sizes, search, prior, self.runner)
        return graft(np.array(crown.nodes), dict(zip(nodes, drafts, strict=True)))
