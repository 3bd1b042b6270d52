"""The categorical variables of latent classes. Their *states* are a category's levels, or a number's point masses.

A variable may have a *parent*, which itself has none. In component k, given that the parent is in state a,

    P(state s) = pair[a, s] · tilt[s, k] / norm[a, k].

All the components share `pair`, so a city stays in its country in every one. With no parent, `pair` has one row.
The states of some rows have the shape (variables, rows).
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from dopt.models.mixture.columns.axes import MISSING

NO_PARENT = -1

_BLOCK_VALUES = 1 << 18  # of rows times states


@dataclass(frozen=True)
class Categorical:
    parent: int
    pair: np.ndarray  # (parent's states, states)
    tilt: np.ndarray  # (states, components)

    @cached_property
    def norm(self) -> np.ndarray:
        return self.pair @ self.tilt

    @cached_property
    def inverse_norm(self) -> np.ndarray:
        return 1 / self.norm.clip(1e-300)

    def above(self, states: np.ndarray) -> np.ndarray:
        """Each row's row of `pair`, unless that is missing."""
        return np.zeros(states.shape[1], np.int64) if self.parent == NO_PARENT else states[self.parent]

    def probability(self, above: np.ndarray | int, state: np.ndarray | int) -> np.ndarray:
        """With the components on a last axis."""
        return self.pair[above, state, None] * self.tilt[state] * self.inverse_norm[above]


def of_components(variables: Sequence[Categorical], kept: np.ndarray) -> list[Categorical]:
    return [replace(own, tilt=own.tilt.take(kept, axis=1)) for own in variables]


def to_arrays(variables: Sequence[Categorical], components: int) -> dict[str, np.ndarray]:
    return {
        "parents": np.array([own.parent for own in variables], np.int64),
        "pairs": np.concatenate([np.empty(0), *(own.pair.ravel() for own in variables)]),
        "tilts": np.concatenate([np.empty((0, components)), *(own.tilt for own in variables)]),
    }


def from_arrays(sizes: Sequence[int], components: int, arrays: Mapping[str, np.ndarray]) -> list[Categorical]:
    """Variables with so many states."""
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
        given[v] = replace(given[v], tilt=given[v].tilt * likelihood[:, None])
    for v in likelihoods:
        if (parent := given[v].parent) != NO_PARENT:
            kept = given[v].norm / variables[v].norm.clip(1e-300)
            given[parent] = replace(given[parent], tilt=given[parent].tilt * kept)
    probability = np.ones(1)
    for new, old in zip(given, variables, strict=True):
        if new.parent == NO_PARENT and new is not old:
            probability = probability * new.norm[0] / old.norm[0].clip(1e-300)
    return given, probability


def log_probabilities(variables: Sequence[Categorical], states: np.ndarray, components: int) -> np.ndarray:
    """Of the states that each row has, with the shape (rows, components). A missing parent is summed over."""
    logs = np.zeros((states.shape[1], components))
    with np.errstate(divide="ignore"):
        for v, own in enumerate(variables):
            above = own.above(states)
            has = (states[v] != MISSING) & (above != MISSING)
            logs[has] += np.log(own.probability(above[has], states[v, has]))
            is_hidden = (states[v] == MISSING) & (states[_children(variables, v)] != MISSING).any(axis=0)
            if is_hidden.any():
                hidden = states[:, is_hidden]
                logs[is_hidden] += np.log(sum(_with_children(variables, v, a, hidden) for a in range(len(own.tilt))))
    return logs


def _children(variables: Sequence[Categorical], v: int) -> list[int]:
    return [child for child, own in enumerate(variables) if own.parent == v]


def _with_children(variables: Sequence[Categorical], v: int, state: int, states: np.ndarray) -> np.ndarray:
    """The probability of a parent's state together with those that each row has of its children."""
    joint = np.tile(variables[v].probability(0, state), (states.shape[1], 1))
    for child in _children(variables, v):
        has = states[child] != MISSING
        joint[has] *= variables[child].probability(state, states[child, has])
    return joint


def chances(variables: Sequence[Categorical], v: int, states: np.ndarray, components: np.ndarray) -> np.ndarray:
    """Of the states of a missing variable, given each row's component and other states: (rows, states)."""
    own = variables[v]
    above = own.above(states)
    found = own.pair[above]
    is_hidden = above == MISSING
    if is_hidden.any():
        of_parent = chances(variables, own.parent, states[:, is_hidden], components[is_hidden])
        found[is_hidden] = (of_parent * own.inverse_norm.T[components[is_hidden]]) @ own.pair
    found *= own.tilt.T[components]
    for child in _children(variables, v):
        has = states[child] != MISSING
        found[has] *= variables[child].pair.T[states[child, has]] * variables[child].inverse_norm.T[components[has]]
    return found / found.sum(axis=1, keepdims=True).clip(1e-300)


def filled(
    variables: Sequence[Categorical], states: np.ndarray, components: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """With a joint draw for the missing states of each row, given its component. Parents come first."""
    states = states.copy()
    uniforms = rng.random(states.T.shape)
    for v in sorted(range(len(variables)), key=lambda v: variables[v].parent != NO_PARENT):
        missing = np.flatnonzero(states[v] == MISSING)
        for own in np.array_split(missing, len(missing) * len(variables[v].tilt) // _BLOCK_VALUES + 1):
            states[v, own] = pick(chances(variables, v, states[:, own], components[own]), uniforms[own, v])
    return states


def pick(weights: np.ndarray, uniforms: np.ndarray) -> np.ndarray:
    """For each row of weights, the place that its uniform number draws."""
    running = weights.cumsum(axis=1)
    return (running > uniforms[:, None] * running[:, -1:]).argmax(axis=1)
