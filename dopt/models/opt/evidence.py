"""The OPT recursion at one region: from the evidence of its halves to its own, and to the hMAP choice.

    T_j(A) = (1/p) · 2^n · B(n₀+α, n₁+α) / B(α, α) · Φ(A₀) · Φ(A₁)
    Φ(A)   = ρ + (1−ρ) · Σ_j T_j(A)

The *evidence* Φ(A) is the likelihood of the n rows in a region A, relative to a uniform density there. With prior
probability ρ the region stops. Otherwise it is cut along one of the p axes j, into halves A₀ and A₁ of n₀ and n₁ rows.

In logarithms, (1−ρ)·T_j is `log_whole(A)` plus, for each half, `log_half` and log Φ. That sum is a *term*.
The hMAP stops where the posterior probability of that, ρ/Φ, is at least 1/2. Elsewhere it takes the largest term.
"""

import math
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from dopt.support.compiled import inline, kernel

MAX_CUTS = 30  # along one axis
TOP_BIT = 31  # of a code: after k cuts of an axis, bit TOP_BIT − k is a row's side of the next
TIE = 1e-9  # logarithms this close count as equal
STOP = -1  # the choice of no cut

_LOG_TABLE_ROWS = 1 << 16  # counts below this are in `halves` and `wholes`
_ODDS_TABLE_ROWS = 256
_TABLE_FIELDS = 3  # the last of a `OptPrior`
_NEGLIGIBLE = -37.0  # adding exp of this to 1 changes nothing in float64


class OptPrior(NamedTuple):
    """The prior and the terminal rules, in the form that kernels use."""

    p: int
    min_samples: int
    max_depth: int
    alpha: float
    log_stop: float  # log ρ
    log_cut: float  # log((1−ρ)/p) − log B(α, α)
    unit: float  # effective rows for each unit of weight
    stop: float  # ρ
    cut: float  # (1−ρ)/p
    # Tables for small counts. They are empty unless the unit is 1, as only then are effective rows whole numbers.
    halves: np.ndarray  # by a half's rows: log Γ(n+α)
    wholes: np.ndarray  # by a region's rows: log(2^n / Γ(n+2α))
    odds: np.ndarray  # by a region's rows and a half's: 2^n · B(n₀+α, n₁+α) / B(α, α)

    def __reduce__(self) -> tuple[Any, ...]:
        return _with_tables, self[:-_TABLE_FIELDS]  # a worker makes its own tables, once


def make_prior(p: int, rho: float, alpha: float, min_samples: int, max_depth: int, unit: float = 1.0) -> OptPrior:
    """The prior in p dimensions."""
    log_cut = math.log((1 - rho) / p) - 2 * math.lgamma(alpha) + math.lgamma(2 * alpha)
    max_depth = min(max_depth, MAX_CUTS * p + 1)
    log_stop = math.log(rho)
    cut = (1 - rho) / p
    return _with_tables(p, min_samples, max_depth, float(alpha), log_stop, log_cut, float(unit), rho, cut)


def _with_tables(*numbers: Any) -> OptPrior:
    """The prior whose fields before the tables are these."""
    named = dict(zip(OptPrior._fields, numbers, strict=False))
    tables = _tables(named["alpha"], named["unit"] == 1)
    return OptPrior._make((*numbers, *tables))


@lru_cache(maxsize=8)
def _tables(alpha: float, are_whole: bool) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    log_rows = _LOG_TABLE_ROWS if are_whole else 0
    odds_rows = _ODDS_TABLE_ROWS if are_whole else 0
    halves = np.empty(log_rows)
    wholes = np.empty(log_rows)
    odds = np.zeros((odds_rows, odds_rows))
    _fill_tables(alpha, halves, wholes, odds)
    return halves, wholes, odds


@kernel
def _fill_tables(alpha: float, halves: np.ndarray, wholes: np.ndarray, odds: np.ndarray) -> None:
    for n in range(len(halves)):
        halves[n] = math.lgamma(n + alpha)
        wholes[n] = _whole(n, alpha)
    for n in range(len(odds)):
        for k in range(n + 1):
            odds[n, k] = math.exp(wholes[n] + halves[k] + halves[n - k] - 2 * halves[0] - wholes[0])


@inline
def _whole(n: float, alpha: float) -> float:
    return n * math.log(2.0) - math.lgamma(n + 2 * alpha)


@inline
def log_half(prior: OptPrior, weight: int) -> float:
    """log Γ(n+α): the factor of a term that depends on one half."""
    if weight < len(prior.halves):
        return prior.halves[np.uint64(weight)]
    return math.lgamma(weight * prior.unit + prior.alpha)


@inline
def log_whole(prior: OptPrior, weight: int) -> float:
    """The factor that all the terms of a region share."""
    if weight < len(prior.wholes):
        return prior.log_cut + prior.wholes[np.uint64(weight)]
    return prior.log_cut + _whole(weight * prior.unit, prior.alpha)


@kernel
def is_terminal(prior: OptPrior, rows: int, depth: int) -> bool:
    """Whether a region is never cut, so that Φ = 1."""
    return rows <= prior.min_samples or depth >= prior.max_depth


@kernel
def combine(log_stop: float, terms: np.ndarray, count: int) -> tuple[float, int]:
    """log Φ from the first `count` terms, and the hMAP choice: the position of a term, or STOP."""
    largest = -np.inf
    for j in range(count):
        largest = max(largest, terms[j])
    scale = max(largest, log_stop)  # taken out of the sum, so that nothing overflows
    total = _exp(log_stop - scale)
    choice = STOP
    for j in range(count - 1, -1, -1):  # downwards, so that the first of tied terms is chosen
        total += _exp(terms[j] - scale)
        if terms[j] >= largest - TIE:
            choice = j
    log_phi = scale + math.log(total)
    stops = log_stop - log_phi >= math.log(0.5) - TIE
    return log_phi, STOP if stops else choice


@inline
def _exp(x: float) -> float:
    """Of a number that is at most 0, for a sum that is at least 1. Most need no call."""
    if x <= _NEGLIGIBLE:
        return 0.0
    return math.exp(x) if x < 0 else 1.0
