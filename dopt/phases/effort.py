"""What each `effort` of `dopt.estimate` may spend."""

from typing import NamedTuple


class Effort(NamedTuple):
    rows: int  # in the sample
    components: int  # the most of one base
    views: int
    fits: int  # after the first of each line
    step: float  # of uncentred trees
    passes: int  # of EM over a table that is larger than the sample
    hand_values: int  # of such a table, for each member
    folds: int  # of each forest of a target
    pace: float  # multiplies the steps of its trees


EFFORTS = {
    "quick": Effort(
        rows=1 << 16, components=64, views=1, fits=0, step=0.3, passes=1, hand_values=1 << 19, folds=3, pace=2.5
    ),
    "normal": Effort(
        rows=1 << 17, components=320, views=2, fits=4, step=0.1, passes=2, hand_values=1 << 21, folds=5, pace=1.0
    ),
    "thorough": Effort(
        rows=1 << 19, components=1024, views=2, fits=16, step=0.1, passes=5, hand_values=1 << 22, folds=10, pace=0.5
    ),
}
