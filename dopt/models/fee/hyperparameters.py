"""The constants of FEE's objectives. The user chooses only the objective and its penalty λ."""

from typing import NamedTuple


class FeeHyperparameters(NamedTuple):
    """Of the relative objective. It is a tuple so that kernels can read it."""

    slope_weight: float = 0.02  # of the gradient within a simplex, times λ
    bend_weight: float = 0.03  # of the jump in the normal derivative at a facet, times λ
    floor: float = 0.05  # the least value of a vertex, as a fraction of the lowest step there
    cliff_ratio: int = 30  # of the heights of two neighbouring leaves, above which the density may jump
    cliff_rows: int = 20  # that the higher leaf must have
    border_layer: float = 2.0**-10  # the thickness of a layer at a border, as a fraction of its leaf's side


FEE = FeeHyperparameters()
PENALTIES = {"relative": 1.0, "paper": 1e-4}  # the default λ of each objective
