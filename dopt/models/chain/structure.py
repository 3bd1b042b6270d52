"""What is exact in a table, as a chain uses it.

A *derived column* is worked out from the table's columns, and is an input like any other. A *feature* is one such as a
weekday. A *residual* is one that stands in for a column: that column less its *offset*, as a duration is an end less a
start. They are numbered after the indicators, with the features first.
"""

import json
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Self

import numpy as np

from dopt.models.chain.recorder import Recorder
from dopt.models.rules.constraint import Constraint
from dopt.models.rules.expressions import Expression
from dopt.transforms.calendar import Calendar

Lookup = Callable[[int], np.ndarray]  # gives the table's values of a column


@dataclass(frozen=True)
class Structure:
    recorders: Sequence[Recorder] = ()  # of the table's columns
    rules: Sequence[Constraint] = ()
    features: Sequence[Expression] = ()
    offsets: Mapping[int, Expression] = field(default_factory=dict)  # by column
    first_derived: int = 0
    sources: Mapping[int, Sequence[int]] = field(default_factory=dict)  # features that a column may copy, and no inputs
    starts: Sequence[int] = ()  # times whose offset is a later one, and so serves only their full conditional

    @cached_property
    def _numbers(self) -> dict[str, int]:
        return {own.name: j for j, own in enumerate(self.recorders)}

    def numbers(self, names: Sequence[str]) -> list[int]:
        return [self._numbers[name] for name in names]

    def named(self, names: Sequence[str], values: Lookup) -> dict[str, np.ndarray]:
        return {name: values(self._numbers[name]) for name in names}

    @cached_property
    def residuals(self) -> dict[int, int]:
        """By the column that each stands in for."""
        return {j: k for k, j in enumerate(self.offsets, self.first_derived + len(self.features))}

    def linked(self, j: int) -> int:
        """The column that has a column's link."""
        return j if j in self.starts else self.residuals.get(j, j)

    @cached_property
    def operands(self) -> dict[int, list[int]]:
        """The table's columns behind each derived one."""
        features = {k: self.numbers(own.columns) for k, own in enumerate(self.features, self.first_derived)}
        return features | {k: [j, *self.numbers(self.offsets[j].columns)] for j, k in self.residuals.items()}

    def behind(self, columns: Sequence[int]) -> list[int]:
        """Some columns, with each derived one replaced by its operands."""
        return [j for k in columns for j in self.operands.get(k, [k])]

    def derived_from(self, columns: Sequence[int]) -> list[int]:
        """Those that are inputs."""
        unused = {k for own in self.sources.values() for k in own} | {self.residuals[j] for j in self.starts}
        return [k for k, operands in self.operands.items() if set(operands) <= set(columns) and k not in unused]

    def sources_of(self, j: int, columns: Sequence[int]) -> list[int]:
        """Those that are derived from some columns."""
        return [k for k in self.sources.get(j, ()) if set(self.operands[k]) <= set(columns)]

    @cached_property
    def parents(self) -> dict[int, list[int]]:
        """The columns that must come before each of some others."""
        parents = {j: self.numbers(offset.columns) for j, offset in self.offsets.items() if j not in self.starts}
        parents |= {j: self.behind(own) for j, own in self.sources.items()}
        for rule in self.rules:
            if rule.target is not None and not self._groups_labels(rule):
                parents.setdefault(self._numbers[rule.target], []).extend(self.numbers(rule.operands))
        return parents

    def _groups_labels(self, rule: Constraint) -> bool:
        """As a country does its cities. The group is the easier to predict, so it may come first."""
        return len(rule.columns) == 2 and all(self.recorders[j].is_category for j in self.numbers(rule.columns))

    @cached_property
    def determined(self) -> list[int]:
        """The columns whose links would have nothing to learn."""
        return self.numbers([str(rule.target) for rule in self.rules if rule.determines_target])

    @cached_property
    def imposed(self) -> dict[int, list[Constraint]]:
        """By column. The strictest come last, since a later one prevails."""
        imposed: dict[int, list[Constraint]] = {}
        for rule in sorted(
            self.rules, key=lambda rule: (rule.expression.operation == "=", rule.is_listed, -rule.exceptions)
        ):
            for j in self.numbers(rule.columns) if rule.is_imposed else ():
                imposed.setdefault(j, []).append(rule)
        return imposed

    def offset(self, j: int, values: Lookup) -> np.ndarray:
        """As the chain's numbers."""
        offset = self.offsets[j]
        return self.recorders[j].from_table(offset(self.named(offset.columns, values)))

    def derived(self, k: int, values: Lookup) -> np.ndarray:
        if k - self.first_derived < len(self.features):
            feature = self.features[k - self.first_derived]
            return feature(self.named(feature.columns, values))
        j = self.operands[k][0]
        return self.recorders[j].from_table(values(j)) - self.offset(j, values)

    def arrays(self) -> dict[str, np.ndarray]:
        facts = {
            "recorders": [own.facts() for own in self.recorders],
            "rules": [rule.facts() for rule in self.rules],
            "features": [own.facts() for own in self.features],
            "offsets": [[j, own.facts()] for j, own in self.offsets.items()],
            "first_derived": self.first_derived,
            "sources": list(self.sources.items()),
            "starts": list(self.starts),
        }
        calendars = {f"calendar_{j}": own.calendar.knots for j, own in enumerate(self.recorders) if own.calendar}
        return {"json": np.frombuffer(json.dumps(facts).encode(), np.uint8)} | calendars

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, np.ndarray]) -> Self:
        facts = json.loads(arrays["json"].tobytes())
        calendars = {int(key.removeprefix("calendar_")): Calendar(arrays[key]) for key in arrays.keys() - {"json"}}
        return cls(
            [Recorder.from_facts(own, calendars.get(j)) for j, own in enumerate(facts["recorders"])],
            list(map(Constraint.from_facts, facts["rules"])),
            list(map(Expression.from_facts, facts["features"])),
            {j: Expression.from_facts(own) for j, own in facts["offsets"]},
            facts["first_derived"],
            dict(facts["sources"]),
            facts["starts"],
        )
