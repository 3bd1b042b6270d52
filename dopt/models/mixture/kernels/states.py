"""The kernels for the states of a row that has missing values. A missing parent is summed over."""

import math

import numpy as np

from dopt.models.mixture.categorical import MISSING, NO_PARENT, StateCounts, StateTables
from dopt.support.compiled import inline, kernel


@inline
def _parent_state(tables: StateTables, states: np.ndarray, v: int) -> int:
    return 0 if tables.parent[v] == NO_PARENT else states[tables.parent[v]]


@inline
def _pair(tables: StateTables, v: int, parent_state: int, state: int) -> int:
    return tables.first_pair[v] + parent_state * tables.size[v] + state


@inline
def _is_hidden_parent(tables: StateTables, states: np.ndarray, v: int) -> bool:
    """Whether it is missing, and some child of it is not."""
    children = 0
    if states[v] == MISSING:
        for child in range(len(states)):
            children += tables.parent[child] == v and states[child] != MISSING
    return children > 0


@inline
def _chance(tables: StateTables, states: np.ndarray, v: int, state: int, k: int) -> float:
    """Of a missing variable's state and its children's states, in component k, but for the children's tilts."""
    above = _parent_state(tables, states, v)
    chance = tables.pair[_pair(tables, v, above, state)] * tables.tilt[tables.first_state[v] + state, k]
    chance *= tables.inverse_norm[tables.first_norm[v] + above, k]
    for child in range(len(states)):
        if tables.parent[child] == v and states[child] != MISSING:
            chance *= tables.pair[_pair(tables, child, state, states[child])]
            chance *= tables.inverse_norm[tables.first_norm[child] + state, k]
    return chance


@inline
def _fill_chances(tables: StateTables, states: np.ndarray, v: int, state: int, chances: np.ndarray) -> None:
    """`_chance` in every component, for a parent."""
    tilt = tables.tilt[tables.first_state[v] + state]
    inverse = tables.inverse_norm[tables.first_norm[v]]
    probability = tables.pair[_pair(tables, v, 0, state)]
    for k in range(len(chances)):
        chances[k] = probability * tilt[k] * inverse[k]
    for child in range(len(states)):
        if tables.parent[child] == v and states[child] != MISSING:
            inverse = tables.inverse_norm[tables.first_norm[child] + state]
            probability = tables.pair[_pair(tables, child, state, states[child])]
            for k in range(len(chances)):
                chances[k] *= probability * inverse[k]


@inline
def add_logs(
    tables: StateTables, states: np.ndarray, totals: np.ndarray, chances: np.ndarray, logs: np.ndarray
) -> None:
    """Add the log probability of the row's states in each component. `totals` keeps each hidden parent's sum."""
    for v in range(len(states)):
        above = _parent_state(tables, states, v)
        if states[v] != MISSING:
            log_tilt = tables.log_tilt[tables.first_state[v] + states[v]]
            log_norm = tables.log_norm[tables.first_norm[v] + max(above, 0)]
            if above == MISSING:
                for k in range(len(logs)):
                    logs[k] += log_tilt[k]
            else:
                log_pair = math.log(tables.pair[_pair(tables, v, above, states[v])])
                for k in range(len(logs)):
                    logs[k] += log_pair + log_tilt[k] - log_norm[k]
        elif _is_hidden_parent(tables, states, v):
            total = totals[v]
            total[:] = 0.0
            for state in range(tables.size[v]):
                _fill_chances(tables, states, v, state, chances)
                for k in range(len(logs)):
                    total[k] += chances[k]
            for k in range(len(logs)):
                logs[k] += math.log(total[k])


@inline
def add_counts(
    tables: StateTables,
    states: np.ndarray,
    totals: np.ndarray,
    components: np.ndarray,
    rows: np.ndarray,
    counts: StateCounts,
) -> None:
    """Count a row that gives so many `rows` to each of some components."""
    weight = 0.0
    for own in rows:
        weight += own
    for v in range(len(states)):
        above = _parent_state(tables, states, v)
        if states[v] != MISSING:
            _add(counts.states[tables.first_state[v] + states[v]], components, rows)
            if above != MISSING:
                _add(counts.parents[tables.first_norm[v] + above], components, rows)
                counts.pairs[_pair(tables, v, above, states[v])] += weight
        elif _is_hidden_parent(tables, states, v):
            for state in range(tables.size[v]):
                for place in range(len(components)):
                    k = components[place]
                    probability = _chance(tables, states, v, state, k) / totals[v, k]
                    _add_hidden(tables, states, v, state, k, rows[place] * probability, counts)


@inline
def _add(counts: np.ndarray, components: np.ndarray, rows: np.ndarray) -> None:
    for place in range(len(components)):
        counts[components[place]] += rows[place]


@inline
def _add_hidden(
    tables: StateTables, states: np.ndarray, v: int, state: int, k: int, rows: float, counts: StateCounts
) -> None:
    counts.states[tables.first_state[v] + state, k] += rows
    counts.parents[tables.first_norm[v], k] += rows
    for child in range(len(states)):
        if tables.parent[child] == v and states[child] != MISSING:
            counts.parents[tables.first_norm[child] + state, k] += rows
            counts.pairs[_pair(tables, child, state, states[child])] += rows


@kernel
def draw_states(tables: StateTables, states: np.ndarray, components: np.ndarray, uniforms: np.ndarray) -> None:
    """Fill the missing states of each row, given its component. Parents come first."""
    for row in range(len(states)):
        own = states[row]
        for is_child in (False, True):
            for v in range(len(own)):
                if own[v] == MISSING and (tables.parent[v] != NO_PARENT) == is_child:
                    own[v] = _draw(tables, own, v, components[row], uniforms[row, v])


@inline
def _draw(tables: StateTables, states: np.ndarray, v: int, k: int, uniform: float) -> int:
    rest = uniform
    is_hidden = _is_hidden_parent(tables, states, v)
    if is_hidden:
        total = 0.0
        for state in range(tables.size[v]):
            total += _chance(tables, states, v, state, k)
        rest *= total
    above = _parent_state(tables, states, v)
    inverse = tables.inverse_norm[tables.first_norm[v] + above, k]
    drawn = 0
    for state in range(tables.size[v]):
        chance = tables.pair[_pair(tables, v, above, state)] * tables.tilt[tables.first_state[v] + state, k] * inverse
        chance = _chance(tables, states, v, state, k) if is_hidden else chance
        drawn = state if chance > 0 else drawn
        rest -= chance
        if rest < 0:
            break
    return drawn


@inline
def fill_state_chances(tables: StateTables, states: np.ndarray, v: int, k: int, chances: np.ndarray) -> None:
    """The probability of each state of a missing variable, in component k and given the row's other states."""
    parent = tables.parent[v]
    for state in range(len(chances)):
        chances[state] = 0.0
    if _parent_state(tables, states, v) != MISSING:
        for state in range(len(chances)):
            chances[state] = _chance(tables, states, v, state, k)
    else:
        for above in range(tables.size[parent]):
            probability = (
                _chance(tables, states, parent, above, k) * tables.inverse_norm[tables.first_norm[v] + above, k]
            )
            for state in range(len(chances)):
                tilt = tables.tilt[tables.first_state[v] + state, k]
                chances[state] += probability * tables.pair[_pair(tables, v, above, state)] * tilt
    total = 1e-300
    for chance in chances:
        total += chance
    for state in range(len(chances)):
        chances[state] /= total
