"""The kinds of density, by their names in a saved model."""

from collections.abc import Callable, Mapping
from functools import partial

import numpy as np

from dopt.density.average import TreeEnsemble, TreeEnsembleView
from dopt.density.boosted import Boosted
from dopt.density.cube import Cube
from dopt.density.mixed import LatentEnsemble
from dopt.density.smooth import Smooth
from dopt.density.steps import Steps
from dopt.density.targeted import Targeted
from dopt.density.view import View


def _view_from_arrays(p: int, arrays: Mapping[str, np.ndarray]) -> View:
    whole = Smooth if "vertices" in arrays else Steps
    return View.from_arrays(p, arrays, whole.from_arrays)


KINDS: dict[str, Callable[[int, Mapping[str, np.ndarray]], Cube]] = {
    Steps.kind: Steps.from_arrays,
    Smooth.kind: Smooth.from_arrays,
    Boosted.kind: Boosted.from_arrays,
    View.kind: _view_from_arrays,
    TreeEnsemble.kind: TreeEnsemble.from_arrays,
    TreeEnsembleView.kind: partial(TreeEnsembleView.from_arrays, load_whole=TreeEnsemble.from_arrays),
    LatentEnsemble.kind: LatentEnsemble.from_arrays,
    Targeted.kind: Targeted.from_arrays,
}
"""Each rebuilds a density of so many columns from its `arrays()`, or raises a `ValueError` if they do not fit."""
