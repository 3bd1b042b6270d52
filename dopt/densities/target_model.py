"""What `dopt.estimate` makes with `target`: one column's distribution given the others, and no density of those."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, ClassVar, NoReturn, Self

import numpy as np

from dopt.densities.cube import Cube
from dopt.errors import OptionError
from dopt.models.conditional.model import ConditionalModel
from dopt.models.conditional.predictive import Predictive


def _refuse(*args: Any, **kwargs: Any) -> NoReturn:
    raise OptionError(
        "This model was fitted with `target`, so it can only predict that column. "
        "Use `predict`, or estimate again without `target`."
    )


@dataclass(frozen=True)
class TargetModel(Cube):
    kind: ClassVar[str] = "conditional"
    in_words: ClassVar[str] = "a model of one column given the others"

    model: ConditionalModel
    target: int

    def predictive(self, u: np.ndarray, axis: int, fineness: int = 1) -> Predictive:
        if axis != self.target:
            _refuse()
        return self.model.predictive(np.delete(u, axis, axis=0))

    filled = logpdf = sample = integrate = view = raster = _refuse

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
