"""The predictive distributions of latent classes, in closed form."""

from collections.abc import Sequence
from functools import partial

import numpy as np
from scipy.special import softmax

from dopt.densities.format2.latent import LatentMember
from dopt.models.conditional.base import unwarped, warped
from dopt.models.conditional.mixtures import weighted_line
from dopt.models.conditional.normals import WarpedNormals, blend
from dopt.models.conditional.predictive import Predictive
from dopt.models.conditional.states import with_states
from dopt.models.mixture.columns.warps import Points
from dopt.models.mixture.kernels.univariate import UnivariateMixtures


def of_classes(members: Sequence[LatentMember], shares: np.ndarray, points: Points, j: int, count: int) -> Predictive:
    """The points are missing in column j."""
    axes = members[0].axes
    axis = axes.each[j]
    number = axes.numbers.index(j) if axis.has_number else None
    variable = axes.discrete.index(j) if len(axis.cells) else None
    seen = {view: axes.rows(points, view) for view in {member.transforms for member in members}}
    each = [member.classes.predict(seen[member.transforms][0], number, variable) for member in members]
    chances, predicted = zip(*each, strict=True)
    logs = [found.log_density + seen[member.transforms][1] for member, found in zip(members, predicted, strict=True)]
    weights = softmax(logs + np.log(shares)[:, None], axis=0)
    states = np.sum([own * weight[:, None] for own, weight in zip(chances, weights, strict=True)], axis=0)
    if number is None:
        return with_states(axis, states, None)
    lines = [
        weighted_line(found, weight / states[:, -1].clip(1e-300))
        for found, weight in zip(predicted, weights, strict=True)
    ]
    parts = []
    for warp in dict.fromkeys(member.transforms[number] for member in members):
        own = [line for line, member in zip(lines, members, strict=True) if member.transforms[number] == warp]
        line = UnivariateMixtures(*map(np.hstack, zip(*own, strict=True)))
        parts.append(WarpedNormals(line, partial(warped, axis, warp), partial(unwarped, axis, warp)))
    return with_states(axis, states, blend(parts, np.zeros(len(states)), count))
