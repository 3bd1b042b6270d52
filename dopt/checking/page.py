"""What the page of a check shows."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from dopt.checking import pictures
from dopt.checking.pictures import Bars
from dopt.checking.verdict import lost_pairs, memory_limits, memory_signs, off_coverage
from dopt.comparison.result.comparison import Comparison
from dopt.comparison.result.region import as_percentages
from dopt.io.write.export import Columns
from dopt.models.rules.text import share_in_words
from dopt.queries.dependence import most_telling

_MOST_COLUMNS = 48  # that are drawn
_MOST_MAPPED = 30
_PAIRS = 6
_LEAST_NATS = 0.02
_REGIONS = 6
_RULES = 30


def page_values(
    facts: Mapping[str, Any], comparison: Comparison | None, columns: Columns, real: np.ndarray, synthetic: np.ndarray
) -> dict[str, Any]:
    narrow, wide = off_coverage(facts)
    notes = dict.fromkeys(narrow, "too sure") | dict.fromkeys(wide, "too unsure")
    predicted = [
        {
            "name": name,
            "gain": gain,
            "factor": _factor(gain),
            "coverage": facts["coverage"].get(name),
            "note": notes.get(name),
        }
        for name, gain in facts["gain"].items()
    ]
    values = {"facts": facts, "predicted": predicted, "is_joint": comparison is not None}
    if comparison is None:
        return values
    regions = [(own.where, *as_percentages(own.share_a, own.share_b)) for own in comparison.regions()]
    rules = [[own["rule"], *(share_in_words(own[key]) for key in ("real", "synthetic"))] for own in facts["rules"]]
    values |= {"regions": regions[:_REGIONS], "rules": rules[:_RULES], "signs": memory_signs(facts)}
    values |= {"limits": facts["privacy"] and [f"{min(own, 1):.0%}" for own in memory_limits(facts)]}
    return values | _pictures(facts, columns, real, synthetic)


def _factor(gain: float) -> str:
    return "no better" if gain < 0.05 else f"{np.exp(gain):.1f} times" if gain < 2.3 else f"{np.exp(gain):,.0f} times"


def _pictures(facts: Mapping[str, Any], columns: Columns, real: np.ndarray, synthetic: np.ndarray) -> dict[str, Any]:
    names = list(columns.names)
    maps = np.array(facts["dependence"])
    drawn, mapped = (most_telling(maps[0], count) for count in (_MOST_COLUMNS, _MOST_MAPPED))
    lost = [(names.index(a), names.index(b)) for a, b in lost_pairs(facts, names)]
    pairs = _pairs(maps[0], lost[: _PAIRS // 2])
    bars = {j: Bars.of(columns, j, real, synthetic) for j in {*drawn, *(j for pair in pairs for j in pair)}}
    missing = [
        (name, f"{own:.1%}", f"{modelled:.1%}")
        for name, own, modelled in zip(
            names, np.isnan(real).mean(axis=0), np.isnan(synthetic).mean(axis=0), strict=True
        )
        if own or modelled
    ]
    strengths = [(names[j], names[k], *pictures.strength(maps[:, j, k]), (j, k) in lost) for j, k in pairs]
    return {
        "columns": pictures.of_columns([bars[j] for j in drawn]),
        "undrawn": len(names) - len(drawn),
        "missing": missing,
        "map": len(names) > 2 and pictures.of_dependence([names[j] for j in mapped], maps[:, mapped][:, :, mapped]),
        "pairs": pairs and pictures.of_pairs([(bars[j], bars[k]) for j, k in pairs]),
        "strengths": strengths,
    }


def _pairs(information: np.ndarray, first: list[tuple[int, int]]) -> list[tuple[int, int]]:
    """The strongest, each with a column that is new."""
    pairs = list(first)
    for j, k in sorted(np.argwhere(np.triu(information) > _LEAST_NATS).tolist(), key=lambda pair: -information[*pair]):
        if len(pairs) < _PAIRS and not {j, k} <= {own for pair in pairs for own in pair}:
            pairs.append((j, k))
    return pairs
