"""Make a chain's draws lack each value as often as its table does.

An indicator's link was fitted to rows with drawn values, and may lean on traces of those that the chain's own draws do
not have. A small shift of its log odds makes up for that.
"""

from dataclasses import replace

import numpy as np
from scipy.special import expit, logit

from dopt.densities.chain.conditions import ChainCondition
from dopt.densities.chain.joint import Joint
from dopt.densities.chain.sampling import BATCH_ROWS, ChainSampler
from dopt.models.chain.cells import ChainCells
from dopt.models.conditional.model import Conditional

_SHIFTS = np.linspace(-1, 1, 41)
_CHANCE = 4.0  # standard errors of the draws, within which a link stays as it is


def with_calibrated_indicators(joint: Joint, rng: np.random.Generator) -> Joint:
    chain = joint.chain
    cells = chain.hidden(BATCH_ROWS)
    cells.x[: chain.p] = ChainSampler(joint, ChainCondition()).sample(BATCH_ROWS, list(range(chain.p)), rng)
    for j in chain.order[chain.p :].tolist():
        link = _calibrated(chain.links[j], cells)
        joint = replace(joint, chain=replace(joint.chain, links={**joint.chain.links, j: link}))
        joint.draw_links(cells, [j], rng)
    return joint


def _calibrated(link: Conditional, cells: ChainCells) -> Conditional:
    states = link.states
    (regressor,) = states.tree.regressors
    wanted = 1 - states.edges[1]
    chances = states.masses(cells.inputs(link.inputs))[:, states.order[1]]
    if abs(chances.mean() - wanted) <= _CHANCE * chances.std() / len(chances) ** 0.5 or regressor.is_constant:
        return link
    means = expit(logit(chances) + _SHIFTS[:, None]).mean(axis=1)
    tree = replace(states.tree, regressors=[regressor.shifted(float(np.interp(wanted, means, _SHIFTS)))])
    return replace(link, states=replace(states, tree=tree))
