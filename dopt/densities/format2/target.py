"""What `dopt.estimate` made with `target`: one column's distribution given the others, and no density of those."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import ClassVar, Self

import numpy as np

from dopt.densities.chain.target import OnlyPredicts, refuse
from dopt.densities.format2.model import ConditionalModel
from dopt.models.conditional.predictive import Predictive


@dataclass(frozen=True)
class StagedTargetModel(OnlyPredicts):
    kind: ClassVar[str] = "conditional"

    model: ConditionalModel
    target: int

    def predictive(self, u: np.ndarray, axis: int, fineness: int = 1) -> Predictive:
        if axis != self.target:
            refuse()
        return self.model.predictive(np.delete(u, axis, axis=0))

    def sizes(self) -> dict[str, int]:
        return {"trees": self.model.trees}

    def arrays(self) -> dict[str, np.ndarray]:
        return self.model.arrays() | {"target": np.array([self.target])}

    @classmethod
    def from_arrays(cls, p: int, arrays: Mapping[str, np.ndarray]) -> Self:
        model = ConditionalModel.from_arrays(arrays)
        (target,) = arrays["target"].tolist()
        if not (target in range(p) and len(model.given.each) == len(model.features.columns) == p - 1):
            raise ValueError("its columns do not fit its target")
        return cls(model, target)
