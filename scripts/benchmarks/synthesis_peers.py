"""Usage: synthesis_peers.py PEER REAL.parquet SYNTHETIC.parquet. Prints the processor time to fit and draw.

The peers need older libraries than dopt's, so this runs in an environment of their own.
"""

import sys
import time
import warnings
from collections.abc import Callable

import numpy as np
import pandas as pd


def forest() -> Callable[[pd.DataFrame], pd.DataFrame]:
    from arfpy.arf import arf

    def synthesize(real: pd.DataFrame) -> pd.DataFrame:
        """arfpy takes no missing values or times, and gives no integers. This is the usual way round each."""
        plain = real.copy()
        for name, column in real.items():
            if column.dtype.kind == "O":
                plain[name] = column.fillna("(gap)").astype("category")
                continue
            values = (column - pd.Timestamp(0)).dt.days if column.dtype.kind == "M" else column
            plain[name] = values.fillna(values.median()).astype(float)
            if column.isna().any():
                plain[f"{name} (gap)"] = column.isna().astype(str).astype("category")
        model = arf(plain, verbose=False, n_jobs=-1)
        model.forde()
        drawn = model.forge(len(real))
        for name, column in real.items():
            if column.dtype.kind == "O":
                drawn[name] = drawn[name].astype(object).replace("(gap)", None)
                continue
            decimals = next((d for d in range(12) if plain[name].round(d).equals(plain[name])), 15)
            values = drawn[name].astype(float).round(decimals).clip(plain[name].min(), plain[name].max())
            values = values.mask(drawn[f"{name} (gap)"] == "True") if column.isna().any() else values
            drawn[name] = pd.to_datetime(values, unit="D") if column.dtype.kind == "M" else values
        return drawn[real.columns]

    return synthesize


def copula() -> Callable[[pd.DataFrame], pd.DataFrame]:
    from sdv.metadata import Metadata
    from sdv.single_table import GaussianCopulaSynthesizer

    def synthesize(real: pd.DataFrame) -> pd.DataFrame:
        """It is told each column's type, or it would take some for names and make up new ones."""
        kinds = {"O": "categorical", "M": "datetime"}
        columns = {name: {"sdtype": kinds.get(column.dtype.kind, "numerical")} for name, column in real.items()}
        model = GaussianCopulaSynthesizer(Metadata.load_from_dict({"tables": {"table": {"columns": columns}}}))
        model.fit({"table": real})
        return model.sample(len(real), "table")["table"]

    return synthesize


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    np.random.seed(0)
    peer = {"arfpy": forest, "copula": copula}[sys.argv[1]]()
    table = pd.read_parquet(sys.argv[2])
    table = table.astype({name: object for name, column in table.items() if column.dtype.kind not in "fiuM"})
    started = time.process_time()
    synthetic = peer(table.where(table.notna(), np.nan))
    print(time.process_time() - started)
    synthetic.to_parquet(sys.argv[3])
