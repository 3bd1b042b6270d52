"""Rules: whether synthetic flights and taxi rides obey them, whether any is invented, and what the search costs."""

import argparse
import warnings
from collections.abc import Callable
from itertools import combinations

import numpy as np
import pandas as pd
from measure import decimals, print_table, selected, timed
from ruleless_tables import ruleless_table
from synthesis_scores import detection_auc

import dopt
from dopt.support.progress import Phase, recording

RULELESS_TABLES = 200
Check = Callable[[pd.DataFrame, pd.DataFrame], pd.Series]  # of some rows, beside the real ones


def minutes(clock: pd.Series) -> pd.Series:
    return clock // 100 * 60 + clock % 100


def is_on_time(actual: str, planned: str, delay: str) -> Check:
    return lambda t, _: ~((minutes(t[actual]) - minutes(t[planned]) - t[delay]) % 1440 > 0)


def occur_together(*columns: str) -> Check:
    def check(t: pd.DataFrame, real: pd.DataFrame) -> pd.Series:
        keys = [pd.MultiIndex.from_frame(own[list(columns)].astype(object)) for own in (t, real)]
        return t[list(columns)].isna().any(axis=1) | keys[0].isin(keys[1])

    return check


def is_local_hour(t: pd.DataFrame, _: pd.DataFrame) -> pd.Series:
    local = t["time_hour"].dt.tz_convert("America/New_York").dt
    return (local.year == t.year) & (local.month == t.month) & (local.day == t.day) & (local.hour == t.hour)


def has_usual_surcharge(t: pd.DataFrame, real: pd.DataFrame) -> pd.Series:
    own, usual = ((part.total - part.fare - part.tip - part.tolls).round(2) for part in (t, real))
    return own.isin(usual.value_counts().index[:16])


CLOCKS = ["dep_time", "sched_dep_time", "arr_time", "sched_arr_time"]
RULES: dict[str, dict[str, Check]] = {
    "flights": {
        "`hour` and `minute` are those of `sched_dep_time`": lambda t, _: t.sched_dep_time == 100 * t.hour + t.minute,
        "Departure is the schedule plus the delay": is_on_time("dep_time", "sched_dep_time", "dep_delay"),
        "Arrival is the schedule plus the delay": is_on_time("arr_time", "sched_arr_time", "arr_delay"),
        "A route has its distance": occur_together("origin", "dest", "distance"),
        "`time_hour` is the date and hour in New York": is_local_hour,
        "Clock times exist": lambda t, _: ~((t[CLOCKS] % 100 > 59) | (t[CLOCKS] > 2400) | (t[CLOCKS] < 0)).any(axis=1),
        "Dates exist": lambda t, _: pd.to_datetime(t[["year", "month", "day"]], errors="coerce").notna(),
        "A time and its delay are missing together": lambda t, _: (
            (t.dep_time.isna() == t.dep_delay.isna()) & (t.arr_delay.isna() == t.air_time.isna())
        ),
    },
    "taxis": {
        "A ride ends after it starts": lambda t, _: t.dropoff >= t.pickup,
        "A pickup zone has its borough": occur_together("pickup_zone", "pickup_borough"),
        "A dropoff zone has its borough": occur_together("dropoff_zone", "dropoff_borough"),
        "Cash has no tip": lambda t, _: (t.payment != "cash") | (t.tip == 0),
        "The total less its parts is one of 16 surcharges": has_usual_surcharge,
        "A fare is in half dollars": lambda t, _: t.fare % 0.5 == 0,
    },
}


def read(chosen: argparse.Namespace, name: str) -> pd.DataFrame:
    times = {"flights": ["time_hour"], "taxis": ["pickup", "dropoff"]}[name]
    table = pd.read_csv(chosen.data / "mixed" / f"{name}.csv", parse_dates=times, nrows=chosen.rows)
    return table.drop(columns=["flight", "tailnum"], errors="ignore")


def as_numbers(table: pd.DataFrame, with_differences: bool) -> pd.DataFrame:
    times = table.select_dtypes(["datetime", "datetimetz"])
    table = table.assign(
        **{name: (own - pd.Timestamp(0, tz=own.dt.tz)).dt.total_seconds() for name, own in times.items()}
    )
    numbers = table.select_dtypes("number").astype(float)
    pairs = combinations(numbers, 2) if with_differences else ()
    differences = {f"{a} - {b}": (numbers[a] - numbers[b]).round(6) for a, b in pairs}
    return pd.concat([table.assign(**numbers), pd.DataFrame(differences, table.index)], axis=1)


def fitted(table: pd.DataFrame, **options: object) -> tuple[dopt.Density, float, float]:
    """With the seconds of the fit, and of those the seconds spent on rules."""
    phases: list[Phase] = []
    with recording(phases), warnings.catch_warnings(action="ignore", category=dopt.DoptWarning):
        density, seconds = timed(lambda: dopt.estimate(table, **options))
    return density, seconds, sum(own.seconds for own in phases if own.name in ("rules", "exceptions"))


def real_tables(chosen: argparse.Namespace) -> None:
    shares, scores = [], []
    for name in selected(RULES, chosen.tables):
        real = read(chosen, name)
        density = fitted(real)[0]
        drawn = density.synthesize(len(real), seed=1)
        drawn = drawn.astype(dict.fromkeys(drawn.select_dtypes("number"), float))
        shares += [
            [name, rule, *(f"{check(own, real).mean():.2%}" for own in (real, drawn))]
            for rule, check in RULES[name].items()
        ]
        aucs = [detection_auc(as_numbers(real, more), as_numbers(drawn, more)) for more in (False, True)]
        scores.append([name, len(density.rules), *map(decimals, aucs)])
    print_table("rules-obeyed", ["Table", "Rule", "Real rows", "Synthetic rows"], shares)
    print_table("rules-detection", ["Table", "Rules listed", "Detection AUC", "With every difference"], scores)


def false_rules() -> None:
    rng = np.random.default_rng(0)
    sizes = np.geomspace(30, 10_000, RULELESS_TABLES).astype(int).tolist()
    found = []
    for seed, rows in enumerate(sizes):
        density = fitted(ruleless_table(seed, rows, int(rng.integers(3, 13))), effort="quick")[0]
        found += [[seed, rows, "; ".join(map(str, density.rules))]] * bool(density.rules)
    print(*found, sep="\n")
    print_table("rules-false", ["Tables with no rule", "Those in which one is found"], [[len(sizes), len(found)]])


def cost(chosen: argparse.Namespace) -> None:
    tables = {name: read(chosen, name) for name in RULES}
    tables |= {f"{columns} columns, simulated": ruleless_table(0, 2000, columns) for columns in (10, 100)}
    fitted(tables["taxis"][:500])  # to load the kernels
    lines = []
    for name, table in tables.items():
        without, (_, seconds, searching) = fitted(table, rules=None)[1], fitted(table)
        lines.append(
            [name, len(table), f"{without:.1f}", f"{seconds:.1f}", f"{searching:.2f}", f"{seconds / without:.2f}"]
        )
    header = ["Table", "Rows", "Seconds with `rules=None`", "With rules", "Of which the search", "Ratio"]
    print_table("rules-time", header, lines)


def main(chosen: argparse.Namespace) -> None:
    parts = chosen.tables or [*RULES, "ruleless", "time"]
    if RULES.keys() & set(parts):
        real_tables(chosen)
    if "ruleless" in parts:
        false_rules()
    if "time" in parts:
        cost(chosen)
