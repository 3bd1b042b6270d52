"""Choose the parent of each discrete variable: the pairs with the most evidence of dependence come first."""

from collections.abc import Sequence
from itertools import combinations
from typing import NamedTuple

import numpy as np
from scipy.special import gammaln

from dopt.classes.levels import GAP, NO_PARENT, Prior, Variable

_PULLS = 4.0 ** np.arange(-5, 7)
_MOST_PAIRS = 1 << 20  # of states, in one link
_MOST_CHILDREN = 8  # whose probabilities multiply without underflow
_LEAST_EVIDENCE = 5.0  # nats
_FIRST_TILT_PULL = 4.0


class Link(NamedTuple):
    evidence: float
    parent: int
    child: int
    pull: float


def linked(states: np.ndarray, weights: np.ndarray, shares: Sequence[np.ndarray]) -> tuple[list[Variable], list[Prior]]:
    """The variables of a single class, and their priors. `states` has the shape (rows, variables)."""
    links = []
    for pair in combinations(range(len(shares)), 2):
        if len(shares[pair[0]]) * len(shares[pair[1]]) <= _MOST_PAIRS:
            counts = _counts(states, weights, shares, *pair)
            links += [Link(*_evidence(counts, *pair)), Link(*_evidence(counts.T, *pair[::-1]))]
    variables = [Variable(NO_PARENT, own[None], np.ones((len(own), 1))) for own in shares]
    priors = [Prior(own, 1.0, _FIRST_TILT_PULL) for own in shares]
    for evidence, parent, child, pull in _best_first(links, shares):
        parents = [variable.parent for variable in variables]
        is_free = parents[parent] == parents[child] == NO_PARENT and child not in parents
        if evidence > _LEAST_EVIDENCE and is_free and parents.count(parent) < _MOST_CHILDREN:
            pair_counts = _counts(states, weights, shares, parent, child) + pull * shares[child]
            pair_shares = pair_counts / pair_counts.sum(axis=1, keepdims=True)
            variables[child] = variables[child]._replace(parent=parent, pair=pair_shares)
            priors[child] = priors[child]._replace(pair_pull=pull)
    return variables, priors


def _best_first(links: list[Link], shares: Sequence[np.ndarray]) -> list[Link]:
    """Of the two directions of a link, the one whose parent has fewer states, and so is cheaper to sum over."""
    strength = {(link.parent, link.child): link.evidence for link in links}

    def rank(link: Link) -> tuple[float, int]:
        return -max(link.evidence, strength[link.child, link.parent]), len(shares[link.parent])

    return sorted(links, key=rank)


def _counts(
    states: np.ndarray, weights: np.ndarray, shares: Sequence[np.ndarray], parent: int, child: int
) -> np.ndarray:
    shape = len(shares[parent]), len(shares[child])
    has_both = (states[:, parent] != GAP) & (states[:, child] != GAP)
    cells = states[has_both, parent] * shape[1] + states[has_both, child]
    return np.bincount(cells, weights[has_both], shape[0] * shape[1]).reshape(shape)


def _evidence(counts: np.ndarray, parent: int, child: int) -> tuple[float, int, int, float]:
    """Against independence, if each row of the counts has Dirichlet shares around those of all."""
    rows, columns = np.nonzero(counts)
    seen = counts[rows, columns]
    shares = counts.sum(axis=0)[columns] / (seen.sum() or 1)
    imagined = _PULLS[:, None] * shares
    evidence = (gammaln(seen + imagined) - gammaln(imagined)).sum(axis=1)
    evidence -= (gammaln(counts.sum(axis=1) + _PULLS[:, None]) - gammaln(_PULLS[:, None])).sum(axis=1)
    return float(evidence.max() - seen @ np.log(shares)), parent, child, float(_PULLS[evidence.argmax()])
