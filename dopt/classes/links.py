"""Choose the parent of each discrete variable. The pairs that a few classes explain worst come first."""

from collections.abc import Sequence
from itertools import combinations
from typing import NamedTuple

import numpy as np
from scipy.special import gammaln

from dopt.classes.expectation import Rows
from dopt.classes.levels import GAP, NO_PARENT, Prior, Variable
from dopt.classes.model import Classes

_PULLS = 4.0 ** np.arange(-2, 7)
_MOST_PAIRS = 1 << 20  # of states, in one link
_MOST_CHILDREN = 8  # whose probabilities multiply without underflow
_LEAST_EVIDENCE = 5.0  # nats
LOOSE_PULL = 4.0  # on tilts, while new classes find their differences


class Link(NamedTuple):
    surprise: float  # the evidence against the pilot
    evidence: float  # against independence
    parent: int
    child: int


def unlinked(shares: Sequence[np.ndarray]) -> tuple[list[Variable], list[Prior]]:
    """The variables of a single class, and their priors."""
    variables = [Variable(NO_PARENT, own[None], np.ones((len(own), 1))) for own in shares]
    return variables, [Prior(own, 1.0, LOOSE_PULL) for own in shares]


def linked(rows: Rows, shares: Sequence[np.ndarray], pilot: Classes) -> tuple[list[Variable], list[Prior]]:
    """As `unlinked`, with parents. The pilot has none."""
    in_classes = [pilot.levels.probabilities(v) for v in range(len(shares))]
    links = []
    for pair in combinations(range(len(shares)), 2):
        parent, child = sorted(pair, key=lambda v: len(shares[v]))  # the fewer states are cheaper to sum over
        if len(shares[parent]) * len(shares[child]) <= _MOST_PAIRS:
            counts = _counts(rows, shares, parent, child)
            explained = (in_classes[parent] * pilot.mixture.weight) @ in_classes[child].T
            evidence = _evidence(counts, np.broadcast_to(counts.sum(axis=0) + 1e-9, counts.shape))
            surprise = _evidence(counts, explained) if evidence > _LEAST_EVIDENCE else 0.0
            links.append(Link(surprise * (surprise > _LEAST_EVIDENCE), evidence, parent, child))
    variables, priors = unlinked(shares)
    for _, evidence, parent, child in sorted(links, reverse=True):
        parents = [variable.parent for variable in variables]
        if child in parents and parent not in parents:
            parent, child = child, parent
        is_free = parents[parent] == parents[child] == NO_PARENT and child not in parents
        if evidence > _LEAST_EVIDENCE and is_free and parents.count(parent) < _MOST_CHILDREN:
            counts = _counts(rows, shares, parent, child)
            pull = _best_pull(counts, shares[child])
            counts += pull * shares[child]
            variables[child] = variables[child]._replace(parent=parent, pair=counts / counts.sum(axis=1, keepdims=True))
            priors[child] = priors[child]._replace(pair_pull=pull)
    return variables, priors


def _counts(rows: Rows, shares: Sequence[np.ndarray], parent: int, child: int) -> np.ndarray:
    shape = len(shares[parent]), len(shares[child])
    has_both = (rows.states[:, parent] != GAP) & (rows.states[:, child] != GAP)
    cells = rows.states[has_both, parent] * shape[1] + rows.states[has_both, child]
    return np.bincount(cells, rows.weights[has_both], shape[0] * shape[1]).reshape(shape)


def _evidence(counts: np.ndarray, expected: np.ndarray) -> float:
    """That each row of the counts has Dirichlet shares around those expected, and not just those."""
    rows, columns = np.nonzero(counts)
    seen = counts[rows, columns]
    shares = (expected[rows, columns] / expected.sum(axis=1)[rows]).clip(1e-12)
    imagined = _PULLS[:, None] * shares
    evidence = (gammaln(seen + imagined) - gammaln(imagined)).sum(axis=1)
    evidence -= (gammaln(counts.sum(axis=1) + _PULLS[:, None]) - gammaln(_PULLS[:, None])).sum(axis=1)
    return float(evidence.max() - seen @ np.log(shares))


def _best_pull(counts: np.ndarray, shares: np.ndarray) -> float:
    """The one that best predicts each row from the others. Where no row breaks a rule, it is next to nothing."""
    rows, columns = np.nonzero(counts * (counts.sum(axis=0) > 1))
    seen = counts[rows, columns]
    others = (counts.sum(axis=1)[rows] - 1).clip(0)
    predicted = ((seen - 1).clip(0) + _PULLS[:, None] * shares[columns]) / (others + _PULLS[:, None])
    return float(_PULLS[(np.log(predicted) @ seen).argmax()])
