import json
from functools import cache

import numpy as np
import pytest
from helpers import REFERENCE
from scipy.special import betaln, logsumexp

from dopt.comparison.bin_edges import CELLS
from dopt.comparison.evidence.coupled import coupled_log_bayes_factor
from dopt.comparison.evidence.projections import JointTiles

CASES = [json.loads(line) for line in (REFERENCE / "coupled.jsonl").read_text().splitlines()]


def on_midpoints(a, b, h):
    projection = JointTiles(a.shape[1], (), h)
    first, second = (projection.count(np.ascontiguousarray((own.T * CELLS).astype(np.uint16)))[0] for own in (a, b))
    return coupled_log_bayes_factor(projection.lattice, first + second, second)


def naive(a, b, h):
    def beta(rows, axis, middle):
        high = np.sum(rows[:, axis] >= middle)
        return betaln(high + 0.5, len(rows) - high + 0.5) - betaln(0.5, 0.5) + len(rows) * np.log(2)

    @cache
    def visit(low, high, depth):
        own = [rows[((rows >= low) & (rows < high)).all(axis=1)] for rows in (a, b)]
        if depth == h or sum(map(len, own)) <= 5:
            return 0.0, 0.0, 0.0
        ones, twos = [], []
        for axis in range(len(low)):
            middle = (low[axis] + high[axis]) / 2
            below = visit(low, (*high[:axis], middle, *high[axis + 1 :]), depth + 1)
            above = visit((*low[:axis], middle, *low[axis + 1 :]), high, depth + 1)
            ones.append(beta(np.vstack(own), axis, middle) + below[0] + above[0])
            twos.append(sum(beta(rows, axis, middle) for rows in own) + below[1] + above[1])
        one = np.logaddexp(0, logsumexp(ones, b=1 / len(low))) - np.log(2)
        apart = logsumexp(twos, b=1 / len(low))
        return one, np.logaddexp(one, apart) - np.log(2), apart - one

    return visit((0.0,) * a.shape[1], (1.0,) * a.shape[1], 0)[2]


@pytest.mark.parametrize(("p", "h"), [(1, 8), (2, 5), (3, 4)])
def test_it_agrees_with_a_plain_recursion(p, h):
    rng = np.random.default_rng(p)
    a, b = rng.beta(2, 3, (150, p)), rng.beta(2, 2, (90, p))
    assert on_midpoints(a, b, h) == pytest.approx(naive(a, b, h), rel=1e-10)


@pytest.mark.parametrize("case", CASES, ids=lambda case: f"{case['data']}-{case['mirror_b']}")
def test_it_agrees_with_the_authors_program(case):
    rows = np.loadtxt(REFERENCE / case["data"], ndmin=2)
    a, b = rows[slice(*case["a"])], rows[slice(*case["b"])]
    log_bayes_factor = on_midpoints(a, 1 - b if case["mirror_b"] else b, 12 if rows.shape[1] < 3 else 10)
    assert -np.logaddexp(0, log_bayes_factor) == pytest.approx(case["log_coupling_probability"], abs=1e-4, rel=1e-5)
