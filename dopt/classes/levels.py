"""How each class shares out the *states* of the discrete variables: a category's levels, or a number's piles.

A variable may have a *parent*, which itself has none. In class k, given that the parent is in state a,

    P(state s) = pair[a, s] · tilt[s, k] / norm[a, k].

All the classes share `pair`, so a city stays in its country in every one. With no parent, `pair` has one row.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np
from scipy.special import gammaln

NO_PARENT = -1
GAP = -1  # in place of a state

_PULLS = 2.0 ** np.arange(-3, 15)


class Variable(NamedTuple):
    parent: int
    pair: np.ndarray  # (parent's states, states)
    tilt: np.ndarray  # (states, classes)

    @property
    def norm(self) -> np.ndarray:
        return self.pair @ self.tilt


class Tables(NamedTuple):
    """The variables end to end, for kernels. Each has its own stretch of the rows of each array."""

    parent: np.ndarray
    size: np.ndarray
    first_state: np.ndarray
    first_pair: np.ndarray
    first_norm: np.ndarray
    pair: np.ndarray
    tilt: np.ndarray
    log_tilt: np.ndarray
    inverse_norm: np.ndarray
    log_norm: np.ndarray


class Counts(NamedTuple):
    """Expected rows, laid out as `Tables`. A row counts for a variable only if it has a state of that."""

    states: np.ndarray  # as tilt
    pairs: np.ndarray
    parents: np.ndarray  # as norm


class Prior(NamedTuple):
    """The imagined rows that keep one variable's estimates from following chance."""

    shares: np.ndarray  # of its states, in the whole table
    pair_pull: float  # towards those shares, for each state of the parent
    tilt_pull: float  # towards no tilt, for each class


@dataclass(frozen=True)
class Levels:
    variables: Sequence[Variable]
    classes: int

    @cached_property
    def tables(self) -> Tables:
        own = self.variables
        none = np.empty((0, self.classes))
        tilt = np.concatenate([none, *(variable.tilt for variable in own)])
        norm = np.concatenate([none, *(variable.norm for variable in own)]).clip(1e-300)
        shapes = np.array([variable.pair.shape for variable in own], np.int64).reshape(-1, 2)
        with np.errstate(divide="ignore"):
            log_tilt = np.log(tilt)
        return Tables(
            parent=np.array([variable.parent for variable in own], np.int64),
            size=shapes[:, 1].copy(),
            first_state=np.r_[0, np.cumsum(shapes[:, 1])],
            first_pair=np.r_[0, np.cumsum(shapes.prod(axis=1))],
            first_norm=np.r_[0, np.cumsum(shapes[:, 0])],
            pair=np.concatenate([np.empty(0), *(variable.pair.ravel() for variable in own)]),
            tilt=tilt,
            log_tilt=log_tilt,
            inverse_norm=1 / norm,
            log_norm=np.log(norm),
        )

    def __getstate__(self) -> dict[str, object]:
        return {"variables": self.variables, "classes": self.classes}

    def of_classes(self, kept: np.ndarray) -> Self:
        return type(self)([own._replace(tilt=own.tilt.take(kept, axis=1)) for own in self.variables], len(kept))

    def probabilities(self, v: int) -> np.ndarray:
        """Of the states of a variable in each class, whatever its parent's."""
        own = self.variables[v]
        of_parent = 1.0 if own.parent == NO_PARENT else self.probabilities(own.parent)
        return own.tilt * (own.pair.T @ (of_parent / own.norm.clip(1e-300)))

    def given(self, likelihoods: Mapping[int, np.ndarray]) -> tuple[Self, np.ndarray]:
        """Given evidence that is so likely in each state of some variables; and its probability in each class."""
        variables = list(self.variables)
        for v, likelihood in likelihoods.items():
            variables[v] = variables[v]._replace(tilt=variables[v].tilt * likelihood[:, None])
        for v in likelihoods:
            if (parent := variables[v].parent) != NO_PARENT:
                kept = variables[v].norm / self.variables[v].norm.clip(1e-300)
                variables[parent] = variables[parent]._replace(tilt=variables[parent].tilt * kept)
        probability = np.ones(self.classes)
        for new, old in zip(variables, self.variables, strict=True):
            if new.parent == NO_PARENT and new is not old:
                probability *= new.norm[0] / old.norm[0].clip(1e-300)
        return replace(self, variables=variables), probability

    def refitted(self, counts: Counts, priors: Sequence[Prior]) -> Self:
        """The M-step: one round of iterative scaling."""
        variables = []
        for v, (own, prior) in enumerate(zip(self.variables, priors, strict=True)):
            states, pairs, parents = self._counts_of(v, counts)
            if own.parent != NO_PARENT:
                exposure = (parents / own.norm) @ own.tilt.T
                pair = (pairs + prior.pair_pull * prior.shares) / (exposure + prior.pair_pull)
                own = own._replace(pair=pair / pair.sum(axis=1, keepdims=True))
            imagined = prior.tilt_pull * prior.shares[:, None]
            variables.append(own._replace(tilt=(states + imagined) / (_untilted(own, parents) + imagined)))
        return replace(self, variables=variables)

    def likeliest_priors(self, counts: Counts, priors: Sequence[Prior]) -> list[Prior]:
        """With the pull on each variable's tilts that has the most evidence, if the counts are Poisson."""
        found = []
        for v, (own, prior) in enumerate(zip(self.variables, priors, strict=True)):
            states, _, parents = self._counts_of(v, counts)
            common = np.argsort(-prior.shares)[:: len(prior.shares) // 64 + 1]
            seen, expected = states[common], _untilted(own, parents)[common]
            imagined = _PULLS[:, None, None] * prior.shares[common, None]
            evidence = gammaln(seen + imagined) - gammaln(imagined) + imagined * np.log(imagined)
            evidence -= (seen + imagined) * np.log(expected + imagined)
            found.append(prior._replace(tilt_pull=float(_PULLS[evidence.sum(axis=(1, 2)).argmax()])))
        return found

    def _counts_of(self, v: int, counts: Counts) -> Counts:
        tables = self.tables
        return Counts(
            counts.states[tables.first_state[v] : tables.first_state[v + 1]],
            counts.pairs[tables.first_pair[v] : tables.first_pair[v + 1]].reshape(self.variables[v].pair.shape),
            counts.parents[tables.first_norm[v] : tables.first_norm[v + 1]],
        )


def _untilted(variable: Variable, parents: np.ndarray) -> np.ndarray:
    """The rows that each state would have in each class, for each unit of its tilt."""
    if variable.parent == NO_PARENT:
        return variable.pair.T * parents
    return variable.pair.T @ (parents / variable.norm)
