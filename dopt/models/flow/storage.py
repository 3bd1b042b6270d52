"""Flows as plain arrays, and back."""

from collections.abc import Mapping, Sequence

import numpy as np

from dopt.models.flow.coupling import KNOTS, CouplingLayer
from dopt.models.flow.flow import Flow
from dopt.models.flow.moves import Moves, join
from dopt.models.flow.parting import Parting


def flows_to_arrays(flows: Sequence[Flow]) -> dict[str, np.ndarray]:
    layers = [layer for flow in flows for layer in (flow.opening, flow.closing)]
    return (
        join([flow.moves for flow in flows])._asdict()
        | {"trees": np.array([len(flow.moves.sizes) for flow in flows], np.int64)}
        | dict(zip(CouplingLayer._fields, map(np.array, zip(*layers, strict=True)), strict=True))
    )


def flows_from_arrays(p: int, arrays: Mapping[str, np.ndarray]) -> tuple[Flow, ...]:
    sizes, axis, share, trees = (arrays[key] for key in ("sizes", "axis", "share", "trees"))
    if arrays["curves"].shape != (2 * len(trees), p, p, 2, len(KNOTS)):
        raise ValueError("its coupling layers do not fit its flows")
    if trees.sum() != len(sizes) or not sizes.sum() == len(axis) == len(share):
        raise ValueError("its trees do not fit its flows")
    for part in np.split(axis, np.cumsum(sizes))[:-1]:
        _check_tree(p, part)
    sizes_of = np.split(sizes, np.cumsum(trees)[:-1])
    ends = np.cumsum([part.sum() for part in sizes_of])[:-1]
    moves = map(Moves, sizes_of, np.split(axis, ends), np.split(share, ends))
    layers = list(map(CouplingLayer, *(arrays[key] for key in CouplingLayer._fields)))
    return tuple(map(Flow, layers[::2], moves, layers[1::2]))


def parting_from_arrays(p: int, arrays: Mapping[str, np.ndarray]) -> Parting:
    """A model of format version 1 has none, which is a tree with no cut."""
    if "parting_axis" not in arrays:
        return Parting(np.array([-1], np.int16), np.zeros(1), np.ones(1), np.ones(1))
    parting = Parting(*(arrays[f"parting_{name}"] for name in Parting._fields))
    if len(set(map(len, parting))) > 1:
        raise ValueError("its parting is not one tree")
    _check_tree(p, parting.axis)
    return parting


def _check_tree(p: int, axis: np.ndarray) -> None:
    cut = np.flatnonzero(axis >= 0)
    if axis.max() >= p or 2 * len(cut) + 1 != len(axis) or (2 * np.arange(len(cut)) < cut).any():
        raise ValueError("its nodes do not form trees")
