"""Simulated tables whose columns depend on each other, often strongly, but obey no exact rule."""

import numpy as np
import pandas as pd
from scipy import stats

KINDS = ("real", "amount", "count", "rating", "flag", "sparse", "label", "fraction", "time")


def ruleless_table(seed: int, rows: int, columns: int) -> pd.DataFrame:
    """Each column is a function of a few shared factors, which may cluster, and of noise that has 5% to 70% of it."""
    rng = np.random.default_rng(seed)
    factors = rng.standard_normal((rng.integers(1, 5), rows))
    factors += rng.choice([0, 2]) * rng.standard_normal((len(factors), 3))[:, rng.integers(3, size=rows)]

    def latent() -> np.ndarray:
        signal = stats.zscore(rng.standard_normal(len(factors)) @ factors)
        noise = rng.uniform(0.05, 0.7)
        return np.sqrt(1 - noise) * signal + np.sqrt(noise) * rng.standard_normal(rows)

    def column(kind: str) -> np.ndarray | pd.DatetimeIndex:
        z = latent()
        match kind:
            case "real":
                return (rng.normal(0, 20) + rng.lognormal(1, 1) * z).round(rng.choice([1, 2, 12]))
            case "amount":
                return np.exp(rng.uniform(2, 6) + rng.uniform(0.3, 1.2) * z).round(rng.choice([0, 2]))
            case "count":
                return rng.poisson(np.exp(rng.uniform(0, 4) + 0.5 * z))
            case "rating":
                return np.rint(3 + z).clip(1, 5).astype(int)
            case "flag":
                return (z + rng.logistic(size=rows) / 2 > rng.normal()).astype(int)
            case "sparse":
                return np.where(z + rng.logistic(size=rows) / 2 > 0, np.exp(3 + latent()).round(2), 0)
            case "label":
                scores = np.array([latent() for _ in range(rng.integers(2, 12))]) * rng.uniform(0.5, 2)
                return np.char.add("level ", (scores + rng.gumbel(size=scores.shape)).argmax(axis=0).astype(str))
            case "fraction":
                return stats.norm.cdf(z).round(3)
        days = pd.to_timedelta(rng.normal(0, 100) + 200 * z, unit="D")
        return (pd.Timestamp("2022-01-01") + days).round(str(rng.choice(["D", "s"])))

    table = pd.DataFrame({f"{kind}{j}": column(kind) for j, kind in enumerate(rng.choice(KINDS, columns))})
    return table.mask(rng.random(table.shape) < rng.choice([0, 0, 0.05]))
