"""How well the data supports one partition."""

import math

import numpy as np
from scipy.special import gammaln

from dopt.tree.evidence import Prior
from dopt.tree.nodes import Tree


def log_support(tree: Tree, prior: Prior) -> float:
    """The log posterior odds of a tree against the uncut cube: one summand of Φ over another. It needs only counts."""
    weight, alpha = tree.weight, prior.alpha
    cut = weight[~tree.is_leaf]
    terms = np.sum(prior.log_cut + cut * math.log(2) - gammaln(cut + 2 * alpha)) + gammaln(weight[1:] + alpha).sum()
    may_stop = (tree.rows > prior.min_samples) & (tree.depth < prior.max_depth)
    return float(terms + prior.log_stop * (np.sum(may_stop & tree.is_leaf) - may_stop[0]))
