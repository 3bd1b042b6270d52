"""The predictive distributions of a proposal, whose mixtures have closed forms."""

from functools import partial

import numpy as np
from scipy.special import softmax

from dopt.models.conditional.normals import WarpedNormals, blend
from dopt.models.conditional.predictive import Predictive
from dopt.models.mixture.columns.warps import Points
from dopt.models.mixture.kernels.rowwise import ColumnPosterior, predict
from dopt.models.mixture.kernels.univariate import UnivariateMixtures
from dopt.models.mixture.members.proposal import Proposal
from dopt.models.mixture.model import join
from dopt.models.mixture.rows import Rows


def weighted_line(found: ColumnPosterior, weight: np.ndarray) -> UnivariateMixtures:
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
        predicted.append(predict(mixture, rows, j))
        logs.append(predicted[-1].log_density + log_slopes.sum(axis=0, where=~np.isnan(u)))
    *weights, floor = softmax([*logs, np.full(n, np.log(proposal.floor))], axis=0)
    parts = [
        WarpedNormals(
            weighted_line(found, weight), partial(base.transforms[j].at, base.marginals[j]), partial(base.to_cube, j)
        )
        for base, found, weight in zip(views.values(), predicted, weights, strict=True)
    ]
    return blend(parts, floor, count)
