"""Every hyperparameter of a column's conditional. Those of its regressions are in `dopt.models.regression`."""

from dataclasses import dataclass


@dataclass(frozen=True)
class ConditionalHyperparameters:
    # Inputs
    max_bins: int = 255  # of a column, beside the one for a hidden value
    max_inputs: int = 32  # of a column in a joint model
    max_target_inputs: int = 100
    embedding_size: int = 6  # numbers that stand for a label when inputs are screened and levels are ordered
    screening_rows: int = 8192
    screening_cost: float = (
        4.0  # nats a term, for each factor e of inputs left out. Trees suit many weak effects better
    )
    indicator_margin: float = 6.0  # nats, that a missingness indicator must gain to be an input
    min_overlap: float = 0.2  # how often its rows must have the target, against all rows

    # Copies of the rows with hidden inputs
    min_masked_rows: int = 2048
    max_masked_rows: int = 10_000
    max_masks_of_a_row: int = 4
    masked_weight: float = 0.7  # the most that they weigh together, over the rows themselves
    later_hidden: float = 0.3  # the fraction of copies that lack every column that is later in the chain
    masked_new_rows: float = 0.25  # the fraction of the rows beyond the sample that hide some

    # Exact copies of other cells
    max_sources: int = 12
    copy_ratio: float = 3.0  # times the rows that chance would make equal, beyond which the others count
    min_copy_rows: int = 10
    min_copy_fraction: float = 0.01

    # The base
    min_numbers: int = 6  # with fewer rows, a number follows its marginal CDF
    pilot_rows: int = 2048  # that choose the warp
    warp_cost: float = 1.0  # nats in all, for each parameter of a warp that is no line
    warp_margin: float = 1.5  # standard errors that it must gain beyond that, as a line extrapolates best
    knot_optimism: float = 1.0  # nats by which each knot of a marginal CDF overrates normal scores
    min_scale: float = 1e-6  # of the column's own
    degrees_of_freedom: tuple[float, ...] = (1.5, 2.0, 3.0, 4.0, 6.0, 9.0, 15.0, 30.0, 100.0)

    # The Pólya trees
    rows_per_cell: int = 32
    smoothing: float = 1e-4  # the weight of the marginal distribution in the base of fixed cells
    floor_pseudo_count: float = 0.1  # rows, for the marginal distribution in each row's, and for a state with none
    min_weight: float = 0.05  # of a Pólya tree that is kept
    always_boosted: float = 0.25  # a cut of labels with this fraction of the rows gets trees without evidence


HYPER = ConditionalHyperparameters()
