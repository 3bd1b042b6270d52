"""The method as docs/methods/opt.md states it, with no thought for speed: the twin of the kernels."""

import math

import numpy as np
from scipy.special import betaln, logsumexp


class Naive:
    """A region is a tuple of (low, high) pairs."""

    def __init__(self, x, rho=0.5, alpha=0.5, min_samples=5, max_depth=None, weights=None):
        self.x, self.rho, self.alpha, self.min_samples = x, rho, alpha, min_samples
        self.p = x.shape[1]
        self.max_depth = 20 * self.p if max_depth is None else max_depth
        self.weights = np.ones(len(x)) if weights is None else weights * weights.sum() / (weights**2).sum()
        self.root = ((0.0, 1.0),) * self.p
        self._rows, self._solved = {self.root: np.arange(len(x))}, {}

    def halves(self, region, axis):
        low, high = region[axis]
        middle, rows = (low + high) / 2, self._rows[region]
        pair = [(*region[:axis], ends, *region[axis + 1 :]) for ends in ((low, middle), (middle, high))]
        is_low = self.x[rows, axis] < middle
        self._rows.update(zip(pair, (rows[is_low], rows[~is_low]), strict=True))
        return pair

    def weight(self, region):
        return self.weights[self._rows[region]].sum()

    def solve(self, region, levels=math.inf):
        """log Φ, and the hMAP axis or None."""
        if (region, levels) not in self._solved:
            self._solved[region, levels] = self._solve(region, levels)
        return self._solved[region, levels]

    def _solve(self, region, levels):
        cuts = [round(-math.log2(high - low)) for low, high in region]
        if levels == 0 or len(self._rows[region]) <= self.min_samples or sum(cuts) >= self.max_depth:
            return 0.0, None
        terms = [self.term(region, axis, levels) if cuts[axis] < 30 else -math.inf for axis in range(self.p)]
        log_phi = logsumexp([math.log(self.rho), *(math.log(1 - self.rho) + term for term in terms)])
        if math.log(self.rho) - log_phi >= math.log(0.5) - 1e-9:
            return log_phi, None
        return log_phi, next(axis for axis, term in enumerate(terms) if term >= max(terms) - 1e-9)

    def term(self, region, axis, levels=math.inf):
        pair, a = self.halves(region, axis), self.alpha
        n0, n1 = map(self.weight, pair)
        below = sum(self.solve(half, levels - 1)[0] for half in pair)
        return -math.log(self.p) + (n0 + n1) * math.log(2) + betaln(n0 + a, n1 + a) - betaln(a, a) + below

    def leaves(self, h=math.inf, q=1):
        """Sorted rows of low₀, high₀, …, count, and their posterior masses."""
        found, stack = [], [(self.root, 0, 1.0)]
        while stack:
            region, level, mass = stack.pop()
            axis = self.solve(region, h - level)[1]
            if axis is None:
                found.append(([*np.ravel(region).tolist(), len(self._rows[region])], mass))
                continue
            for half in self.halves(region, axis):
                share = (self.weight(half) + self.alpha) / (self.weight(region) + 2 * self.alpha)
                stack.append((half, (level + 1) % q, mass * share))
        return [list(column) for column in zip(*sorted(found), strict=True)]


def mixture_parts(mixture, z):
    """Each component's weight times its density at points of shape (columns, rows), by SciPy."""
    from scipy.stats import multivariate_normal

    laws = map(multivariate_normal, mixture.mean, mixture.covariance)
    return mixture.weight[:, None] * np.array([law.pdf(z.T) for law in laws])


def mixture_draws(mixture, n, rng):
    counts = rng.multinomial(n, mixture.weight)
    parts = map(rng.multivariate_normal, mixture.mean, mixture.covariance, counts)
    return np.ascontiguousarray(rng.permutation(np.vstack(list(parts))).T)
