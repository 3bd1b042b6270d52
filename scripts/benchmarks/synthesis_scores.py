"""How like the real rows a synthetic table is, and whether that is by copying them."""

from importlib.util import find_spec

import numpy as np
import pandas as pd
from mixed_tables import is_text
from sklearn.metrics import pairwise_distances_argmin_min
from sklearn.model_selection import StratifiedKFold, cross_val_score

MEASURED_ROWS = 5000  # of the synthetic ones, for their distances


def one_hot(*parts: pd.DataFrame) -> list[np.ndarray]:
    """With the types of the first part, whatever a synthesizer made of them."""
    types = {name: str if is_text(own) or own.dtype.kind == "b" else float for name, own in parts[0].items()}
    whole = pd.get_dummies(pd.concat([part[list(types)].astype(types) for part in parts])).to_numpy(float)
    return np.split(whole, np.cumsum([len(part) for part in parts[:-1]]))


def detection_auc(real: pd.DataFrame, synthetic: pd.DataFrame) -> float | None:
    """Of XGBoost with its defaults, in three folds, with as many rows of each. 0.5 is ideal.

    Near copies of the real rows pull it down, even below 0.5: a test row's twin was learned with the other label.
    """
    if not find_spec("xgboost"):
        return None
    from xgboost import XGBClassifier

    x = np.vstack(one_hot(real, synthetic[: len(real)]))
    is_real = np.arange(len(x)) < len(real)
    folds = StratifiedKFold(3, shuffle=True, random_state=0)
    return float(cross_val_score(XGBClassifier(n_jobs=1), x, is_real, cv=folds, scoring="roc_auc").mean())


def closer_to_fitted(fitted: pd.DataFrame, held_out: pd.DataFrame, synthetic: pd.DataFrame) -> float:
    """The fraction of synthetic rows that are closer to a fitted row than to a held-out one, with as many of each.

    It is the mean over the nine such parts of the fitted rows. 0.5 is ideal. A copied row's original is in one part
    only, so a plain copy of the table has about 0.5 + 0.5 / 9 = 0.556. Distances are Euclidean, with each number in
    standard deviations and labels one-hot. A tie counts as half.
    """
    real, fresh, drawn = one_hot(fitted, held_out, synthetic[:MEASURED_ROWS])
    scale = np.where(np.isin(real, (0, 1)).all(axis=0), 1, real.std(axis=0).clip(1e-12))

    def distances(rows: np.ndarray) -> np.ndarray:
        return pairwise_distances_argmin_min(drawn / scale, rows / scale)[1]

    n = len(fresh)
    margins = distances(fresh) - np.array([distances(real[k * n : (k + 1) * n]) for k in range(len(real) // n)])
    return float(np.mean(np.sign(margins.round(6)) + 1) / 2)
