"""The kinds of density, by their names in a saved model."""

from collections.abc import Callable, Mapping
from functools import partial

import numpy as np

from dopt.densities.chain.density import ChainDensity
from dopt.densities.chain.target import TargetModel
from dopt.densities.cube import Cube
from dopt.densities.ensemble.numeric import TreeEnsemble, TreeEnsembleView
from dopt.densities.flow_ensemble import FlowEnsemble
from dopt.densities.format2.latent_ensemble import LatentEnsemble
from dopt.densities.format2.target import StagedTargetModel
from dopt.densities.piecewise_linear import PiecewiseLinear
from dopt.densities.restricted import RestrictedCube
from dopt.densities.steps import Steps
from dopt.densities.view import CubeView


def _view_from_arrays(p: int, arrays: Mapping[str, np.ndarray]) -> CubeView:
    whole = PiecewiseLinear if "vertices" in arrays else Steps
    return CubeView.from_arrays(p, arrays, whole.from_arrays)


KINDS: dict[str, Callable[[int, Mapping[str, np.ndarray]], Cube]] = {
    Steps.kind: Steps.from_arrays,
    PiecewiseLinear.kind: PiecewiseLinear.from_arrays,
    FlowEnsemble.kind: FlowEnsemble.from_arrays,
    CubeView.kind: _view_from_arrays,
    RestrictedCube.kind: lambda p, arrays: RestrictedCube.from_arrays(p, arrays, KINDS),
    TreeEnsemble.kind: TreeEnsemble.from_arrays,
    TreeEnsembleView.kind: partial(TreeEnsembleView.from_arrays, load_whole=TreeEnsemble.from_arrays),
    LatentEnsemble.kind: LatentEnsemble.from_arrays,
    StagedTargetModel.kind: StagedTargetModel.from_arrays,
    ChainDensity.kind: ChainDensity.from_arrays,
    TargetModel.kind: TargetModel.from_arrays,
}
"""Each rebuilds a density of so many columns from its `arrays()`, or raises a `ValueError` if they do not fit."""
