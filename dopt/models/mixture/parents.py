"""Choose the parent of each categorical variable. The pairs that a pilot fit explains worst come first."""

from collections.abc import Sequence
from itertools import combinations

import numpy as np
from scipy.special import gammaln

from dopt.models.mixture.categorical import MISSING, NO_PARENT, Categorical, independent, probabilities
from dopt.models.mixture.hyperparameters import HYPER
from dopt.models.mixture.model import Mixture
from dopt.models.mixture.rows import Rows

_PSEUDO_COUNTS = 4.0 ** np.arange(-2, 7)
_MOST_PAIRS = 1 << 20  # of states, between a parent and a child
_MOST_CHILDREN = 8  # whose probabilities multiply without underflow


def with_parents(rows: Rows, pilot: Mixture) -> list[Categorical]:
    """The variables of a single component. Those of the pilot fit have no parents."""
    frequencies = [own.frequencies for own in pilot.variables]
    in_components = [probabilities(pilot.variables, v) for v in range(len(frequencies))]
    links = []  # the evidence against the pilot fit, that against independence, the parent and the child
    for pair in combinations(range(len(frequencies)), 2):
        parent, child = sorted(pair, key=lambda v: len(frequencies[v]))  # the fewer states are cheaper to sum over
        if len(frequencies[parent]) * len(frequencies[child]) <= _MOST_PAIRS:
            counts = _counts(rows, frequencies, parent, child)
            explained = (in_components[parent] * pilot.weight) @ in_components[child].T
            evidence = _evidence(counts, np.broadcast_to(counts.sum(axis=0) + 1e-9, counts.shape))
            if evidence > HYPER.parent_evidence:
                misfit = _evidence(counts, explained)
                links.append((misfit * (misfit > HYPER.parent_evidence), evidence, parent, child))
    variables = independent(frequencies)
    for _, _, parent, child in sorted(links, reverse=True):
        parents = [variable.parent for variable in variables]
        if child in parents and parent not in parents:
            parent, child = child, parent
        is_free = parents[parent] == parents[child] == NO_PARENT and child not in parents
        if is_free and parents.count(parent) < _MOST_CHILDREN:
            counts = _counts(rows, frequencies, parent, child)
            pseudo_count = _best_pseudo_count(counts, frequencies[child])
            counts += pseudo_count * frequencies[child]
            table = counts / counts.sum(axis=1, keepdims=True)
            variables[child] = variables[child]._replace(parent=parent, pair=table, pair_pseudo_count=pseudo_count)
    return variables


def _counts(rows: Rows, frequencies: Sequence[np.ndarray], parent: int, child: int) -> np.ndarray:
    shape = len(frequencies[parent]), len(frequencies[child])
    has_both = (rows.states[parent] != MISSING) & (rows.states[child] != MISSING)
    cells = rows.states[parent, has_both] * shape[1] + rows.states[child, has_both]
    return np.bincount(cells, rows.weights[has_both], shape[0] * shape[1]).reshape(shape)


def _evidence(counts: np.ndarray, expected: np.ndarray) -> float:
    """That each row of the counts has Dirichlet probabilities around those expected, and not just those."""
    rows, columns = np.nonzero(counts)
    seen = counts[rows, columns]
    frequencies = (expected[rows, columns] / expected.sum(axis=1)[rows]).clip(1e-12)
    alpha = _PSEUDO_COUNTS[:, None] * frequencies
    evidence = (gammaln(seen + alpha) - gammaln(alpha)).sum(axis=1)
    evidence -= (gammaln(counts.sum(axis=1) + _PSEUDO_COUNTS[:, None]) - gammaln(_PSEUDO_COUNTS[:, None])).sum(axis=1)
    return float(evidence.max() - seen @ np.log(frequencies))


def _best_pseudo_count(counts: np.ndarray, frequencies: np.ndarray) -> float:
    """The one that best predicts each row from the others. Where no row breaks a rule, it is next to nothing."""
    rows, columns = np.nonzero(counts * (counts.sum(axis=0) > 1))
    seen = counts[rows, columns]
    others = (counts.sum(axis=1)[rows] - 1).clip(0)
    predicted = ((seen - 1).clip(0) + _PSEUDO_COUNTS[:, None] * frequencies[columns]) / (
        others + _PSEUDO_COUNTS[:, None]
    )
    return float(_PSEUDO_COUNTS[(np.log(predicted) @ seen).argmax()])
