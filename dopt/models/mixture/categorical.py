"""A mixture's categorical variables. Their *states* are a category's levels, or a number's point masses.

A variable may have a *parent*, which itself has none. In component k, given that the parent is in state a,

    P(state s) = pair[a, s] · tilt[s, k] / norm[a, k].

All the components share `pair`, so a city stays in its country in every one. With no parent, `pair` has one row.
"""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import gammaln

from dopt.models.mixture.hyperparameters import HYPER

NO_PARENT = -1
MISSING = -1  # in place of a state

_PSEUDO_COUNTS = 2.0 ** np.arange(-3, 15)  # among which the evidence chooses


class Categorical(NamedTuple):
    """The last three fields are its prior, which is not stored."""

    parent: int
    pair: np.ndarray  # (parent's states, states)
    tilt: np.ndarray  # (states, components)
    frequencies: np.ndarray = np.empty(0)  # of its states, in the whole table
    pair_pseudo_count: float = 1.0  # shrinks each row of `pair` towards those frequencies
    tilt_pseudo_count: float = HYPER.split_pseudo_count  # shrinks each component's tilts towards 1

    @property
    def norm(self) -> np.ndarray:
        return self.pair @ self.tilt


class StateTables(NamedTuple):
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


class StateCounts(NamedTuple):
    """Expected rows, laid out as `StateTables`. A row counts for a variable only if it has a state of that."""

    states: np.ndarray  # as tilt
    pairs: np.ndarray
    parents: np.ndarray  # as norm


def independent(frequencies: Sequence[np.ndarray]) -> list[Categorical]:
    """The variables of a single component, with no parents."""
    return [Categorical(NO_PARENT, own[None], np.ones((len(own), 1)), own) for own in frequencies]


def of_components(variables: Sequence[Categorical], kept: np.ndarray) -> list[Categorical]:
    return [own._replace(tilt=own.tilt.take(kept, axis=1)) for own in variables]


def tabulate(variables: Sequence[Categorical], components: int) -> StateTables:
    none = np.empty((0, components))
    tilt = np.concatenate([none, *(own.tilt for own in variables)])
    norm = np.concatenate([none, *(own.norm for own in variables)]).clip(1e-300)
    shapes = np.array([own.pair.shape for own in variables], np.int64).reshape(-1, 2)
    with np.errstate(divide="ignore"):
        log_tilt = np.log(tilt)
    return StateTables(
        parent=np.array([own.parent for own in variables], np.int64),
        size=shapes[:, 1].copy(),
        first_state=np.r_[0, np.cumsum(shapes[:, 1])],
        first_pair=np.r_[0, np.cumsum(shapes.prod(axis=1))],
        first_norm=np.r_[0, np.cumsum(shapes[:, 0])],
        pair=np.concatenate([np.empty(0), *(own.pair.ravel() for own in variables)]),
        tilt=tilt,
        log_tilt=log_tilt,
        inverse_norm=1 / norm,
        log_norm=np.log(norm),
    )


def from_arrays(sizes: Sequence[int], components: int, arrays: Mapping[str, np.ndarray]) -> list[Categorical]:
    """Variables with so many states, from the fields `parent`, `pair` and `tilt` of their tables."""
    parents = arrays["parents"].tolist()
    cells = [size * (1 if parent == NO_PARENT else sizes[parent]) for size, parent in zip(sizes, parents, strict=True)]
    has_depth = any(parent != NO_PARENT and (parent < 0 or parents[parent] != NO_PARENT) for parent in parents)
    if has_depth or (arrays["tilts"].shape, arrays["pairs"].shape) != ((sum(sizes), components), (sum(cells),)):
        raise ValueError("its mixture does not fit its columns")
    pairs = np.split(arrays["pairs"], np.cumsum(cells))
    tilts = np.split(arrays["tilts"], np.cumsum(sizes))
    return [Categorical(parents[v], pairs[v].reshape(-1, size), tilts[v]) for v, size in enumerate(sizes)]


def probabilities(variables: Sequence[Categorical], v: int) -> np.ndarray:
    """Of the states of a variable in each component, whatever its parent's."""
    own = variables[v]
    of_parent = 1.0 if own.parent == NO_PARENT else probabilities(variables, own.parent)
    return own.tilt * (own.pair.T @ (of_parent / own.norm.clip(1e-300)))


def condition(
    variables: Sequence[Categorical], likelihoods: Mapping[int, np.ndarray]
) -> tuple[list[Categorical], np.ndarray]:
    """Given evidence that is so likely in each state of some variables; and its probability in each component."""
    given = list(variables)
    for v, likelihood in likelihoods.items():
        given[v] = given[v]._replace(tilt=given[v].tilt * likelihood[:, None])
    for v in likelihoods:
        if (parent := given[v].parent) != NO_PARENT:
            kept = given[v].norm / variables[v].norm.clip(1e-300)
            given[parent] = given[parent]._replace(tilt=given[parent].tilt * kept)
    probability = np.ones(1)
    for new, old in zip(given, variables, strict=True):
        if new.parent == NO_PARENT and new is not old:
            probability = probability * new.norm[0] / old.norm[0].clip(1e-300)
    return given, probability


def refit(
    own: Categorical, v: int, tables: StateTables, counts: StateCounts, scale: np.ndarray, tunes: bool
) -> Categorical:
    """The M-step of variable v: one round of iterative scaling. It first `tunes` its pseudo-count, if asked to.

    `scale` turns each component's counts into effective rows.
    """
    states = counts.states[tables.first_state[v] : tables.first_state[v + 1]] * scale
    parents = counts.parents[tables.first_norm[v] : tables.first_norm[v + 1]]
    if tunes:
        own = own._replace(tilt_pseudo_count=_likeliest_pseudo_count(own, states, _exposure(own, parents) * scale))
    if own.parent != NO_PARENT:
        pairs = counts.pairs[tables.first_pair[v] : tables.first_pair[v + 1]].reshape(own.pair.shape)
        exposure = (parents / own.norm) @ own.tilt.T
        pair = (pairs + own.pair_pseudo_count * own.frequencies) / (exposure + own.pair_pseudo_count)
        own = own._replace(pair=pair / pair.sum(axis=1, keepdims=True))
    pseudo_counts = own.tilt_pseudo_count * own.frequencies[:, None]
    return own._replace(tilt=(states + pseudo_counts) / (_exposure(own, parents) * scale + pseudo_counts))


def _likeliest_pseudo_count(own: Categorical, states: np.ndarray, exposure: np.ndarray) -> float:
    """The one with the most evidence, if the counts are Poisson and the tilts have a gamma prior."""
    some = np.argsort(-own.frequencies)[:: len(own.frequencies) // 64 + 1]
    shape = _PSEUDO_COUNTS[:, None, None] * own.frequencies[some, None]
    evidence = gammaln(states[some] + shape) - gammaln(shape) + shape * np.log(shape)
    evidence -= (states[some] + shape) * np.log(exposure[some] + shape)
    return float(_PSEUDO_COUNTS[evidence.sum(axis=(1, 2)).argmax()])


def _exposure(own: Categorical, parents: np.ndarray) -> np.ndarray:
    """The rows that each state would have in each component, for each unit of its tilt."""
    return own.pair.T * parents if own.parent == NO_PARENT else own.pair.T @ (parents / own.norm)
