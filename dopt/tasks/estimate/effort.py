"""What each `effort` of `dopt.estimate` may spend."""

from typing import NamedTuple

from dopt.models.regression.hyperparameters import Budget

_FEW_ROWS = 4096  # with more, a joint model has fewer folds and a higher learning rate


class Effort(NamedTuple):
    rows: int  # in the sample
    components: int  # the most of one mixture
    transforms: int  # the most sets of marginal transforms that get members
    fits: int  # after the first of each candidate
    learning_rate: float  # of uncentred trees
    passes: int  # of EM over a table that is larger than the sample
    shard_values: int  # of such a table, for each member
    folds: int  # of each forest of a target
    rate_multiplier: float  # multiplies the learning rates of its trees

    def budget(self, rows: int, seed: int) -> Budget:
        """For each conditional of a joint model."""
        if rows <= _FEW_ROWS:
            return Budget(self.folds, 1.5 * self.rate_multiplier, seed)
        return Budget((self.folds + 1) // 2, 1.5 * self.rate_multiplier, seed)


# fmt: off
EFFORTS = {
    #                  rows  components transforms fits rate passes shard_values folds multiplier
    "quick":    Effort(1 << 16,   64,       1,       0,  0.3,  1,     1 << 19,     3,   2.5),
    "normal":   Effort(1 << 17,  320,       2,       4,  0.1,  2,     1 << 21,     5,   1.0),
    "thorough": Effort(1 << 19, 1024,       2,      16,  0.1,  5,     1 << 22,    10,   0.5),
}
# fmt: on
