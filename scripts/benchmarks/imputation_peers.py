"""Other ways to fill the missing cells of a table whose columns are floats or pandas categories."""

import warnings

import pandas as pd
from mixed_tables import is_text
from sklearn.ensemble import RandomForestClassifier, RandomForestRegressor

ROUNDS = 5


def by_miceforest(table: pd.DataFrame) -> pd.DataFrame:
    """With its predictions. Its default, mean matching, gives random draws, whose errors are larger."""
    from miceforest import ImputationKernel

    with warnings.catch_warnings(action="ignore"):
        kernel = ImputationKernel(table, mean_match_candidates=0, save_all_iterations_data=False, random_state=0)
        kernel.mice(ROUNDS, num_threads=1)
        return kernel.complete_data()


def by_missforest(table: pd.DataFrame) -> pd.DataFrame:
    """Stekhoven and Bühlmann (2012), for a fixed number of rounds: 100 trees, which try √p inputs at each split."""
    filled = table.fillna({name: own.mode()[0] if is_text(own) else own.mean() for name, own in table.items()})
    counts = table.isna().sum().sort_values()
    for name in ROUNDS * list(counts.index[counts > 0]):
        is_missing = table[name].isna()
        x = pd.get_dummies(filled.drop(columns=name))
        kind = RandomForestClassifier if is_text(table[name]) else RandomForestRegressor
        forest = kind(max_features="sqrt", random_state=0).fit(x[~is_missing], table.loc[~is_missing, name])
        filled.loc[is_missing, name] = forest.predict(x[is_missing])
    return filled
