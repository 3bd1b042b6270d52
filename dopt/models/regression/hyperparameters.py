"""Every hyperparameter of the regressions. What depends on `effort` is in a `Budget`."""

from typing import NamedTuple


class TreeHyperparameters(NamedTuple):
    """Of one kind of regression, and mostly of its trees. It is a tuple so that kernels can read it."""

    learning_rate: float  # the fraction of its Newton step that a leaf takes
    max_depth: int  # at most 8, so that a byte can number the leaves
    n_candidates: int = 16  # cuts that a node tries on a feature, at random quantiles of its rows
    row_fraction: float = 0.6  # that a tree is grown on
    feature_fraction: float = 0.35  # that a tree sees, beside those that have been cut most
    node_fraction: float = 0.8  # of those, that a node tries
    cut_cost: float = 0.0  # in nats
    sparsity_penalty: float = 0.8  # more nats, for each factor e by which a feature's fraction of all cuts is below 1
    ridge: float = 1.0  # the L2 penalty on a leaf's value
    min_hessian: float = 0.5  # of a leaf
    max_step: float = 3.0  # of a leaf, before the learning rate
    max_trees: int = 1000
    patience: float = 0.2  # early stopping: this fraction of the trees so far must gain `tolerance` on held-out rows
    tolerance: float = 5e-4  # nats a row
    term_cost: float = 1.0  # of the linear model: nats for a term, beyond those of picking it among many


class Budget(NamedTuple):
    folds: int
    rate_multiplier: float  # of each learning rate
    seed: int
    max_cells: int = 32  # of a Pólya tree for a number
    screening_cost: float = 0.0  # more nats for each term, if the inputs were themselves picked among many


class RegressionHyperparameters(NamedTuple):
    # Boosting
    location: TreeHyperparameters = TreeHyperparameters(
        0.07, 8, n_candidates=12, row_fraction=0.7, feature_fraction=0.6, cut_cost=-0.8, min_hessian=2.0, max_step=1e9
    )
    scale: TreeHyperparameters = TreeHyperparameters(
        0.1, 5, cut_cost=0.5, sparsity_penalty=0.5, ridge=5.0, min_hessian=10.0, max_step=1.0, term_cost=2.0
    )
    odds: TreeHyperparameters = TreeHyperparameters(
        0.1, 7, n_candidates=24, row_fraction=0.7, feature_fraction=0.6, cut_cost=-1.3, min_hessian=0.05
    )
    cut: TreeHyperparameters = TreeHyperparameters(
        0.2, 5, cut_cost=0.5, ridge=2.0, min_hessian=1.0, tolerance=1e-3, term_cost=3.0
    )
    pilot_budget: Budget = Budget(2, 1.0, 0)
    base_rate_rows: int = 2000  # with more, a higher learning rate loses next to nothing
    max_size_multiplier: float = 1.6  # of the learning rate
    max_learning_rate: float = 0.5
    min_tree_rows: int = 24
    tree_margins: tuple[float, float] = (2.0, 8.0)  # nats in all, that the trees must gain on held-out rows
    margin_rows: tuple[int, int] = (200, 2000)  # at which those hold
    gate_margin: float = 1.0  # nats beyond the cost of finding it, that some cut must gain for optional trees to start
    probed_rows: int = 500  # from so many on, one row in `probe_stride` measures what averaging the folds gains
    probe_stride: int = 31

    # The linear model
    max_terms: int = 24
    max_paired: int = 10  # terms that are multiplied with each other
    product_cost: float = 4.0  # in nats. It is high, since a false one bends the fit beyond the rows
    stand_in_cost: float = 4.0  # of a term that serves only when others are hidden
    slope_scale: float = 1.0  # of the Cauchy prior on each slope of log odds or of a log scale
    intercept_cost: float = 1.5  # nats: an intercept alone shrinks to 0 if it gains less
    level_evidence: float = 1.0  # nats, for the levels of an input to get effects
    level_folds: int = 7  # a fitted row's level has the effect that the other folds show
    em_steps: int = 8  # for the covariance of terms that have missing values
    em_rows: int = 4096

    # Grids
    min_grid_rows: int = 512  # held-out ones, from which a regression may get any
    screened_bits: int = 12  # of the cells of a pair or a triple of inputs, when they are screened
    max_pair_inputs: int = 24
    max_triple_inputs: int = 12
    min_pair_rows: int = 1 << 14  # held-out ones, from which pairs are screened though nothing else has shown
    min_triple_rows: int = 1 << 12
    gain_again: float = 0.1  # what a grid that has gained is expected to gain from more rows, over that
    gain_nearby: float = 0.03  # the same, at the cuts just above and below its own
    grid_margin: float = 1.0  # nats beyond the cost of finding it, for a band to propose its grid
    max_grids: int = 12  # that a regression gets in one round, for each kind of row
    max_grid_cells: int = 1 << 16
    grid_ridge: float = 1e-3  # on the weight of a grid
    max_grid_weight: float = 2.0


HYPER = RegressionHyperparameters()
