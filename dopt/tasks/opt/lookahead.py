"""LL-OPT from its phases: encode, count the crown, shuffle the rows to its leaves, and grow a subtree from each."""

from functools import partial

import numpy as np

from dopt.cluster.folders import Folder
from dopt.cluster.runner import Runner
from dopt.models.opt.evidence import OptPrior
from dopt.models.opt.lookahead.cuts import Search
from dopt.models.opt.nodes import ROWS, Tree, finish, graft
from dopt.preprocess.encoding.cube_table import CubeTable
from dopt.tasks.opt.count import count_crown, first_guess
from dopt.tasks.opt.encode import EncodedTable, encode_in_memory, encode_in_scratch, on_all_codes
from dopt.tasks.opt.in_place import grow_in_place
from dopt.tasks.opt.piloted import grow_piloted
from dopt.tasks.opt.shuffle import shuffle
from dopt.tasks.opt.subtrees import grow_below, grow_subtrees


class Grower:
    """Grows trees on one table, which it encodes into scratch at most once."""

    def __init__(self, table: CubeTable, runner: Runner, folder: Folder) -> None:
        self.table = table
        self.runner = runner
        self.folder = folder
        self._encoded: EncodedTable | None = None

    def lookahead(self, search: Search, prior: OptPrior) -> Tree:
        """The LL-OPT tree."""
        draft = grow_piloted(self.table, search, prior, self.runner, self.folder) if self.table.is_piloted else None
        return finish(self._grow_counted(search, prior) if draft is None else draft, prior.p, prior.unit)

    def _grow_counted(self, search: Search, prior: OptPrior) -> np.ndarray:
        """Exact counts choose every cut. A table that one task can hold has an empty crown, and needs no scratch."""
        table = self.table
        if table.rows <= table.task_rows:
            with self.runner.phase("subtree", table.rows) as heartbeat:
                return on_all_codes(table, self.runner, "subtree", partial(grow_below, (), search, prior, heartbeat))
        if table.in_memory:
            codes = encode_in_memory(table, self.runner)
            return grow_in_place(codes, search.looks(), prior, table.task_rows, self.runner)
        return self._grow_in_scratch(search, prior)

    def _grow_in_scratch(self, search: Search, prior: OptPrior) -> np.ndarray:
        known = {}
        if self._encoded is None:
            guess = first_guess(self.table, search, prior, self.runner)
            self._encoded = encode_in_scratch(self.table, guess, search, self.runner, self.folder)
            known = dict(zip(guess.requests, self._encoded.summary.counts, strict=True))
        crown = count_crown(self.table, self._encoded, known, search, prior, self.runner)
        nodes = crown.subtrees()
        drafts = []
        if nodes:
            leaves = {crown.paths[node]: crown.nodes[node][ROWS] for node in nodes}
            shuffled = shuffle(self._encoded, list(leaves), self.runner)
            drafts = grow_subtrees(leaves, shuffled, search, prior, self.runner, are_exact=True)
        return graft(np.array(crown.nodes), dict(zip(nodes, drafts, strict=True)))
