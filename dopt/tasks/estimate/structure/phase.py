"""The phase `rules`: search a sample, and give it its calendars and its derived columns."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from dopt.cluster.heartbeat import Heartbeat
from dopt.cluster.tasks import share_and_run
from dopt.models.chain.sample import ChainSample
from dopt.models.rules.expressions import Values
from dopt.models.rules.fields import Field
from dopt.models.rules.search.findings import RuleFindings
from dopt.models.rules.search.table import Exact, search
from dopt.models.rules.stated import add_stated
from dopt.models.rules.substitution import substitutions
from dopt.preprocess.dataset import Dataset
from dopt.preprocess.selection import ColumnSpec
from dopt.support.options import Rules
from dopt.tasks.estimate.columns import DescribedSample
from dopt.tasks.estimate.structure.derived import derive
from dopt.tasks.estimate.structure.exceptions import with_shares
from dopt.tasks.estimate.structure.recording import (
    blank_zeros,
    field_of,
    is_worked_out,
    laid_out_again,
    recorder_of,
    why_absent,
)


def with_structure(dataset: Dataset, described: DescribedSample, rules: Rules) -> DescribedSample:
    scanner = dataset.scanner
    stated = [] if rules == "auto" else rules
    constants = dataset.facts.get("constant", {})
    job = StructureJob(dataset.columns, constants, stated, scanner.selection.target, scanner.options.seed)
    (described,) = share_and_run(scanner.runner, "rules", described, [job])
    structure = described.rows.structure
    structure = replace(structure, rules=with_shares(dataset, structure.rules))
    return described._replace(rows=replace(described.rows, structure=structure))


@dataclass(frozen=True)
class StructureJob:
    specs: Sequence[ColumnSpec]
    constants: Mapping[str, float]
    stated: Sequence[str] | None  # or None, to find no rule either
    target: str | None
    seed: int

    def __call__(self, described: DescribedSample, heartbeat: Heartbeat) -> DescribedSample:
        sample = described.rows
        absent = {spec.name: cause for spec in self.specs if (cause := why_absent(spec))}
        fields = {
            j: field_of(spec, described.schema.columns[j], sample.columns[j].axis, sample.recorded[j])
            for j, spec in enumerate(self.specs)
            if spec.name not in absent
        }
        found = RuleFindings(list(fields.values()), sample.weights, self.target)
        with np.errstate(all="ignore"):
            for text in self.stated or ():
                add_stated(text, list(fields.values()), self.constants, absent, found)
            exact = search(found, self.stated is not None)
        rules = [*exact.rules, *substitutions(exact.rules)]
        rules = [rule.measured(found.sample, sample.weights).with_blanks(found.sample) for rule in rules]
        exact = exact._replace(rules=rules)
        return self._with_exact(described, fields, exact, found.sample)

    def _with_exact(
        self, described: DescribedSample, fields: Mapping[int, Field], exact: Exact, values: Values
    ) -> DescribedSample:
        """A blank that counts as 0 stays missing, but its column's axis gets room for it."""
        sample = described.rows
        columns, x, recorded = list(sample.columns), sample.x.copy(), sample.recorded.copy()
        recorders = [
            recorder_of(spec, schema, fields.get(j), sample.weights, exact)
            for j, (spec, schema) in enumerate(zip(self.specs, described.schema.columns, strict=True))
        ]
        zeros = {j: blank_zeros(own, exact, values) for j, own in fields.items()}
        changed = [
            j
            for j, own in fields.items()
            if recorders[j].calendar or zeros[j].any() or (is_worked_out(own, exact) and not own.is_bounded)
        ]
        for j in changed:
            known = np.where(zeros[j], -recorders[j].origin, recorded[j])
            columns[j], x[j] = laid_out_again(recorders[j], columns[j].axis, known, sample.weights, self.seed, j)
            x[j, zeros[j]] = np.nan
            recorded[j] = recorders[j].from_space(recorded[j])
        structure, derived = derive(recorders, columns, list(fields.values()), exact, sample.weights, self.seed)
        if changed or derived:
            sample = ChainSample.of([*columns, *derived], sample.owners, structure, x, recorded, sample.weights)
        schemas = [own._replace(grid=new.grid) for own, new in zip(described.schema.columns, recorders, strict=True)]
        schema = replace(described.schema, columns=tuple(schemas))
        return described._replace(rows=replace(sample, structure=structure), schema=schema, on_steps=frozenset(changed))
