"""The predictive distributions that mixtures give in closed form: a proposal's, and those of latent classes."""

from collections.abc import Sequence
from functools import partial

import numpy as np
from scipy.special import softmax

from dopt.models.conditional.members import unwarped, warped
from dopt.models.conditional.normals import WarpedNormals, blend
from dopt.models.conditional.predictive import Predictive
from dopt.models.conditional.states import with_states
from dopt.models.mixture.columns.warps import Points
from dopt.models.mixture.kernels.rowwise import ABSENT, ColumnPosterior, predict
from dopt.models.mixture.kernels.univariate import UnivariateMixtures
from dopt.models.mixture.members.latent import LatentMember
from dopt.models.mixture.members.proposal import Proposal
from dopt.models.mixture.model import join
from dopt.models.mixture.rows import Rows


def _line(found: ColumnPosterior, weight: np.ndarray) -> UnivariateMixtures:
    return UnivariateMixtures(found.weights * weight[:, None], found.means, found.stds)


def of_proposal(proposal: Proposal, u: np.ndarray, j: int, count: int) -> Predictive:
    """The points are missing on axis j. Bases that share their transforms are taken as one."""
    n = u.shape[1]
    views = {base.transforms: base for base in proposal.bases}
    predicted = []
    logs = []
    for view, base in views.items():
        own = [k for k, other in enumerate(proposal.bases) if other.transforms == view]
        mixture = join([proposal.bases[k].mixture for k in own], proposal.weights[own])
        points = Points.from_cube(base.marginals, np.nan_to_num(u, nan=0.5))
        z, log_slopes = np.transpose([warp.apply(points, k) for k, warp in enumerate(view)], (1, 0, 2))
        rows = Rows.of(np.where(np.isnan(u), np.nan, z.clip(-1e100, 1e100)))
        predicted.append(predict(mixture, rows, j, ABSENT))
        logs.append(predicted[-1].log_density + log_slopes.sum(axis=0, where=~np.isnan(u)))
    *weights, floor = softmax([*logs, np.full(n, np.log(proposal.floor))], axis=0)
    parts = [
        WarpedNormals(_line(found, weight), partial(base.transforms[j].at, base.marginals[j]), partial(base.to_cube, j))
        for base, found, weight in zip(views.values(), predicted, weights, strict=True)
    ]
    return blend(parts, floor, count)


def of_classes(members: Sequence[LatentMember], shares: np.ndarray, points: Points, j: int, count: int) -> Predictive:
    """The points are missing in column j."""
    axes = members[0].axes
    axis = axes.each[j]
    number = axes.numbers.index(j) if axis.has_number else ABSENT
    variable = axes.discrete.index(j) if len(axis.cells) else ABSENT
    seen = {view: axes.rows(points, view) for view in {member.transforms for member in members}}
    predicted = [predict(member.mixture, seen[member.transforms][0], number, variable) for member in members]
    logs = [found.log_density + seen[member.transforms][1] for member, found in zip(members, predicted, strict=True)]
    weights = softmax(logs + np.log(shares)[:, None], axis=0)
    states = np.sum([found.states * weight[:, None] for found, weight in zip(predicted, weights, strict=True)], axis=0)
    if not axis.has_number:
        return with_states(axis, states, None)
    lines = [
        _line(found, weight / states[:, -1].clip(1e-300)) for found, weight in zip(predicted, weights, strict=True)
    ]
    parts = []
    for warp in dict.fromkeys(member.transforms[number] for member in members):
        own = [line for line, member in zip(lines, members, strict=True) if member.transforms[number] == warp]
        line = UnivariateMixtures(*map(np.hstack, zip(*own, strict=True)))
        parts.append(WarpedNormals(line, partial(warped, axis, warp), partial(unwarped, axis, warp)))
    return with_states(axis, states, blend(parts, np.zeros(len(states)), count))
