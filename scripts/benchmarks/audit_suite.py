"""The audit against an isolation forest and nearest neighbours, on errors that are planted in real tables."""

import argparse
import warnings

import numpy as np
import pandas as pd
from measure import decimals, print_table, selected, timed
from sklearn.ensemble import IsolationForest
from sklearn.neighbors import NearestNeighbors

import dopt

ROWS = 10_000
PLANTED = 0.005
TABLES = {
    "flights": "mixed/flights.csv",
    "taxis": "mixed/taxis.csv",
    "adult": "adult.csv",
    "shoppers": "mixed/shoppers.csv",
}
FOR_ADJUSTING = {"housing": "housing.csv", "beijing": "mixed/beijing.csv"}
KINDS = "unit", "swap", "code", "decimal", "labels"


def is_plain(real: pd.DataFrame, row: pd.Series, name: str) -> bool:
    """Whether a careful reader could tell a number: under 1 row in 500 is as far out, among those most like its row."""
    others = real.select_dtypes("number").drop(columns=name)
    closest = others.corrwith(real[name], method="spearman").abs().idxmax()
    alike = real[name][(others[closest] - row[closest]).abs().nsmallest(1000).index]
    return bool(min(np.mean(alike >= row[name]), np.mean(alike <= row[name])) < 0.002)


def planted(real: pd.DataFrame, rng: np.random.Generator) -> tuple[pd.DataFrame, dict[int, tuple[set[str], bool]]]:
    """By row: the cells that were spoilt, and whether a careful reader could tell."""
    numbers = [name for name in real.select_dtypes("number") if real[name].nunique() > 10]
    labels = [name for name in real.select_dtypes(exclude=["number", "datetime", "datetimetz"])]
    impossible = [
        (a, b, counts.index[i], counts.columns[k])
        for a in labels
        for b in labels
        if a != b
        for counts in [pd.crosstab(real[a], real[b])]
        for i, k in np.argwhere((counts == 0) & (np.outer(counts.sum(axis=1), counts.sum()) > 20 * len(real)))
    ]
    table, errors = real.astype(dict.fromkeys(numbers, float)), {}
    for number in range(round(PLANTED * len(real))):
        kind = KINDS[number % (len(KINDS) - (not impossible))]
        name, other = rng.choice(numbers, 2, replace=False)
        is_open = real[name].fillna(0).ne(0) & real[other].notna() & real[name].ne(real[other])
        if kind == "labels":
            other, name, held, wrong = impossible[rng.integers(len(impossible))]
            is_open = real[other] == held
        row = int(rng.choice(real.index[is_open & ~real.index.isin(errors)]))
        if kind == "labels":
            table.loc[row, name] = wrong
        elif kind == "swap":
            table.loc[row, [name, other]] = real.loc[row, [other, name]].to_numpy(float)
        else:
            factor = {"unit": rng.choice([1 / 60, 1000, 0.001]), "decimal": rng.choice([10, 0.1, 100]), "code": 0}[kind]
            table.loc[row, name] = round(real.loc[row, name] * factor, 4) if factor else rng.choice([999, -999, 9999])
        cells = {name, other} if kind in ("swap", "labels") else {name}
        errors[row] = cells, kind == "labels" or any(is_plain(real, table.loc[row], own) for own in cells)
    return table, errors


def peer_scores(table: pd.DataFrame) -> dict[str, np.ndarray]:
    times = table.select_dtypes(["datetime", "datetimetz"])
    table = table.assign(**{name: own.astype("int64") for name, own in times.items()})
    numbers = table.select_dtypes("number")
    numbers = ((numbers - numbers.mean()) / numbers.std()).fillna(0)
    x = np.hstack([numbers, pd.get_dummies(table.drop(columns=list(numbers)).astype(str))]).astype(float)
    distances = NearestNeighbors(n_neighbors=6).fit(x).kneighbors(x)[0]
    return {"forest": -IsolationForest(random_state=0).fit(x).score_samples(x), "neighbours": distances.mean(axis=1)}


def measured(name: str, real: pd.DataFrame) -> tuple[list[object], list[object]]:
    table, errors = planted(real, np.random.default_rng(0))
    plain = [row for row, (_, can_tell) in errors.items() if can_tell]
    found, audit_seconds = timed(lambda: dopt.audit(table, top=len(table) // 20))
    top = found[: len(table) // 100].set_index("row")
    caught = [row for row in plain if row in top.index]
    named = np.mean([top.column[row] in errors[row][0] for row in caught])
    peers = [np.isin(plain, np.argsort(-own)[: len(top)]).mean() for own in peer_scores(table).values()]
    alarms = np.sum((found.score > 2) & ~found.row.isin(errors)) / (len(table) - len(errors))
    fitted, unseen = real[: len(real) * 4 // 5], real[len(real) * 4 // 5 :]
    density, fit_seconds = timed(lambda: dopt.estimate(fitted))
    check, check_seconds = timed(lambda: density.check(unseen, fitted=fitted))
    times = audit_seconds * len(fitted) / len(real), check_seconds, timed(density.dependence)[1]
    shares = len(caught) / len(plain), named, *peers
    return (
        [name, f"{len(plain)} of {len(errors)}", *(f"{own:.0%}" for own in shares), f"{alarms:.2%}"],
        [
            name,
            f"{fit_seconds:.0f}",
            *(f"{own / fit_seconds:.2f}" for own in times),
            decimals(check.auc),
            "; ".join(check.faults) or "None",
        ],
    )


def main(chosen: argparse.Namespace) -> None:
    warnings.simplefilter("ignore", dopt.DoptWarning)
    lines = []
    for name in selected(TABLES | FOR_ADJUSTING if chosen.tables else TABLES, chosen.tables):
        times = {"flights": ["time_hour"], "taxis": ["pickup", "dropoff"]}.get(name)
        real = pd.read_csv(chosen.data / (TABLES | FOR_ADJUSTING)[name], parse_dates=times)
        real = real.drop(columns=["flight", "tailnum", "year"], errors="ignore").sample(frac=1, random_state=0)
        lines.append(measured(name, real[: chosen.rows or ROWS].reset_index(drop=True)))
    found = "Errors that a reader could tell", "In the top 1%", "Right cell", "Isolation forest", "Nearest neighbours"
    print_table("audit", ["Table", *found, "Clean rows above 2"], [line for line, _ in lines])
    header = ["Table", "Seconds of a fit", "`audit`, in fits", "`check`", "`dependence`", "AUC", "Faults found"]
    print_table("audit-time", header, [line for _, line in lines])
