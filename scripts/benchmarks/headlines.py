"""The README's table, from those that the suites have left in docs/benchmarks."""

import re
from collections.abc import Callable, Sequence
from pathlib import Path
from statistics import mean
from typing import NamedTuple

ROOT = Path(__file__).resolve().parents[2]

Best = Callable[..., float]  # min or max


class Headline(NamedTuple):
    task: str
    link: str  # within docs/benchmarks
    mark: str  # of its table there
    measure: str
    best: Best
    peer: str
    peer_columns: Sequence[str]
    own_column: str = "dopt"
    decimals: int = 2


# fmt: off
HEADLINES = [
    Headline("Density of numbers", "accuracy.md#real-tables", "tables", "Held-out nats gained", max,
             "Spline flow, mixtures, KDE", ["Flow", "Mixture", "Mixture on scores", "KDE"], "`estimate`", 1),
    Headline("One column's distribution", "answers.md#predictions", "regression", "Log loss", min,
             "NGBoost", ["NGBoost, those splits"], "dopt, first splits"),
    Headline("Any column, from one model", "answers.md#from-the-joint-model", "columns", "Loss over the peer's", min,
             "A LightGBM for each", [], "dopt over LightGBM", 3),
    Headline("Imputation", "answers.md#imputation", "imputation-mixed", "Error", min,
             "missForest, `miceforest`", ["missForest", "`miceforest`"]),
    Headline("Outliers", "answers.md#outliers", "outliers", "AUC", max,
             "Isolation forest, neighbours", ["All: Forest", "All: Neighbour"], "All: dopt", 3),
    Headline("Synthetic rows", "answers.md#synthetic-tables", "detection-held-out", "Detection AUC", min,
             "`mostlyai-engine`", ["`mostlyai-engine`"]),
    Headline("Synthetic rows", "answers.md#synthetic-tables", "detection-held-out", "Detection AUC", min,
             "CART, which reuses real values", ["Sequential CART"]),
    Headline("Two-sample test", "power.md", "power", "Power", max,
             "MMD, energy, KS, a classifier", ["MMD", "Energy", "KS", "Classifier"]),
]
# fmt: on


def cases_at(page: str, mark: str) -> list[dict[str, str]]:
    text = (ROOT / "docs" / "benchmarks" / page).read_text("utf-8")
    lines = text.split(f"<!-- {mark} -->\n")[1].split("<!-- end -->")[0].splitlines()
    header, _, *body = ([cell.strip() for cell in line.strip("|").split("|")] for line in lines)
    return [dict(zip(header, cells, strict=True)) for cells in body]


def number(cell: str) -> float:
    """The first in it."""
    return float(re.findall(r"-?\d[\d.]*", cell.replace("−", "-").replace(",", ""))[0])


def contest(cases: list[dict[str, str]], own: str, peers: Sequence[str], best: Best) -> tuple[float, float, int, int]:
    """dopt's mean, that of the best peer in each case, the cases that dopt wins, and all of them.

    With no peers, dopt's figure is a ratio to theirs.
    """
    cases = [case for case in cases if next(iter(case.values())) not in ("Mean", "Worst")]
    if absent := [peer for peer in peers if cases[0].get(peer, "absent") == "absent"]:
        raise SystemExit(f"The README's table was not rewritten, since the docs now lack {absent[0]}. Run it too.")
    ours = [number(case[own]) for case in cases]
    theirs = [best((number(case[peer]) for peer in peers), default=1.0) for case in cases]
    wins = sum(a != b and best(a, b) == a for a, b in zip(ours, theirs, strict=True))
    return mean(ours), mean(theirs), wins, len(cases)


def table() -> str:
    lines = [["Task", "Measure", "dopt", "Best peer", "dopt wins", "Peers"], ["---"] * 6]
    for own in HEADLINES:
        cases = cases_at(own.link.partition("#")[0], own.mark)
        *means, wins, count = contest(cases, own.own_column, own.peer_columns, own.best)
        figures = [f"{value:.{own.decimals}f}".replace("-", "−") for value in means]
        winner = means.index(own.best(means))
        figures[winner] = f"**{figures[winner]}**"
        measure = f"{own.measure} {'↑' if own.best is max else '↓'}"
        lines.append([f"[{own.task}](docs/benchmarks/{own.link})", measure, *figures, f"{wins} of {count}", own.peer])
    gains = [number(case["speed-up"]) for case in cases_at("performance.md", "against-cpp")]
    large = next(
        case for case in cases_at("scaling.md", "scale-times") if (case["Table"], case["Rows"]) == ("zarr", "1e9")
    )
    seconds = [number(case["dopt"]) for case in cases_at("answers.md", "detection-seconds")]
    return (
        "".join(f"| {' | '.join(line)} |\n" for line in lines)
        + f"\n`estimate` takes [{min(seconds):.0f} to {max(seconds):.0f} s]"
        "(docs/benchmarks/answers.md#synthetic-tables) on one thread for a mixed table of some 10,000 to 40,000 rows.\n"
        f"A single tree is [{min(gains):.0f} to {max(gains):.0f} times as fast](docs/benchmarks/performance.md) as the"
        " authors' C++,\n"
        f"and two workers of 1 GB fit one to a billion rows in [{number(large['fit, s']):.0f} s]"
        "(docs/benchmarks/scaling.md)."
    )
