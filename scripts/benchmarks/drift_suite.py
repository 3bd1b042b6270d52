"""The size of a known difference, faults among real months, a model as the reference, and `changes` on real rows."""

import argparse
import warnings

import mixed_tables
import numpy as np
import pandas as pd
from measure import print_table, ratio, seconds, selected
from results import of_both

import dopt

REPLACED = (0, 0.02, 0.1, 0.5)
FAULTS = ((4, "UA", 7, "air_time", 10, "B6"), (2, "DL", 12, "arr_time", 6, "EV"), (9, "AA", 3, "dep_delay", 5, "DL"))


def drawn(rng: np.random.Generator, rows: int, replaced: float) -> pd.DataFrame:
    """Rows from elsewhere lie off a ridge, and within the range of each column alone."""
    x = rng.normal(size=(rows, 4))
    is_other = np.arange(rows) < replaced * rows
    x[is_other, 0] = np.copysign(np.abs(x[is_other, 0]) + 0.8, x[is_other, 0])
    x[:, 1] = np.where(is_other, -1, 1) * x[:, 0] + 0.2 * x[:, 1]
    return pd.DataFrame(x, columns=list("abcd")).assign(shop=rng.choice(list("nesw"), rows))


def sizes(rows: int) -> list[object]:
    rng = np.random.default_rng(rows)
    pairs = [[(drawn(rng, rows, 0), drawn(rng, rows, share)) for _ in range(3)] for share in REPLACED]
    found = [[dopt.compare(*pair, permutations=0).size for pair in own] for own in pairs]
    return [rows, *(f"{min(own):.3f} to {max(own):.3f}" for own in found)]


def read_flights(chosen: argparse.Namespace) -> pd.DataFrame:
    return pd.read_csv(chosen.data / "mixed" / "flights.csv")


def with_faults(table: pd.DataFrame, faults: tuple) -> tuple[pd.DataFrame, set[tuple[int, str]]]:
    in_km, carrier, half_empty, column, renamed, label = faults
    table = table.copy()
    table.loc[(table["month"] == in_km) & (table["carrier"] == carrier), "distance"] *= 1.609
    table.loc[(table["month"] == half_empty) & (np.arange(len(table)) % 2 == 0), column] = np.nan
    table.loc[(table["month"] == renamed) & (table["carrier"] == label), "carrier"] = "new"
    return table.round(), {(in_km, "distance"), (half_empty, column), (renamed, "carrier")}


def months(flights: pd.DataFrame, faults: tuple, is_january: bool) -> list[object]:
    reference = flights[flights["month"] == 1] if is_january else flights.sample(frac=0.5, random_state=0)
    table, planted = with_faults(flights if is_january else flights.drop(reference.index), faults)
    found = dopt.monitor(reference, table, by="month", permutations=0)
    unusual = {(month, column) for month, own in found for column in own.info["unusual"]}
    faulty = {month for month, _ in planted}
    spans = [[own.size for month, own in found if (month in faulty) == side] for side in (True, False)]
    others = len({month for month, _ in unusual} - faulty)
    named = "January" if is_january else "Half of the year's rows"
    return [
        named,
        str(sorted(faulty))[1:-1],
        len(planted & unusual),
        others,
        *(f"{min(own):.2f} to {max(own):.2f}" for own in spans),
    ]


def against_model(chosen: argparse.Namespace, name: str) -> list[object]:
    table = mixed_tables.shuffled(chosen.data, name, 20_000)
    fitted, fresh = table[: len(table) // 2], table[len(table) // 2 :]
    model = dopt.estimate(fitted)
    found = [dopt.compare(model, fresh[:rows]) for rows in (300, 1000, 3000, None)]
    return [name, len(fitted), *(f"{own.size:.2f} (p {own.p_value:.2g})" for own in found)]


def changes_of_flights(chosen: argparse.Namespace) -> tuple[float, int]:
    dopt.changes(np.random.default_rng(0).normal(np.arange(2000)[:, None] // 1000, size=(2000, 3)))  # to compile
    found = []
    with warnings.catch_warnings(action="ignore"):
        spent = seconds(lambda: found.extend(dopt.changes(read_flights(chosen))))
    return spent, len(found)


def main(chosen: argparse.Namespace) -> None:
    warnings.simplefilter("ignore", dopt.DoptWarning)
    parts = selected(("sizes", "months", "model", "changes"), chosen.tables)
    if "sizes" in parts:
        print_table(
            "drift-sizes", ["Rows a side", *(f"{own:.0%} replaced" for own in REPLACED)], map(sizes, (10**4, 10**6))
        )
    if "months" in parts:
        flights = read_flights(chosen).astype({"distance": float})
        header = [
            "Reference",
            "Faulty months",
            "Stand out, with the column",
            "Others that do",
            "Their sizes",
            "The others'",
        ]
        print_table("drift-months", header, [months(flights, own, side) for side in (False, True) for own in FAULTS])
    if "model" in parts:
        header = ["Table", "Fitted rows", "300 fresh rows", "1,000", "3,000", "As many as were fitted"]
        print_table("drift-model", header, [against_model(chosen, name) for name in ("taxis", "magic", "shoppers")])
    if "changes" in parts:
        ours, theirs = (own or (None, None) for own in of_both(chosen, changes_of_flights))
        header = ["Seconds", "Changes", "The baseline's seconds", "Its changes", "Ratio of the times"]
        print_table("drift-changes", header, [[*ours, *theirs, ratio(ours[0], theirs[0])]])
