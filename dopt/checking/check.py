"""What `Density.check` returns."""

import os
from typing import Any

import numpy as np

from dopt.checking.verdict import faults, verdict
from dopt.comparison.result.comparison import Comparison
from dopt.io.filesystems.outputs import Place, check_output, place_of
from dopt.io.filesystems.remote import Url, using
from dopt.io.write.export import Columns
from dopt.plotting.pages import PAGE, write_page
from dopt.support import markup


class Check:
    """How a model does on rows that it has not seen. Get one from `Density.check`, and print it for the verdict.

    Attributes
    ----------
    verdict : str
    faults : list of str
        Each finishes the sentence "The model …". A sound model has none.
    gain : dict
        By column, the nats a row that the other columns tell of it.
    coverage : dict
        By ordered column, the fraction of rows inside their 90% intervals.
    auc : float or None
        How well a classifier tells synthetic rows from the real ones. 0.5 is not at all. None with a `target`.
    comparison : Comparison or None
        Of the real rows, as a, with synthetic ones, as b: where the model is wrong. None with a `target`.
    privacy : dict or None
        With `fitted`: `closer_to_fitted` and `membership_auc`, for both of which 0.5 is ideal; `copied`, the fraction
        of synthetic rows that are fitted ones; and `rare_labels`, the count of labels with under five fitted rows.
    """

    def __init__(
        self,
        facts: dict[str, Any],
        comparison: Comparison | None,
        columns: Columns,
        real: np.ndarray,
        synthetic: np.ndarray,
    ) -> None:
        self._facts = facts
        self._columns = columns
        self._rows = real, synthetic
        self.gain: dict[str, float] = facts["gain"]
        self.coverage: dict[str, float] = facts["coverage"]
        self.auc: float | None = facts["auc"]
        self.privacy: dict[str, float] | None = facts["privacy"]
        self.comparison = comparison
        self.faults = list(faults(facts, columns.names))
        self.verdict = verdict(facts, self.faults)

    def describe(self) -> dict[str, Any]:
        """All of it, as JSON holds it."""
        public = "rows", "checked_rows", "gain", "coverage", "auc", "privacy", "rules"
        return (
            {"verdict": self.verdict, "faults": self.faults}
            | {key: self._facts[key] for key in public}
            | {"comparison": self.comparison and self.comparison.describe()}
        )

    def save(self, path: str | os.PathLike[str] | Url, *, storage_options: dict[str, Any] | None = None) -> None:
        """Write one HTML page that needs no other file. It replaces only an earlier page of dopt's."""
        with using(storage_options):
            check_output(place_of(path), PAGE, True)
            write_check(place_of(path), self, is_trial=False)

    def __repr__(self) -> str:
        more = [f"It also {fault}." for fault in self.faults[2:]]
        return "\n".join([self.verdict, *more, self._facts.get("caution", "")]).rstrip()

    def _repr_html_(self) -> str:
        lines = [
            [name, f"{gain:.2f}", f"{self.coverage[name]:.0%}" if name in self.coverage else ""]
            for name, gain in self.gain.items()
        ]
        table = markup.table(["Column", "Nats that the others tell of it", "Rows inside its 90% intervals"], lines)
        return markup.card(repr(self), table, markup.remark('Try .save("check.html") for the whole page.'))


def write_check(path: Place, check: Check, is_trial: bool) -> None:
    write_page(path, "check.html", title="Can this model be trusted?", check=page_of(check), is_trial=is_trial)


def page_of(check: Check) -> dict[str, Any]:
    """What the template shows."""
    from dopt.checking.page import page_values  # a check with no page should not wait for matplotlib

    shown = page_values(check._facts, check.comparison, check._columns, *check._rows)
    return shown | {"verdict": check.verdict, "faults": check.faults}
