"""The five public tables of numbers and categories, and their split."""

import argparse
from pathlib import Path

import pandas as pd

NAMES = ("adult", "beijing", "default", "magic", "shoppers")


def read(folder: Path, name: str) -> pd.DataFrame:
    """With no missing values. dopt would read adult's `?` as one, so that label is renamed."""
    if name == "adult":
        return pd.read_csv(folder / "adult.csv", skipinitialspace=True).replace("?", "Unstated")
    return pd.read_csv(folder / "mixed" / f"{name}.csv").drop(columns="No", errors="ignore").dropna()


def shuffled(folder: Path, name: str, most_rows: int | None) -> pd.DataFrame:
    return read(folder, name).sample(frac=1, random_state=0)[:most_rows].reset_index(drop=True)


def split(chosen: argparse.Namespace, name: str) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The rows to fit, and a held-out tenth."""
    table = shuffled(chosen.data, name, chosen.rows)
    return table[len(table) // 10 :].reset_index(drop=True), table[: len(table) // 10]


def is_text(column: pd.Series) -> bool:
    return column.dtype.kind not in "fiub"


def is_category(column: pd.Series) -> bool:
    """Text, or anything with two values. A category with more levels that is coded as numbers counts as a number."""
    return is_text(column) or column.nunique() <= 2


def with_categories(table: pd.DataFrame) -> pd.DataFrame:
    """Every column is of floats, or a pandas category of text."""
    return table.apply(lambda own: own.astype(str).astype("category") if is_category(own) else own.astype(float))
