"""The exact posterior of an optional Pólya tree, in the data's units."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from dopt.densities.steps import Steps
from dopt.errors import OptionError
from dopt.models.opt.evidence import MAX_CUTS, combine
from dopt.models.opt.exact.predictive import posterior_mean
from dopt.models.opt.exact.solver import Solver
from dopt.models.opt.nodes import finish
from dopt.queries.conditions import corners
from dopt.queries.points import score
from dopt.results.density import Density
from dopt.support.randomness import generator
from dopt.transforms.linear import quantise
from dopt.transforms.space import Space

_PARTITIONS = 256  # behind the mean, where it has no closed form


@dataclass(frozen=True)
class Parameters:
    """The posterior at one region.

    Attributes
    ----------
    count : int
        The rows in it.
    log_evidence : float
        Its log Φ.
    stop : float
        The probability that it is not cut.
    axis : ndarray of shape (columns,)
        The probability of each axis, given that it is cut. All 0 if it cannot be.
    beta : ndarray of shape (columns, 2)
        For each axis, the parameters of the Beta distribution of the low half's fraction of the mass.
    """

    count: int
    log_evidence: float
    stop: float
    axis: np.ndarray
    beta: np.ndarray


class Posterior:
    """A distribution over densities. Get one from `dopt.posterior`.

    Attributes
    ----------
    columns, n_samples
        As for a `Density`.
    log_evidence : float
        The log Bayes factor against the uniform density on the cube.
    """

    def __init__(self, space: Space, solver: Solver, hmap: Density) -> None:
        self._space = space
        self._solver = solver
        self._hmap = hmap
        self.columns = hmap.columns
        self.n_samples = hmap.n_samples
        self.log_evidence = hmap.log_evidence

    def __repr__(self) -> str:
        return f"<dopt.Posterior of {self.columns} given {self.n_samples:,} rows>"

    def hmap(self) -> Density:
        """The density on the hierarchical maximum a posteriori partition: what `dopt.fit` gives."""
        return self._hmap

    def mean(self, x: Any) -> Any:
        """The posterior mean density at each row. `x` is as for `Density.pdf`.

        Examples
        --------
        >>> import dopt
        >>> dopt.posterior([0.1], bounds=(0, 1), transform="linear").mean([0.9])
        array([0.75])
        """
        if not self._solver.continues_prior and "merged_rows" in self._hmap.info:
            return np.exp(score(self._space, self._log_mean_of_draws, x))
        if not self._solver.continues_prior:
            raise OptionError("The posterior mean integrates to one only with min_samples=1 and no weights.")
        if not self._solver.cached:
            raise OptionError('The posterior mean reads the table of regions, so it needs method="exact".')
        return np.exp(score(self._space, self._log_mean, x))

    def _log_mean_of_draws(self, u: np.ndarray) -> np.ndarray:
        """Merged rows have weights, which the table of regions does not keep."""
        return np.log(sum(np.exp(steps.logpdf(u)) for steps in self._partitions) / _PARTITIONS)

    @cached_property
    def _partitions(self) -> list[Steps]:
        """Seeded draws, each with the mean of its masses."""
        rng = generator(0)
        prior = self._solver.prior
        trees = [finish(self._solver.draw(rng), prior.p, prior.unit) for _ in range(_PARTITIONS)]
        return [Steps(tree, tree.masses(prior.alpha)) for tree in trees]

    def _log_mean(self, u: np.ndarray) -> np.ndarray:
        codes = np.empty(u.size, np.uint32)
        quantise(u.T.ravel(), 0.0, 1.0, codes)
        return np.log(posterior_mean(self._solver, codes.reshape(-1, len(u))))

    def draw(self, seed: int | np.random.Generator | None = None) -> Density:
        """A random density from the posterior.

        With `min_samples=1` it goes on below single rows as the prior does, so that draws average to `mean`.
        Otherwise it is uniform in each terminal region.
        """
        rng = generator(seed)
        prior = self._solver.prior
        tree = finish(self._solver.draw(rng), prior.p, prior.unit)
        low = rng.beta(tree.weight[1::2] + prior.alpha, tree.weight[2::2] + prior.alpha)
        steps = Steps(tree, tree.multiply_down(np.r_[1, np.column_stack([low, 1 - low]).ravel()]))
        return Density(self._space, steps, self.n_samples, self._hmap.info | {"masses": "drawn"}, self.log_evidence)

    def parameters(self, lower: Any, upper: Any) -> Parameters:
        """The posterior at a region: any box that halving makes, such as a leaf of `hmap()` or of a draw.

        Examples
        --------
        >>> import dopt
        >>> dopt.posterior([0.1, 0.2, 0.4], bounds=(0, 1), transform="linear").parameters([0], [0.5]).beta
        array([[2.5, 1.5]])
        """
        prior = self._solver.prior
        path = self._path(*corners(self._space, lower, upper))
        if len(path) > prior.max_depth:
            raise OptionError(f"That region is {len(path)} cuts deep, and max_depth is {prior.max_depth}.")
        rows, weights, terms = self._solver.region(path)
        if len(path) == prior.max_depth or (rows <= prior.min_samples and not self._solver.continues_prior):
            return Parameters(rows, 0.0, 1.0, np.zeros(prior.p), weights + prior.alpha)
        log_phi = combine(prior.log_stop, terms, prior.p)[0]
        axis = np.exp(terms - np.logaddexp.reduce(terms)) if np.isfinite(terms).any() else np.zeros(prior.p)
        stop = float(np.exp(prior.log_stop - log_phi))
        return Parameters(rows, log_phi if rows > prior.min_samples else 0.0, stop, axis, weights + prior.alpha)

    def _path(self, lower: np.ndarray, upper: np.ndarray) -> list[tuple[int, int]]:
        """The axis and side of each cut that leads to a box."""
        path = []
        ends = self._space.to_unit(np.column_stack([lower, upper]))
        for axis, (low, high) in enumerate(ends.tolist()):
            cuts = min(round(-np.log2(max(high - low, 1e-300))), MAX_CUTS)
            cell = min(round(low * 2**cuts), 2**cuts - 1)
            nearest = np.array([cell, cell + 1]) / 2**cuts
            if np.abs(nearest - (low, high)).max() > 1e-6 / 2**cuts + 1e-11:
                low, high = self._space.marginals[axis].from_unit(nearest).tolist()
                raise OptionError(
                    f"No halving of column {self.columns[axis]!r} gives [{lower[axis]:g}, {upper[axis]:g}]. "
                    f"The nearest is [{low!r}, {high!r}]."
                )
            path += [(axis, cell >> bit & 1) for bit in reversed(range(cuts))]
        return path
