"""What a comparison found, in sentences."""

from collections.abc import Mapping, Sequence
from typing import Any

from dopt.comparison.drift.schema import schema_changes
from dopt.comparison.result.region import as_percentage
from dopt.errors import listing

SURE = 0.95  # the probability of a region that is reported
GOOD_EVIDENCE = 3.0  # nats: odds of 20 to 1

_NAMED_CHANGES = 6
STRONG_EVIDENCE = 7.0  # 1,000 to 1
_BROAD = {
    "shift": "a small shift of the values",
    "spread": "a small change in how widely the values are spread",
    "dependence": "a small change in how the columns move together",
    "clusters": "a small change in the place, size or shape of a cluster of rows",
    "balls": "a small group of rows that lie close together in many columns",
}


def differs(facts: Mapping[str, Any]) -> bool:
    """A few permutations cannot give a small p-value, however strong the evidence."""
    if facts["p_value"] is None:
        return facts["log_bayes_factor"] > GOOD_EVIDENCE
    return facts["p_value"] <= 0.05 or facts["log_bayes_factor"] > STRONG_EVIDENCE


def verdict(facts: Mapping[str, Any], info: Mapping[str, Any]) -> str:
    p_value = facts["p_value"]
    figures = f"log Bayes factor {facts['log_bayes_factor']:,.1f}"
    figures = figures if p_value is None else f"{_p_in_words(p_value, info)}, {figures}"
    changes = schema_changes(info)
    more = f" And {len(changes) - _NAMED_CHANGES} more." * (len(changes) > _NAMED_CHANGES)
    lead = f"The schema changed. {' '.join(changes[:_NAMED_CHANGES])}{more} " * bool(changes)
    if not differs(facts):
        return f"{lead}The rest is alike ({figures})." if changes else f"No difference was found ({figures})."
    is_clear = facts["log_bayes_factor"] > (GOOD_EVIDENCE if (p_value or 0) <= 0.01 else STRONG_EVIDENCE)
    return f"{lead}The tables {'differ' if is_clear else 'may differ'} ({figures})."


def size_in_words(facts: Mapping[str, Any], size: float) -> list[str]:
    """No sentence, unless there is a difference."""
    if not differs(facts):
        return []
    return [f"About {as_percentage(size)} of the rows would have to change." if size else "It is too small to measure."]


def _p_in_words(p_value: float, info: Mapping[str, Any]) -> str:
    """It is only a bound if no permutation had as much evidence as the tables."""
    is_bound = p_value * (info["permutations"] + 1) < 2 - 1e-9
    return "p < 0.000001" if p_value < 1e-6 else f"p {'≤' if is_bound else '='} {p_value:.2g}"


def notes(
    columns: Sequence[str], facts: Mapping[str, Any], info: Mapping[str, Any], readings: Sequence[str]
) -> list[str]:
    """What the regions do not say."""
    sentences = []
    if differs(facts) and not any(region["probability"] >= SURE for region in facts["regions"]):
        kind = max(facts["broad"], key=facts["broad"].get, default=None)
        is_broad = kind is not None and facts["broad"][kind] > max(facts["log_bayes_factor"], GOOD_EVIDENCE)
        most = sorted(range(len(columns)), key=lambda j: -facts["shares"][j])[:3]
        sentences.append(
            "No single region stands out."
            + (f" It looks like {_BROAD[str(kind)]}." if is_broad else "")
            + (f" Most of the evidence is in {listing(columns[j] for j in most)}." if len(columns) > 3 else "")
        )
    for table in "ab":
        only = info[f"only_in_{table}"]
        for name, fractions in only["levels"].items():
            fraction = as_percentage(sum(fractions.values()))
            sentences.append(f"Only {table} has {listing(fractions, 6)} in {name!r}: {fraction} of its rows.")
    for table, fraction in zip("ab", info["in_piles"], strict=True):
        if fraction:
            sentences.append(
                f"{as_percentage(fraction)} of {table} is rows that repeat many times, and only there. They "
                "count as separate observations, so remove them if they are duplicates."
            )
    if info["times_apart"]:
        sentences.append(
            f"The tables cover separate periods of {listing(info['times_apart'])}, so those values are not compared."
            + (f" In their place: the {', the '.join(readings)}." if readings else "")
        )
    return sentences
