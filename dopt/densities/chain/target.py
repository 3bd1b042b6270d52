"""What `dopt.estimate` makes with `target`: one column's full conditional, and no density of the others."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, ClassVar, NoReturn, Self

import numpy as np

from dopt.densities.chain.density import ChainDensity
from dopt.densities.chain.joint import Joint
from dopt.densities.cube import Cube
from dopt.errors import OptionError
from dopt.models.conditional.predictive import Predictive
from dopt.models.rules.constraint import Constraint


def refuse(*args: Any, **kwargs: Any) -> NoReturn:
    raise OptionError(
        "This model was fitted with `target`, so it can only predict that column. "
        "Use `predict`, or estimate again without `target`."
    )


class OnlyPredicts(Cube):
    in_words: ClassVar[str] = "a model of one column given the others"

    filled = logpdf = sample = integrate = view = raster = refuse


@dataclass(frozen=True)
class TargetModel(OnlyPredicts):
    kind: ClassVar[str] = "target"

    joint: Joint  # with no links

    @property
    def rules(self) -> list[Constraint]:
        return list(self.joint.chain.structure.rules)

    def predictive(self, u: np.ndarray, axis: int, fineness: int = 1) -> Predictive:
        if axis not in self.joint.chain.full:
            refuse()
        return ChainDensity(self.joint, np.arange(len(u))).predictive(u, axis, fineness)

    def sizes(self) -> dict[str, int]:
        return {"trees": self.joint.sizes()["trees"]}

    def arrays(self) -> dict[str, np.ndarray]:
        return self.joint.arrays()

    @classmethod
    def from_arrays(cls, p: int, arrays: Mapping[str, np.ndarray]) -> Self:
        joint = Joint.from_arrays(arrays)
        if joint.chain.p != p:
            raise ValueError("its columns do not fit its target")
        return cls(joint)
