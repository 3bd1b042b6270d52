"""A fitted density, in the data's units."""

import os
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from dopt.density.cube import Cube
from dopt.density.points import score
from dopt.density.smooth import Smooth
from dopt.density.steps import Steps
from dopt.density.storage import read_model, write_model
from dopt.errors import DataError, OptionError
from dopt.options import Column, whole_number
from dopt.randomness import generator
from dopt.space.space import Space

_CUBES: dict[str, Any] = {cube.kind: cube for cube in (Steps, Smooth)}


@dataclass(frozen=True)
class Partition:
    """The leaves of a density's tree, a row for each.

    Attributes
    ----------
    lower, upper : ndarray of shape (leaves, columns)
        The corners, in the data's units.
    count : ndarray of int
        The rows in each leaf.
    mass : ndarray
        The probability of each leaf.
    """

    lower: np.ndarray
    upper: np.ndarray
    count: np.ndarray
    mass: np.ndarray

    def __len__(self) -> int:
        return len(self.mass)


@dataclass(frozen=True)
class Triangulation:
    """The mesh of a smoothed density, which is linear on each simplex in the unit cube.

    In the data's units it is so only under the linear transform.

    Attributes
    ----------
    vertices : ndarray of shape (vertices, columns)
        In the data's units.
    simplices : ndarray of shape (simplices, columns + 1)
        Rows of `vertices`.
    values : ndarray
        The density at each vertex.
    """

    vertices: np.ndarray
    simplices: np.ndarray
    values: np.ndarray


class Density:
    """A probability density. Get one from `dopt.fit` or `dopt.load`.

    Attributes
    ----------
    columns : list of str
        The names of the columns. Those of a plain array are x0, x1, …
    n_samples : int
        The rows that it was fitted to.
    log_evidence : float or None
        The log Bayes factor against the uniform density on the cube. None for LL-OPT.
    info : dict
        How it was fitted: the options, with their defaults worked out.
    """

    def __init__(
        self, space: Space, cube: Cube, n_samples: int, info: dict[str, Any], log_evidence: float | None = None
    ) -> None:
        self._space, self._cube = space, cube
        self.n_samples, self.info, self.log_evidence = n_samples, info, log_evidence

    @property
    def columns(self) -> list[str]:
        return list(self._space.columns)

    def __repr__(self) -> str:
        return f"<dopt.Density of {self.columns}: {self._cube.kind}, fitted to {self.n_samples:,} rows>"

    def describe(self) -> dict[str, Any]:
        """What `dopt show` prints: the kind of density, its size, and `info`."""
        facts = {"kind": self._cube.kind, "columns": self.columns, "n_samples": self.n_samples}
        return facts | self._cube.sizes() | {"log_evidence": self.log_evidence} | self.info

    def logpdf(self, x: Any) -> Any:
        """The logarithm of the density at each row.

        Parameters
        ----------
        x : anything that `dopt.fit` takes
            Columns are matched by name where they have names. A flat list with a value for each column is one point.

        Returns
        -------
        ndarray, or a lazy Dask array for a Dask array
            One value for each row, in order: −∞ outside the support, and NaN where a value is missing.

        Examples
        --------
        >>> import dopt
        >>> density = dopt.fit([0.1, 0.5, 0.9], bounds=(0, 1), transform="linear")
        >>> density.logpdf([0.3, 2.0])
        array([  0., -inf])
        """
        return score(self._space, self._cube.logpdf, x)

    def pdf(self, x: Any) -> Any:
        """The density at each row. See `logpdf`."""
        return np.exp(self.logpdf(x))

    def sample(self, n: int, seed: int | np.random.Generator | None = None) -> np.ndarray:
        """Draw n rows, as an array of shape (n, columns).

        Examples
        --------
        >>> import dopt
        >>> dopt.fit([0.1, 0.5, 0.9]).sample(4, seed=1).shape
        (4, 1)
        """
        return np.ascontiguousarray(self._space.from_unit(self._cube.sample(whole_number("n", n), generator(seed))).T)

    def partition(self) -> Partition:
        """The leaves of the tree, with their corners, counts and masses."""
        steps = self._steps("partition")
        (lower, upper, mass), tree = (self._cube if isinstance(self._cube, Smooth) else steps).leaves(), steps.tree
        return Partition(
            self._space.from_unit(lower.T).T, self._space.from_unit(upper.T).T, tree.rows[tree.is_leaf], mass
        )

    def mesh(self) -> Triangulation:
        """The vertices, simplices and values of a smoothed density."""
        if not isinstance(cube := self._cube, Smooth):
            raise OptionError("Only a density from dopt.smooth has a mesh.")
        vertices = self._space.from_unit(cube.mesh.vertices.T)
        values = cube.values * np.exp(self._space.log_jacobian(vertices))
        return Triangulation(vertices.T, cube.mesh.simplices.copy(), values)

    def _steps(self, purpose: str) -> Steps:
        if not isinstance(steps := getattr(self._cube, "steps", self._cube), Steps):
            raise OptionError(f"{purpose} needs a density with one tree, and this one's kind is {self._cube.kind!r}.")
        return steps

    def plot(self, columns: Column | list[Column] | None = None, ax: Any = None) -> Any:
        """Draw a curve for one column, a map for two, or a corner plot for more. Other columns are integrated out.

        Parameters
        ----------
        columns : names or positions, optional
            By default all.
        ax : matplotlib Axes, optional
            Where to draw. By default a new figure.

        Returns
        -------
        matplotlib Axes, or for a corner plot a square array of them
        """
        from dopt.density.plots import plot

        return plot(self._space, self._cube, columns, ax)

    def save(self, path: str | os.PathLike[str], *, force: bool = True) -> None:
        """Write a zarr group that `dopt.load` reads. It is written whole or not at all.

        An earlier model there is replaced, unless `force` is false. Nothing else ever is.
        """
        model = {
            "kind": self._cube.kind,
            "transform": self._space.transform,
            "columns": self.columns,
            "n_samples": self.n_samples,
            "log_evidence": self.log_evidence,
            "info": self.info,
        }
        write_model(Path(path).expanduser(), model, {"space": self._space.arrays(), "cube": self._cube.arrays()}, force)


def load(path: str | os.PathLike[str]) -> Density:
    """Read a model that `Density.save` or `dopt fit` wrote. No code in it is ever run.

    Raises
    ------
    DataError
        If it is absent, damaged, or from a newer dopt.
    """
    model, arrays = read_model(Path(path).expanduser())
    try:
        space = Space.from_arrays(model["transform"], model["columns"], arrays["space"])
        cube = _CUBES[model["kind"]].from_arrays(len(space.columns), arrays["cube"])
        return Density(space, cube, model["n_samples"], model["info"], model["log_evidence"])
    except (KeyError, ValueError, TypeError, IndexError) as error:
        raise DataError(f"The model {path} is damaged, or from a newer dopt: {error}") from error
