"""A rule between a table's columns, as a user sees it."""

from functools import partial
from typing import Any

import numpy as np

from dopt.io.columns import are_unnamed
from dopt.models.rules.constraint import Constraint
from dopt.models.rules.text import as_text, share_in_words
from dopt.queries.rows import map_rows, open_some, read_rows
from dopt.queries.rules import is_broken
from dopt.transforms.space import Space


class Rule:
    """Something exact in a table, such as `total = net + tax`. Get them from `Density.rules`; `str` gives the formula.

    Attributes
    ----------
    columns : list of str
        Those that it has, in the table's order.
    share : float
        The fraction of the fitted rows that obey it.

    Examples
    --------
    >>> import dopt
    >>> net = [k * 37 % 101 + 1 for k in range(100)]
    >>> (rule,) = dopt.estimate({"net": net, "gross": [own * 1.25 for own in net]}).rules
    >>> str(rule), rule.share
    ('gross = 1.25 * net', 1.0)
    >>> rule.holds({"net": [4, 4, None], "gross": [5, 6, 7]})
    array([ True, False,  True])
    """

    def __init__(self, space: Space, constraint: Constraint) -> None:
        self._whole = space
        self._constraint = constraint
        self.columns = [name for name in space.columns if name in constraint.columns]
        self.share = constraint.share

    def __str__(self) -> str:
        return as_text(self._constraint.expression)

    def __repr__(self) -> str:
        return f"<dopt.Rule {self}, in {share_in_words(self.share)} of the rows>"

    def holds(self, x: Any) -> Any:
        """A boolean for each row. It is true where a needed cell is missing, unless such blanks counted as 0.

        Parameters
        ----------
        x : anything that `Density.logpdf` takes
            If its columns have names, it needs only those of the rule.
        """
        names = open_some(self._whole, x).names
        is_whole = are_unnamed(names) and len(names) != len(self.columns)
        space = self._whole if is_whole else self._whole.select([*map(self._whole.columns.index, self.columns)])
        return map_rows(partial(_holds, space, self._constraint), "holds", read_rows(space, x), np.empty(0, bool))


def _holds(space: Space, rule: Constraint, _first_row: int, block: np.ndarray) -> np.ndarray:
    return ~is_broken(space, rule, block)
