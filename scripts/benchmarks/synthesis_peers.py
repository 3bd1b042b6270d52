"""Other ways to synthesize a table. Each gives as many rows as it was fitted to."""

import os
import subprocess
import tempfile
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
from measure import timed
from mixed_tables import is_category
from sklearn.tree import DecisionTreeClassifier, DecisionTreeRegressor

LEAF_ROWS = 5
MOSTLY_MINUTES = 8  # of processor time, after which its training is stopped


class Synthesis(NamedTuple):
    rows: pd.DataFrame
    seconds: float  # of the fit
    is_capped: bool = False


def donors(real_leaves: np.ndarray, leaves: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """For each of the `leaves`, a random real row in it."""
    order = np.argsort(real_leaves)
    starts, ends = (np.searchsorted(real_leaves[order], leaves, side) for side in ("left", "right"))
    return order[rng.integers(starts, ends)]


def cart_rows(real: pd.DataFrame) -> pd.DataFrame:
    """Sequential CART, as in synthpop: a tree for each column given those before it, and a draw from the leaf."""
    rng = np.random.default_rng(0)
    real_inputs = inputs = np.zeros((len(real), 1), np.float32)  # so the first column's tree is one leaf
    drawn = {}
    for name, column in real.items():
        kind = DecisionTreeClassifier if is_category(column) else DecisionTreeRegressor
        tree = kind(min_samples_leaf=LEAF_ROWS, random_state=0).fit(real_inputs, column)
        rows = donors(tree.apply(real_inputs), tree.apply(inputs), rng)
        drawn[name] = column.to_numpy()[rows]
        encoded = pd.get_dummies(column.to_frame()).to_numpy(np.float32)
        real_inputs, inputs = np.hstack([real_inputs, encoded]), np.hstack([inputs, encoded[rows]])
    return pd.DataFrame(drawn)


def by_cart(real: pd.DataFrame) -> Synthesis:
    return Synthesis(*timed(lambda: cart_rows(real)))


def by_mostly(python: Path, real: pd.DataFrame) -> Synthesis:
    limits = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "LOKY_MAX_CPU_COUNT"), "1")
    with tempfile.TemporaryDirectory() as folder:
        files = Path(folder, "real.parquet"), Path(folder, "synthetic.parquet")
        real.to_parquet(files[0])
        command = [python, "-B", Path(__file__).with_name("mostly_peer.py"), *files, str(MOSTLY_MINUTES)]
        seconds = float(subprocess.check_output(command, env=os.environ | limits).split()[-1])
        return Synthesis(pd.read_parquet(files[1]), seconds, is_capped=seconds > 60 * MOSTLY_MINUTES)
