"""The profiles that mixtures give in closed form: those of a guide, and those of classes. A NaN is a gap."""

from collections.abc import Sequence
from functools import partial

import numpy as np
from scipy.special import softmax

from dopt.classes.axes import Axes
from dopt.classes.expectation import Rows
from dopt.classes.levels import Levels
from dopt.classes.member import Member
from dopt.classes.model import Classes
from dopt.classes.prediction import ABSENT, Predicted, predict
from dopt.conditional.members import unwarped, warped
from dopt.conditional.normals import WarpedNormals, blend
from dopt.conditional.profiles import Predictive
from dopt.conditional.states import with_states
from dopt.mixture.gaussians import joined
from dopt.mixture.guide import Guide
from dopt.mixture.lines import Line
from dopt.mixture.warps import Points


def _line(found: Predicted, weight: np.ndarray) -> Line:
    return Line(found.weights * weight[:, None], found.means, found.spreads)


def of_guide(guide: Guide, u: np.ndarray, j: int, count: int) -> Predictive:
    """The points have a gap on axis j. Bases that share a view are taken as one."""
    n = u.shape[1]
    views = {base.view: base for base in guide.bases}
    predicted = []
    logs = []
    for view, base in views.items():
        own = [k for k, other in enumerate(guide.bases) if other.view == view]
        mixture = joined([guide.bases[k].mixture for k in own], guide.shares[own])
        points = Points.from_cube(base.marginals, np.nan_to_num(u, nan=0.5))
        z, log_slopes = np.transpose([warp.apply(points, k) for k, warp in enumerate(view)], (1, 0, 2))
        rows = Rows(np.where(np.isnan(u), np.nan, z.clip(-1e100, 1e100)).T, np.empty((n, 0), np.int64), np.ones(n))
        predicted.append(predict(Classes(mixture, Levels([], len(mixture))), rows, j, ABSENT))
        logs.append(predicted[-1].log_density + log_slopes.sum(axis=0, where=~np.isnan(u)))
    *weights, floor = softmax([*logs, np.full(n, np.log(guide.floor))], axis=0)
    parts = [
        WarpedNormals(_line(found, weight), partial(base.view[j].at, base.marginals[j]), partial(base.to_cube, j))
        for base, found, weight in zip(views.values(), predicted, weights, strict=True)
    ]
    return blend(parts, floor, count)


def of_classes(
    axes: Axes, members: Sequence[Member], shares: np.ndarray, points: Points, j: int, count: int
) -> Predictive:
    """The points have a gap in column j."""
    axis = axes.each[j]
    number = axes.numbers.index(j) if axis.has_number else ABSENT
    variable = axes.discrete.index(j) if len(axis.cells) else ABSENT
    seen = {view: axes.rows(points, view) for view in {member.view for member in members}}
    predicted = [predict(member.classes, seen[member.view][0], number, variable) for member in members]
    logs = [found.log_density + seen[member.view][1] for member, found in zip(members, predicted, strict=True)]
    weights = softmax(logs + np.log(shares)[:, None], axis=0)
    states = np.sum([found.states * weight[:, None] for found, weight in zip(predicted, weights, strict=True)], axis=0)
    if not axis.has_number:
        return with_states(axis, states, None)
    lines = [
        _line(found, weight / states[:, -1].clip(1e-300)) for found, weight in zip(predicted, weights, strict=True)
    ]
    parts = []
    for warp in dict.fromkeys(member.view[number] for member in members):
        own = [line for line, member in zip(lines, members, strict=True) if member.view[number] == warp]
        line = Line(*map(np.hstack, zip(*own, strict=True)))
        parts.append(WarpedNormals(line, partial(warped, axis, warp), partial(unwarped, axis, warp)))
    return with_states(axis, states, blend(parts, np.zeros(len(states)), count))
