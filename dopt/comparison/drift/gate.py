"""When a comparison fails a pipeline."""

import logging
from collections.abc import Sequence
from typing import Annotated, Any

from pydantic import Field

from dopt.errors import OptionError, listing, warn
from dopt.support.options import Options, option

FEWEST_BATCHES = 4  # to tell what is usual
_FAILED = 3  # the exit status

Level = Annotated[float, Field(gt=0, lt=1)] | None


class Gate(Options):
    """`dopt --help` loads it, so nothing heavy is imported here."""

    fail_below: Level = option(
        None, "a p-value between 0 and 1", "Fail if the p-value is below this, or a column has changed its type."
    )
    fail_above: Annotated[float, Field(ge=0, lt=1)] | None = option(
        None,
        "a fraction from 0 to below 1",
        "Fail if the size is above this, or a column has changed its type. With both levels, both must be passed.",
    )
    fail_on_schema: bool = option(False, "true or false", "Fail if a column was lost, added, retyped or respelled.")

    @property
    def is_set(self) -> bool:
        return any(
            getattr(self, key) is not field.default
            for key, field in type(self).model_fields.items()
            if key.startswith("fail_")
        )

    def check_reach(self, permutations: int, spelled: str = "permutations:") -> None:
        if self.fail_below is not None and self.fail_below * (permutations + 1) <= 1:
            raise OptionError(
                f"With {permutations:,} permutations the p-value may never get below {self.fail_below:g}. "
                f"Pass {spelled} {round(2 / self.fail_below) - 1}."
            )

    def failure(self, comparison: Any) -> str | None:
        """Why it fails, if it does."""
        has_level = self.fail_below is not None or self.fail_above is not None
        if self.is_set and (changed := comparison.info["changed_types"]):
            return f"the type of {listing(changed, 3)} changed"
        if self.fail_on_schema and comparison.schema_changes:
            return "a column was lost, added or respelled"
        reasons = []
        if self.fail_below is not None:
            reasons += [comparison.p_value < self.fail_below and f"p is below {self.fail_below:g}"]
        if self.fail_above is not None:
            size = comparison.size
            reasons += [size > self.fail_above and f"the size, {size:.3g}, is above {self.fail_above:g}"]
        if not (has_level and all(reasons)):
            return None
        shares = comparison.shares
        chief = f", most of all in {max(shares, key=shares.get)!r}" if any(shares.values()) else ""
        return " and ".join(reasons) + chief

    def failures(self, batches: Sequence[tuple[Any, Any]]) -> dict[str, str]:
        """By the name of each batch that fails."""
        found = {str(name): self.failure(comparison) for name, comparison in batches}
        return {name: reason for name, reason in found.items() if reason}

    def in_words(self, batches: Sequence[tuple[Any, Any]]) -> str | None:
        """What it says, if it is set. The empty name is that of a single comparison."""
        if not self.is_set:
            return None
        reasons = [f"{name}: {reason}" if name else reason for name, reason in self.failures(batches).items()]
        return f"failed ({'; '.join(reasons)})" if reasons else "passed"


class BatchGate(Gate):
    fail_unusual: bool = option(False, "true or false", "Fail if a batch stands out from the others.")
    judge: str | None = option(
        None, "the name of a batch", "Let only this batch fail the gate. The others are its history."
    )

    def failure(self, comparison: Any) -> str | None:
        unusual = comparison.info["unusual"] if self.fail_unusual else []
        return super().failure(comparison) or (f"it stands out in {listing(unusual, 3)}" if unusual else None)

    def failures(self, batches: Sequence[tuple[Any, Any]]) -> dict[str, str]:
        return super().failures([batch for batch in batches if self.judge in (None, str(batch[0]))])

    def in_words(self, batches: Sequence[tuple[Any, Any]]) -> str | None:
        words = super().in_words(batches)
        return f"passed {self.judge}" if words == "passed" and self.judge is not None else words

    def check_batches(self, names: Sequence[Any]) -> None:
        """A gate that cannot judge the values must not pass."""
        if self.judge is not None and not self.is_set:
            raise OptionError("`judge` needs a gate, such as `fail_unusual`.")
        if self.judge not in (None, *map(str, names)):
            raise OptionError(f"There is no batch {self.judge!r} to judge, but only {listing(map(str, names), 12)}.")
        if not self.fail_unusual or len(names) >= FEWEST_BATCHES:
            return
        message = f"No batch can stand out among fewer than {FEWEST_BATCHES}. Pass earlier ones too"
        if self.fail_below is None and self.fail_above is None:
            raise OptionError(f"{message}, or set `fail_above`.")
        warn(f"{message}.")


def exit_status(words: str | None) -> int:
    """Of a command whose gate says this, if it has one. It is also logged."""
    if words:
        logging.getLogger("dopt").info("The gate %s.", words)
    return _FAILED if words and not words.startswith("passed") else 0
