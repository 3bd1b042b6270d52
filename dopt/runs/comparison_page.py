"""The report of a comparison: the verdict, the regions in words, and pictures of them."""

import re
from collections.abc import Mapping
from typing import Any

from dopt.comparison.result.comparison import Comparison, facts_of, names_of, sentences_of
from dopt.comparison.result.plots import COLOURS, draw
from dopt.comparison.result.region import Region, as_percentage, as_percentages
from dopt.comparison.result.verdict import GOOD_EVIDENCE, SURE, differs, size_in_words
from dopt.io.filesystems.outputs import Place
from dopt.plotting.figures import as_base64, new_panels
from dopt.plotting.pages import write_page
from dopt.support.version import __version__

_PICTURED = 8  # regions, and as many columns


def write_comparison(path: Place, comparison: Comparison, title: Any = None, gate: str | None = None) -> None:
    facts = facts_of(comparison)
    verdict, notes = sentences_of(comparison)
    info = comparison.info
    names = [re.sub(r"^.*/(?=[^/]+/?$)", "", label) for label in info["tables"]]
    names = names if names[0] != names[1] else info["tables"]
    write_page(
        path,
        "comparison.html",
        title=title or f"{names[0]} against {names[1]}",
        names=names,
        colours=COLOURS,
        verdict=verdict,
        size=size_in_words(facts, comparison.size),
        gate=gate,
        differs=differs(facts),
        notes=notes,
        regions=regions_of(comparison, _PICTURED),
        columns=_columns(comparison),
        info=info,
        version=__version__,
    )


def regions_of(comparison: Comparison, pictured: int) -> list[dict[str, Any]]:
    pairs = zip(comparison.regions(0), facts_of(comparison)["regions"], strict=True)
    sure = [pair for pair in pairs if pair[0].probability >= SURE]
    return [_region(comparison, region, stored, k < pictured) for k, (region, stored) in enumerate(sure)]


def _region(comparison: Comparison, region: Region, facts: Mapping[str, Any], is_pictured: bool) -> dict[str, Any]:
    low, high = sorted([region.share_a, region.share_b])
    more = "b" if region.share_b > region.share_a else "a"
    if not low:
        in_short = f"only in {more}"
    elif high > 2 * low:
        in_short = f"{high / low:,.{int(high < 10 * low)}f} times as common in {more}"
    else:
        in_short = f"{as_percentage(high / low - 1)} more common in {more}"
    return {
        "where": region.where,
        "shares": as_percentages(region.share_a, region.share_b),
        "size": as_percentage(region.size),
        "rows": facts["rows"],
        "in_short": in_short,
        "more": more,
        "is_map": len(facts["picture"]["axes"]) > 1,
        "has_more_bounds": len(facts["bounds"]) > 2,
        "picture": _picture(comparison, facts["picture"]) if is_pictured else None,
    }


def _columns(comparison: Comparison) -> list[dict[str, Any]]:
    """With the largest fraction first. Those that differ by themselves have a picture."""
    columns = []
    each = zip(names_of(comparison), facts_of(comparison)["shares"], facts_of(comparison)["columns"], strict=True)
    for k, (name, share, facts) in enumerate(sorted(each, key=lambda own: -own[1])):
        is_different = facts["log_bayes_factor"] > GOOD_EVIDENCE + 1 and differs(facts_of(comparison))
        columns.append(
            {
                "name": name,
                "share": share,
                "differs": is_different,
                "gaps": as_percentages(*facts["gaps"]) if any(facts["gaps"]) and name in comparison.columns else None,
                "picture": _picture(comparison, facts["picture"]) if is_different and k < _PICTURED else None,
            }
        )
    return columns


def _picture(comparison: Comparison, picture: Mapping[str, Any]) -> str:
    bins = len(picture["axes"][-1]["labels"])
    figure, (ax,) = new_panels(1, 1, *((7.5, 5.2) if len(picture["axes"]) > 1 else (6.5, 1.2 + 0.26 * bins)))
    draw(ax, names_of(comparison), picture)
    return as_base64(figure)
