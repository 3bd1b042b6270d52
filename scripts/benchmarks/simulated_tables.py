"""Simulated tables of numbers and categories."""

import numpy as np
import pandas as pd


def factor_numbers(n: int, p: int) -> np.ndarray:
    """Normal columns that share five factors. The first columns are the same whatever p is."""
    factors = np.random.default_rng(0).normal(size=(n, 5))
    streams = (np.random.default_rng([1, j]) for j in range(p))
    return np.column_stack([factors @ rng.normal(size=5) / np.sqrt(5) + 0.7 * rng.normal(size=n) for rng in streams])


def factor_table(n: int, p: int) -> pd.DataFrame:
    """In turn: a normal number, a price, a count, one of four labels, and a flag."""
    kinds = (
        lambda x: x,
        lambda x: np.exp(3 + x / 2).round(2),
        lambda x: np.exp(1 + x / 2).astype(int),
        lambda x: np.array(list("abcd"))[np.digitize(x, [-1, 0, 1])],
        lambda x: x > 0.5,
    )
    return pd.DataFrame({f"x{j}": kinds[j % len(kinds)](x) for j, x in enumerate(factor_numbers(n, p).T)})


def wages(n: int) -> pd.DataFrame:
    """The log wage rises by 0.09 for each year of school. The area and the city have no effect."""
    rng = np.random.default_rng(0)
    school = rng.normal(13, 3, n).round().clip(0, 18)
    years = rng.integers(45, size=n)
    part_time = rng.random(n) < 0.1
    log_wage = 4.5 + 0.09 * school + 0.02 * years - part_time + 0.55 * rng.normal(size=n)
    others = {"area": rng.choice(list("nesw"), n), "city": rng.random(n) < 0.7, "part_time": part_time}
    return pd.DataFrame({"school": school, "years": years, **others, "wage": np.exp(log_wage).round(2)})
