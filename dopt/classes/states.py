"""The kernels for the states of a row that has gaps. A parent that is a gap is summed over."""

import math

import numpy as np

from dopt.classes.levels import GAP, NO_PARENT, Counts, Tables
from dopt.compiled import inline, kernel


@inline
def _parent_state(tables: Tables, states: np.ndarray, v: int) -> int:
    return 0 if tables.parent[v] == NO_PARENT else states[tables.parent[v]]


@inline
def _pair(tables: Tables, v: int, parent_state: int, state: int) -> int:
    return tables.first_pair[v] + parent_state * tables.size[v] + state


@inline
def _is_hidden_parent(tables: Tables, states: np.ndarray, v: int) -> bool:
    """Whether it is a gap, and some child of it is not."""
    children = 0
    if states[v] == GAP:
        for child in range(len(states)):
            children += tables.parent[child] == v and states[child] != GAP
    return children > 0


@inline
def _chance(tables: Tables, states: np.ndarray, v: int, state: int, k: int) -> float:
    """Of a state of a gap and of the states of its children, in class k, but for the children's tilts."""
    above = _parent_state(tables, states, v)
    chance = tables.pair[_pair(tables, v, above, state)] * tables.tilt[tables.first_state[v] + state, k]
    chance *= tables.inverse_norm[tables.first_norm[v] + above, k]
    for child in range(len(states)):
        if tables.parent[child] == v and states[child] != GAP:
            chance *= tables.pair[_pair(tables, child, state, states[child])]
            chance *= tables.inverse_norm[tables.first_norm[child] + state, k]
    return chance


@inline
def _fill_chances(tables: Tables, states: np.ndarray, v: int, state: int, chances: np.ndarray) -> None:
    """`_chance` in every class, for a parent."""
    tilt = tables.tilt[tables.first_state[v] + state]
    inverse = tables.inverse_norm[tables.first_norm[v]]
    share = tables.pair[_pair(tables, v, 0, state)]
    for k in range(len(chances)):
        chances[k] = share * tilt[k] * inverse[k]
    for child in range(len(states)):
        if tables.parent[child] == v and states[child] != GAP:
            inverse = tables.inverse_norm[tables.first_norm[child] + state]
            share = tables.pair[_pair(tables, child, state, states[child])]
            for k in range(len(chances)):
                chances[k] *= share * inverse[k]


@inline
def add_logs(tables: Tables, states: np.ndarray, totals: np.ndarray, chances: np.ndarray, logs: np.ndarray) -> None:
    """Add the log probability of the row's states in each class. `totals` keeps each hidden parent's sum."""
    for v in range(len(states)):
        above = _parent_state(tables, states, v)
        if states[v] != GAP:
            log_tilt = tables.log_tilt[tables.first_state[v] + states[v]]
            log_norm = tables.log_norm[tables.first_norm[v] + max(above, 0)]
            if above == GAP:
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
    tables: Tables, states: np.ndarray, totals: np.ndarray, classes: np.ndarray, rows: np.ndarray, counts: Counts
) -> None:
    """Count a row that gives so many `rows` to each of some classes."""
    weight = 0.0
    for own in rows:
        weight += own
    for v in range(len(states)):
        above = _parent_state(tables, states, v)
        if states[v] != GAP:
            _add(counts.states[tables.first_state[v] + states[v]], classes, rows)
            if above != GAP:
                _add(counts.parents[tables.first_norm[v] + above], classes, rows)
                counts.pairs[_pair(tables, v, above, states[v])] += weight
        elif _is_hidden_parent(tables, states, v):
            for state in range(tables.size[v]):
                for place in range(len(classes)):
                    k = classes[place]
                    share = _chance(tables, states, v, state, k) / totals[v, k]
                    _add_hidden(tables, states, v, state, k, rows[place] * share, counts)


@inline
def _add(counts: np.ndarray, classes: np.ndarray, rows: np.ndarray) -> None:
    for place in range(len(classes)):
        counts[classes[place]] += rows[place]


@inline
def _add_hidden(tables: Tables, states: np.ndarray, v: int, state: int, k: int, rows: float, counts: Counts) -> None:
    counts.states[tables.first_state[v] + state, k] += rows
    counts.parents[tables.first_norm[v], k] += rows
    for child in range(len(states)):
        if tables.parent[child] == v and states[child] != GAP:
            counts.parents[tables.first_norm[child] + state, k] += rows
            counts.pairs[_pair(tables, child, state, states[child])] += rows


@kernel
def draw_states(tables: Tables, states: np.ndarray, classes: np.ndarray, uniforms: np.ndarray) -> None:
    """Fill the gaps of each row, given its class. Parents come first."""
    for row in range(len(states)):
        own = states[row]
        for is_child in (False, True):
            for v in range(len(own)):
                if own[v] == GAP and (tables.parent[v] != NO_PARENT) == is_child:
                    own[v] = _draw(tables, own, v, classes[row], uniforms[row, v])


@inline
def _draw(tables: Tables, states: np.ndarray, v: int, k: int, uniform: float) -> int:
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
def fill_state_chances(tables: Tables, states: np.ndarray, v: int, k: int, chances: np.ndarray) -> None:
    """The probability of each state of a gap, in class k and given the row's other states."""
    parent = tables.parent[v]
    for state in range(len(chances)):
        chances[state] = 0.0
    if _parent_state(tables, states, v) != GAP:
        for state in range(len(chances)):
            chances[state] = _chance(tables, states, v, state, k)
    else:
        for above in range(tables.size[parent]):
            share = _chance(tables, states, parent, above, k) * tables.inverse_norm[tables.first_norm[v] + above, k]
            for state in range(len(chances)):
                tilt = tables.tilt[tables.first_state[v] + state, k]
                chances[state] += share * tables.pair[_pair(tables, v, above, state)] * tilt
    total = 1e-300
    for chance in chances:
        total += chance
    for state in range(len(chances)):
        chances[state] /= total
