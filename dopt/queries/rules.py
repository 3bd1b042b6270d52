"""Which rows break a model's rules. Blocks of rows count from the space's origins."""

from collections.abc import Sequence

import numpy as np

from dopt.models.rules.constraint import Constraint
from dopt.transforms.space import Space


def is_broken(space: Space, rule: Constraint, block: np.ndarray) -> np.ndarray:
    places = {name: space.columns.index(name) for name in rule.columns}
    values = {name: block[:, j] + float(space.origins[j]) for name, j in places.items()}
    return rule.is_broken(values | {name: np.where(np.isnan(values[name]), 0, values[name]) for name in rule.blanks})


def breach_scores(space: Space, rules: Sequence[Constraint], block: np.ndarray, rows: int) -> np.ndarray:
    """On the scale of outlier scores: how seldom a row breaks any rule that is as strict as the strictest it breaks."""
    scores = np.zeros(len(block))
    rate = 1 / rows
    for rule in sorted((rule for rule in rules if rule.is_listed), key=lambda rule: -rule.share):
        rate += 1 - rule.share
        scores = np.maximum(scores, is_broken(space, rule, block) * -np.log10(min(rate, 1)))
    return scores
