"""A chain as a few arrays. It has thousands of small parts, so those of one kind are joined end to end."""

from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from dopt.models.chain.model import Chain
from dopt.models.chain.structure import Structure
from dopt.models.conditional.columns import ModelColumn
from dopt.models.conditional.model import Conditional
from dopt.models.regression.regressor import Regressor
from dopt.support.prefixes import prefixed, unprefixed


def chain_to_arrays(chain: Chain) -> dict[str, np.ndarray]:
    roles = chain.links, chain.full, chain.marginals, chain.complete
    conditionals = [own for role in roles for own in role.values()]
    places = np.array([(k, j) for k, role in enumerate(roles) for j in role], int)
    return (
        {"owners": chain.owners, "order": chain.order, "conditionals": places}
        | prefixed("structure_", chain.structure.arrays())
        | prefixed("column_", _joined([column.arrays() for column in chain.columns]))
        | prefixed("conditional_", _joined([own.arrays() for own in conditionals]))
        | prefixed("regression_", _joined([part.arrays() for own in conditionals for part in own.regressors]))
    )


def chain_from_arrays(arrays: Mapping[str, np.ndarray]) -> Chain:
    columns = list(map(ModelColumn.from_arrays, _parts(unprefixed("column_", arrays))))
    structure = Structure.from_arrays(unprefixed("structure_", arrays))
    count = len(columns) - len(structure.operands)
    if sorted(arrays["order"]) != list(range(count)) or len(arrays["owners"]) != count:
        raise ValueError("its order does not fit its columns")
    regressors = map(Regressor.from_arrays, _parts(unprefixed("regression_", arrays)))
    roles: list[dict[int, Conditional]] = [{}, {}, {}, {}]
    for (k, j), own in zip(arrays["conditionals"].tolist(), _parts(unprefixed("conditional_", arrays)), strict=True):
        roles[k][j] = Conditional.from_arrays(columns[j].axis, own, regressors)
    return Chain(columns, arrays["owners"], structure, arrays["order"], *roles)


def _joined(parts: Sequence[Mapping[str, np.ndarray]]) -> dict[str, np.ndarray]:
    """`lengths` has a row for each part, and a column for each name in alphabetical order."""
    names = sorted(parts[0]) if parts else []
    lengths = np.array([[len(part[name]) for name in names] for part in parts], int).reshape(len(parts), len(names))
    return {name: np.concatenate([part[name] for part in parts]) for name in names} | {"lengths": lengths}


def _parts(arrays: Mapping[str, np.ndarray]) -> Iterator[dict[str, np.ndarray]]:
    names = sorted(arrays.keys() - {"lengths"})
    lengths = arrays["lengths"]
    if lengths.sum(axis=0).tolist() != [len(arrays[name]) for name in names]:
        raise ValueError("its parts do not fit their lengths")
    for stops, sizes in zip(lengths.cumsum(axis=0).tolist(), lengths.tolist(), strict=True):
        yield {name: arrays[name][stop - size : stop] for name, stop, size in zip(names, stops, sizes, strict=True)}
