"""What each `effort` of `dopt.estimate` may spend."""

from typing import NamedTuple

from dopt.models.regression.hyperparameters import Budget

_FEW_ROWS = 4096  # with more, a joint model has half the folds
_JOINT_RATE = 1.5  # times the learning rates of a target


class Effort(NamedTuple):
    rows: int  # in the sample
    components: int  # the most of one mixture
    transforms: int  # the most sets of marginal transforms that get members
    fits: int  # after the first of each candidate
    learning_rate: float  # of uncentred trees
    passes: int  # of EM over a table that is larger than the sample
    shard_values: int  # of such a table, for each member
    folds: int  # of each regression
    rate_multiplier: float  # multiplies the learning rates of its trees
    cells: int  # the most of a link's Pólya trees
    rounds: int  # of grids, for a table that is larger than the sample

    def budget(self, rows: int, seed: int) -> Budget:
        """For each conditional of a joint model."""
        folds = self.folds if rows <= _FEW_ROWS else (self.folds + 1) // 2
        return Budget(folds, _JOINT_RATE * self.rate_multiplier, seed, self.cells)


# fmt: off
EFFORTS = {
    #                  rows  components transforms fits rate passes shard_values folds multiplier cells rounds
    "quick":    Effort(1 << 16,   64,       1,       0,  0.3,  1,     1 << 19,     3,   2.5,       16,    2),
    "normal":   Effort(1 << 17,  320,       2,       4,  0.1,  2,     1 << 21,     5,   1.0,       32,    4),
    "thorough": Effort(1 << 19, 1024,       2,      16,  0.1,  5,     1 << 22,    10,   0.5,       64,    6),
}
# fmt: on
