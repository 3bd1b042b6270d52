"""LightGBM, fitted for one column given all the others, with early stopping on a tenth of the fitted rows."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from measure import timed
from mixed_tables import is_category, with_categories

OPTIONS = {"learning_rate": 0.05, "num_threads": 1, "verbose": -1, "seed": 0}
MOST_TREES = 3000
PATIENCE = 50
LEAST_PROBABILITY = 1e-6  # for dopt too, so that one row cannot decide a log loss


class ColumnScore(NamedTuple):
    loss: float
    microseconds: float  # to predict a row


def log_loss(probabilities: np.ndarray) -> float:
    """Of the probabilities that were given to the true labels."""
    return float(-np.log(probabilities.clip(LEAST_PROBABILITY)).mean())


def trained(x: pd.DataFrame, y: np.ndarray, **options: object) -> Any:
    import lightgbm

    n = len(x) // 10
    training = lightgbm.Dataset(x[n:], y[n:])
    validation = [training.create_valid(x[:n], y[:n])]
    stop = [lightgbm.early_stopping(PATIENCE, verbose=False)]
    return lightgbm.train(OPTIONS | options, training, MOST_TREES, valid_sets=validation, callbacks=stop)


def of_number(x: pd.DataFrame, y: np.ndarray, n: int) -> ColumnScore:
    """The first n rows are fitted. The objective is the one with less absolute error on the validation rows."""
    models = [trained(x[:n], y[:n], objective=objective, metric="l1") for objective in ("l1", "l2")]
    best = min(models, key=lambda model: model.best_score["valid_0"]["l1"])
    predicted, seconds = timed(lambda: best.predict(x[n:], num_threads=1))
    return ColumnScore(float(np.abs(predicted - y[n:]).mean()), 1e6 * seconds / len(predicted))


def of_category(x: pd.DataFrame, codes: np.ndarray, n: int) -> ColumnScore:
    levels = int(codes.max()) + 1
    options = {"objective": "binary"} if levels == 2 else {"objective": "multiclass", "num_class": levels}
    model = trained(x[:n], codes[:n], **options)
    predicted, seconds = timed(lambda: model.predict(x[n:], num_threads=1))
    predicted = np.column_stack([1 - predicted, predicted]) if levels == 2 else predicted
    return ColumnScore(log_loss(predicted[np.arange(len(predicted)), codes[n:]]), 1e6 * seconds / len(predicted))


def by_lightgbm(fitted: pd.DataFrame, held_out: pd.DataFrame, column: str) -> ColumnScore:
    x = with_categories(pd.concat([fitted, held_out], ignore_index=True))
    y = x.pop(column)
    if is_category(y):
        return of_category(x, y.cat.codes.to_numpy(), len(fitted))
    return of_number(x, y.to_numpy(), len(fitted))
