"""Every hyperparameter of the mixtures and their ensembles. What depends on `effort` is in its own record."""

from dataclasses import dataclass


@dataclass(frozen=True)
class MixtureHyperparameters:
    """p is the number of numeric columns, and a Gaussian has F = (p + 1)(p + 2)/2 parameters, with its weight."""

    # EM
    shrinkage: float = 0.2  # times p + 2: the pseudo-count of rows with the typical covariance in each component
    min_component_rows: float = 0.5  # with fewer it is dropped, so a component may stand for one outlying row
    tolerance: float = 0.02  # nats for each parameter of the Gaussians: a step that changes less is the last
    converged_steps: int = 30  # the most, for a mixture that is to converge
    final_steps: int = 4  # after the last stage of growth

    # Growth
    min_growth: float = 1.1  # the factor in components by which a stage must grow to be worth its time
    strict_cost: float = 1.5  # times F: a gain in nats that the split of a true Gaussian seldom makes
    lenient_cost: float = 0.5  # one that it often makes, but from which a real table's splits help on other rows
    min_rows_to_try: int = 3  # times p + 2, for a component to try a split
    split_steps: tuple[int, int] = (4, 12)  # of EM in such a try: from each start, and then from the best
    steps_after_splits: tuple[int, int] = (3, 12)  # of EM: for 32 components or more, and for 8 or fewer
    rows_per_parameter: int = 20  # in those steps: more would add time, and little else

    # Early stopping, on held-out rows
    tree_margin: float = 0.5  # standard errors that the trees on a base must gain

    # Members
    learning_rate: float = 0.15  # of the trees on a base
    max_plain_components: int = 48  # a table that demands more is no mixture of a few Gaussians
    max_coarse_components: int = 24  # of a base whose map is cheap enough for any number of rows
    outlier_nats: float = 15.0  # below the median row, and p more: such a row would spoil a component
    tail_pseudo_count: float = 0.03  # rows, for each of a base's broad components
    floor_pseudo_count: float = 0.1  # rows, for the member with independent columns
    residual_alpha: float = 16.0  # of a residual tree, whose cuts are expected to divide the mass nearly evenly

    # Stacking
    min_weight: float = 0.01  # of a candidate that is kept
    plain_margin: float = 2.0  # nats in all, by which a mixture alone may be behind the stack and replace it
    uncentred_margin: float = 1.0  # the same for trees alone
    survival_margin: float = 3.0  # standard errors behind on the first fold, for a candidate to get no more
    stacking_rows: int = 2000  # held out: enough to weigh the candidates well
    knot_optimism: float = 3.0  # nats by which each knot of a marginal CDF overrates the rows that it was fitted to

    # Marginal transforms
    transform_margins: tuple[float, ...] = (0, 1, 2, 2)  # nats to gain: line, logarithm, fitted asinh, normal scores
    pilot_values: int = 1 << 15  # in the rows of a pilot fit
    pilot_stages: int = 4
    pilot_parameter_cost: float = 1.5  # nats
    non_normal_nats: float = 0.1  # a row: a column that gains so much by normal scores is also tried with them
    runner_up_nats: float = 0.5  # a row: second transforms that are further behind are not tried
    scored_point_mass: float = 0.01  # with such a fraction of its rows in a point mass, a column needs normal scores
    scored_step: float = 0.15  # or on one step
    rare_flag: float = 0.02  # with so few rows outside its point mass, that is set apart in every candidate
    state_point_mass: float = 0.05  # the fraction of a point mass that is always a state


HYPER = MixtureHyperparameters()
