"""From the measures of a check to its faults, in words. Each threshold lies well beyond the noise of its rows."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from dopt.errors import listing

_ERRORS = 3.5  # standard ones
_NARROW = 0.84  # the coverage of a 90% interval
_WIDE = 0.98
_LOST_NATS = 0.04
_TOLD_APART = 0.75  # an AUC
_MISLED = -0.25  # nats
_CLOSER = 0.62
_MEMBERSHIP = 0.8
_COPIED = 0.05
_BROKEN = 0.05

Facts = Mapping[str, Any]


def lost_pairs(facts: Facts, names: Sequence[str]) -> list[tuple[str, str]]:
    """Those that keep under half of their real dependence in the model, the worst first."""
    real, modelled = np.array(facts["dependence"])
    noise = _ERRORS * np.sqrt((2 * real + 0.25) / np.clip(facts["shared_rows"], 1, None))
    loss = np.triu((real - modelled) * (modelled < real / 2) * (real - modelled > _LOST_NATS + noise))
    return [(names[j], names[k]) for j, k in sorted(np.argwhere(loss).tolist(), key=lambda pair: -loss[*pair])]


def off_coverage(facts: Facts) -> tuple[list[str], list[str]]:
    """The columns whose intervals are too narrow, and those whose intervals are too wide."""
    errors = {name: _ERRORS * 0.3 / np.sqrt(facts["predicted_rows"][name]) for name in facts["coverage"]}
    each = facts["coverage"].items()
    narrow = [name for name, own in each if own < _NARROW - errors[name]]
    return narrow, [name for name, own in each if own > _WIDE + errors[name] / 2]


def memory_signs(facts: Facts) -> list[str]:
    privacy = facts["privacy"]
    if not privacy:
        return []
    closer, membership, copied = memory_limits(facts)
    signs = {
        "its rows lie closer to the fitted ones than to new ones": privacy["closer_to_fitted"] > closer,
        "its scores tell fitted rows from new ones": privacy["membership_auc"] > membership,
        f"{privacy['copied']:.0%} of its rows are copies": privacy["copied"] > copied,
    }
    return [sign for sign, shows in signs.items() if shows]


def memory_limits(facts: Facts) -> tuple[float, float, float]:
    """The thresholds of those signs, for so many rows."""
    noise = _ERRORS * 0.25 / np.sqrt(min(facts["checked_rows"], facts["sampled_fitted"], 1024))
    return _CLOSER + noise, _MEMBERSHIP + noise, _COPIED + 2 * facts["copied_by_chance"]


def faults(facts: Facts, names: Sequence[str]) -> Iterator[str]:
    """Each finishes the sentence "It …". The gravest come first."""
    if signs := memory_signs(facts):
        yield f"has memorised rows that it was fitted to: {signs[0]}"
    if facts["auc"] is not None and (pairs := lost_pairs(facts, names)):
        more = f", among {len(pairs)} such pairs" if len(pairs) > 1 else ""
        yield f"misses the dependence between {pairs[0][0]!r} and {pairs[0][1]!r}{more}"
    narrow, wide = off_coverage(facts)
    if narrow:
        held = min(facts["coverage"][name] for name in narrow)
        yield f"is too sure of {listing(narrow, 3)}: its 90% intervals are too narrow, and hold only {held:.0%}"
    if len(wide) > len(facts["coverage"]) / 2:
        yield f"is too unsure of {listing(wide, 3)}: its 90% intervals are too wide"
    slack = {name: _ERRORS / np.sqrt(count or 1) for name, count in facts["predicted_rows"].items()}
    if misled := [name for name, gain in facts["gain"].items() if gain < _MISLED - slack[name]]:
        yield f"predicts {listing(misled, 3)} worse with the other columns than without them"
    for rule in facts["rules"]:
        if rule["real"] < rule["fitted"] - _BROKEN - _ERRORS * 0.1 / np.sqrt(facts["checked_rows"]):
            yield f"keeps the rule {rule['rule']}, which {1 - rule['real']:.0%} of these rows break"
    if facts["auc"] is not None and facts["auc"] > _TOLD_APART + _ERRORS * 0.4 / np.sqrt(facts["checked_rows"]):
        yield f"makes rows that are easy to tell from real ones: a classifier is right {facts['auc']:.0%} of the time"


def verdict(facts: Facts, found: Sequence[str]) -> str:
    if found:
        return f"This model should not be trusted as it is. It {'; and it '.join(found[:2])}."
    rows = f"{facts['checked_rows']:,} rows that it has not seen"
    if facts["auc"] is None:
        return f"This model looks sound on {rows}. Its predictions are about as sure as they should be."
    likeness = "are hard to tell from real ones" if facts["auc"] < 0.65 else "differ from real ones only in details"
    private = ", with no sign of memorised ones" if facts["privacy"] else ""
    return f"This model looks sound on {rows}. Its predicted ranges hold, and its synthetic rows {likeness}{private}."
