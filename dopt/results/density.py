"""A fitted density, in the data's units."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from importlib import import_module
from typing import Any

import numpy as np

from dopt.densities.cube import Cube
from dopt.densities.kinds import KINDS
from dopt.densities.storage import Arrays, write_model
from dopt.errors import OptionError
from dopt.io.columns import find_column, find_columns
from dopt.io.filesystems.outputs import place_of
from dopt.io.filesystems.remote import Url, using
from dopt.models.opt.nodes import Tree
from dopt.plotting.overview import overview
from dopt.queries import dependence, information, means
from dopt.queries.conditions import Condition, conditioned, event, given_values, warn_of_unheeded
from dopt.queries.imputation import Imputer
from dopt.queries.outliers.scores import OutlierScorer
from dopt.queries.points import score, score_block
from dopt.queries.rows import is_lazy, map_rows, read_rows, read_with_constants, warn_if_later
from dopt.queries.synthesis import Synthesizer
from dopt.results.prediction import Prediction
from dopt.results.rule import Rule
from dopt.support.options import Column, as_probabilities, whole_number
from dopt.support.randomness import generator
from dopt.transforms.space import Space

_FINENESS = 36  # of the one predictive distribution behind `cdf` and `quantile`
_MEAN_FINENESS = 9


@dataclass(frozen=True)
class Partition:
    """The leaves of a density's tree, a row for each.

    Attributes
    ----------
    lower, upper : ndarray of shape (leaves, columns)
        The corners, in the data's units. They are infinite where a tail is.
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
        In the data's units. They are infinite where a tail is.
    simplices : ndarray of shape (simplices, columns + 1)
        Rows of `vertices`.
    values : ndarray
        The density at each vertex.
    """

    vertices: np.ndarray
    simplices: np.ndarray
    values: np.ndarray


class Density:
    """A probability density. Get one from `dopt.estimate`, `dopt.fit`, `dopt.smooth`, `dopt.boost` or `dopt.load`.

    Attributes
    ----------
    columns : list of str
        The names of the columns. Those of a plain array are x0, x1, …
    types : dict
        By column: "real", "integer", "category" or "time".
    levels : dict
        The labels of each category, in the order of their positions.
    rules : list of Rule
        What `dopt.estimate` found to be exact among these columns, after any rules that you stated.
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
        self._space = space
        self._cube = cube
        self.n_samples = n_samples
        self.info = info
        self.log_evidence = log_evidence

    @property
    def columns(self) -> list[str]:
        return list(self._space.columns)

    @property
    def types(self) -> dict[str, str]:
        return {name: type_.kind for name, type_ in zip(self.columns, self._space.types, strict=True)}

    @property
    def levels(self) -> dict[str, list[Any]]:
        return {
            name: type_.labels for name, type_ in zip(self.columns, self._space.types, strict=True) if type_.is_category
        }

    @property
    def rules(self) -> list[Rule]:
        return [Rule(self._space, rule) for rule in self._cube.rules if rule.is_listed]

    def __repr__(self) -> str:
        return f"<dopt.Density of {self.columns}: {self._cube.kind}, fitted to {self.n_samples:,} rows>"

    def _repr_html_(self) -> str:
        return overview(self.describe(), synthesizer_of(self, None))

    def describe(self) -> dict[str, Any]:
        """What `dopt show` prints: the kind of density, its size, and `info`."""
        facts = {"kind": self._cube.kind, "columns": self.columns, "types": self.types, "n_samples": self.n_samples}
        if self.levels:
            facts["levels"] = {name: len(labels) for name, labels in self.levels.items()}
        if self.rules:
            facts["rules"] = [{"rule": str(rule), "share": rule.share} for rule in self.rules]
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
            One value for each row, in order: −∞ outside the support. After `dopt.estimate`, a missing value is
            integrated out. Otherwise a row that has one gets NaN.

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
        """Draw n rows, as an array of shape (n, columns). A category is its position among the levels.

        Examples
        --------
        >>> import dopt
        >>> dopt.fit([0.1, 0.5, 0.9]).sample(4, seed=1).shape
        (4, 1)
        """
        points = self._draw(whole_number("n", n), generator(seed))
        return np.ascontiguousarray(self._space.closed(self._space.absolute_inside(points)).T)

    def _draw(self, n: int, rng: np.random.Generator) -> np.ndarray:
        return self._space.from_draws(self._cube.sample(n, rng))

    def _draw_with_missing(self, n: int, rng: np.random.Generator) -> np.ndarray:
        u, is_missing = self._cube.sample_with_missing(n, rng)
        return np.where(is_missing, np.nan, self._space.from_draws(u))

    def synthesize(
        self,
        n: int,
        seed: int | np.random.Generator | None = None,
        given: Mapping[Column, Any] | None = None,
        frame: str = "pandas",
    ) -> Any:
        """Draw a table of n rows with the input's names, types, rounding, point masses and missing values.

        It guarantees no privacy.

        Parameters
        ----------
        given : dict, optional
            Conditions, as for `conditional`. Every row meets them.
        frame : "pandas", "polars" or "arrow"

        Examples
        --------
        >>> import dopt
        >>> density = dopt.estimate({"size": ["S", "L"] * 50, "price": [5, 8] * 50})
        >>> density.synthesize(1, seed=1, given={"size": "L"}, frame="arrow").to_pylist()
        [{'size': 'L', 'price': 8}]
        """
        from dopt.io.write.to_frames import as_frame, check_frame

        check_frame(frame)
        synthesizer = synthesizer_of(self, given)
        columns = synthesizer.columns
        table = columns.written(synthesizer.rows(whole_number("n", n), generator(seed)))
        nullable = {
            name for name, column in zip(self.columns, self._space.recorded, strict=True) if column.missing_fraction
        }
        nullable |= {self.columns[j] for j in synthesizer.given.missing}
        return as_frame(table, columns.types, [name in nullable for name in columns.names], frame)

    def probability(self, lower: Any = None, upper: Any = None) -> float:
        """The mass of a box, from its lower corner to its upper one.

        So `probability({"month": 7})` means 7 or more. For exactly 7, give it at both ends after `dopt.estimate`,
        and ask for 6.5 to 7.5 after the other estimators.

        It is exact for one tree, smoothed or not. After `dopt.estimate` its standard error is about 1% of it, or less,
        and a range of a rounded column holds the rows that are recorded at either end.
        For a boosted density it is the fraction of 65,536 seeded draws.

        Parameters
        ----------
        lower, upper : a number for each column, one for all, or a dict by column
            An end that is None, infinite or not in the dict is open. A category takes a label or a list of them, at
            either end. If it is ordered, single labels are ends. A periodic range may wrap around.

        Examples
        --------
        >>> import dopt
        >>> density = dopt.fit([0.1, 0.5, 0.9], bounds=(0, 1), transform="linear")
        >>> density.probability(upper={"x0": 0.25})
        0.25
        >>> months = dopt.estimate({"month": [5, 6, 7, 8, 9] * 200})
        >>> round(months.probability({"month": 7}), 1), round(months.probability({"month": 7}, {"month": 7}), 1)
        (0.6, 0.2)
        """
        boxes, allowed, unseen = event(self._space, lower, upper)
        weights = {j: levels + unseen[j] * self._space.schema.unseen for j, levels in allowed.items()}
        cube, mass = self._cube.among(weights)
        return min(mass * float(cube.integrate(boxes).sum()), 1.0) if len(boxes) and mass else 0.0

    def marginal(self, columns: Column | Sequence[Column]) -> "Density":
        """The density of some columns, in their given order.

        Steps give steps, unless they would be too many. Otherwise each score is an integral, and costs far more.
        After `dopt.estimate` that integral has a standard error of about 3%, or less.
        That of a boosted density is not exact, but a new fit to 65,536 seeded draws.

        Examples
        --------
        >>> import dopt
        >>> dopt.fit(dopt.examples.get("normal4").sample(500, seed=1)).marginal([2, "x0"]).columns
        ['x2', 'x0']
        """
        return self._view(find_columns(columns, self.columns, "the density"), Condition())

    def conditional(self, given: Mapping[Column, Any]) -> "Density":
        """The density of the other columns, given a condition on each of some.

        It is exact, except that after `dopt.estimate` its scale has a standard error of about 1%, or less.
        That of a boosted density is not exact, but a new fit to 65,536 seeded and weighted draws.

        Parameters
        ----------
        given : dict
            By column: a value; a list of values, for any one of them; `slice(low, high)`, with both ends included and
            None for an open one; or None, for a missing value. A periodic range may wrap around.

        Examples
        --------
        >>> import dopt
        >>> dopt.fit(dopt.examples.get("ridge").sample(500, seed=1)).conditional({"x0": 0.5}).columns
        ['x1']
        >>> rows = dopt.examples.get("normal4").sample(500, seed=1)
        >>> dopt.fit(rows).conditional({"x0": slice(0.5, None), "x1": [0.4, 0.6]}).columns
        ['x2', 'x3']
        """
        condition = given_values(self._space, given, "conditional", constants_of(self))
        kept = [j for j, name in enumerate(self.columns) if name not in condition.named]
        if not kept:
            raise OptionError("conditional must leave a column free. With all of them given, use pdf.")
        warn_of_unheeded(self._space, self._cube, condition)
        return self._view(kept, condition)

    def _view(self, kept: list[int], given: Condition) -> "Density":
        cube = conditioned(self._space, self._cube, given, kept)
        info = self.info | {"given": self.info.get("given", {}) | given.named}
        return Density(self._space.select(kept), cube, self.n_samples, info)

    def mean(self, column: Column, by: Column | None = None, given: Mapping[Column, Any] | None = None) -> Any:
        """The mean of a column of numbers or times. That of a periodic column is the circular mean.

        Parameters
        ----------
        column : name or position
        by : name or position, optional
            A category, or a column with at most 100 values. Give a dict from each of its values to the mean there.
        given : dict, optional
            Conditions, as for `conditional`. They may put `column` itself in a range, and narrow the values of `by`.

        Examples
        --------
        >>> import dopt
        >>> density = dopt.estimate({"size": ["S", "L"] * 500, "price": [5, 8] * 500})
        >>> round(density.mean("price"), 1), round(density.mean("price", by="size")["L"], 1)
        (6.5, 8.0)
        """
        j = find_column(column, self.columns, "the density")
        k = None if by is None else find_column(by, self.columns, "the density")
        condition = given_values(self._space, {} if given is None else given, "given", constants_of(self))
        means.check_mean(self._space, j, k, condition)
        warn_of_unheeded(self._space, self._cube, condition)
        if k is None:
            return self._means([j], condition, np.full((1, 1), np.nan))[0]
        values = means.groups(self._space, self._cube, k, condition, self.n_samples)
        found = self._means([j, k], condition, np.column_stack([np.full(len(values), np.nan), values]))
        pairs = zip(means.group_keys(self._space, k, values), found, strict=True)
        return {key: mean for key, mean in pairs if not np.isnan(mean)}

    def _means(self, columns: list[int], given: Condition, rows: np.ndarray) -> list[Any]:
        """Of the first of some columns, given the other."""
        places = [place for place, j in enumerate(columns) if j not in given.values]
        kept = [columns[place] for place in places]
        cube = conditioned(self._space, _joint(self), given, kept)
        found = Prediction(self._space.select(kept), cube, 0, rows[:, places], _MEAN_FINENESS).mean()
        return found.tolist() if found.dtype.kind == "f" else list(found)

    def predict(self, column: Column, x: Any) -> Prediction:
        """The distribution of one column for each row, given its other cells. Missing values are integrated out.

        Parameters
        ----------
        column : name or position
        x : anything that `logpdf` takes
            It need not have the column, and if it does, those values are not read.

        Examples
        --------
        >>> import dopt
        >>> density = dopt.estimate({"size": ["S", "L"] * 50, "price": [5, 8] * 50})
        >>> density.predict("price", {"size": ["L", "S"]}).median()
        array([8., 5.])
        """
        j = predicted_column(self, column)
        return Prediction(self._space, self._cube, j, read_rows(self._space, x, j, [*constants_of(self).values()]))

    def impute(self, x: Any, draws: int | None = None, seed: int | np.random.Generator | None = None) -> Any:
        """A copy of a table, in which each missing value has its conditional median or its likeliest label.

        Parameters
        ----------
        x : anything that `logpdf` takes
            It comes back as the same kind of table, with all its columns. Files give a pandas frame.
        draws : int, optional
            Give a list of so many tables instead. In each, the missing values of a row are one joint draw.

        Examples
        --------
        >>> import dopt
        >>> density = dopt.estimate({"size": ["S", "L"] * 50, "price": [5, 8] * 50})
        >>> density.impute({"size": ["L", None], "price": [None, 5]})
        {'size': ['L', 'S'], 'price': [8, 5]}
        """
        imputer = imputer_of(self)
        if draws is None:
            return imputer.table(x, None)
        seeds = generator(seed).integers(1, 1 << 62, whole_number("draws", draws, 1))
        return [imputer.table(x, table_seed) for table_seed in seeds.tolist()]

    def outlier_score(self, x: Any) -> Any:
        """For each row, −log10 of the mass where the density is lower than there. 3 means one row in a thousand.

        After `dopt.estimate` of three or more columns of numbers it also asks a smoother reference mixture, so that
        clusters of outliers in the fitted table do not mask themselves. Missing values are as for `logpdf`, and a row
        outside the support scores ∞.

        Examples
        --------
        >>> import dopt
        >>> density = dopt.estimate(dopt.examples.get("ridge").sample(1000, seed=1))
        >>> density.outlier_score([[0.5, 0.5], [0.5, 9.0]]) > 3
        array([False,  True])
        """
        rows, constants = read_with_constants(self._space, x, constants_of(self))
        if not is_lazy(rows):
            warn_if_later(self._space, self.n_samples, rows)
        return map_rows(partial(self._scorer.scores, constants), "outliers", rows, np.empty(0))

    @cached_property
    def _scorer(self) -> OutlierScorer:
        return OutlierScorer(self._space, self._cube, self.n_samples).prepared()

    def explain(self, x: Any) -> Any:
        """How surprising each cell is given the rest of its row, on the scale of `outlier_score`.

        Returns
        -------
        ndarray of shape (rows, columns)
            The columns are the density's. A missing value gets NaN.
        """
        rows = read_rows(self._space, x)
        return map_rows(self._scorer.cell_scores, "explain", rows, np.empty((0, len(self.columns))))

    def entropy(self) -> float:
        """In nats: the mean of −`logpdf` over seeded draws, so with a standard error of about 0.01."""
        return information.entropy(self._space, self._cube)

    def mutual_information(self, a: Column | Sequence[Column], b: Column | Sequence[Column]) -> float:
        """In nats, between two columns or lists of them. It comes from seeded draws, to about 0.02.

        Examples
        --------
        >>> import dopt
        >>> density = dopt.estimate({"size": ["S", "L"] * 500, "price": [5, 8] * 500})
        >>> round(density.mutual_information("size", "price"), 1)
        0.7
        """
        first, second = (find_columns(side, self.columns, "the density") for side in (a, b))
        return information.mutual_information(self._space, self._cube, first, second)

    def dependence(self) -> np.ndarray:
        """The mutual information of every two columns, in nats, with 0 on the diagonal.

        It comes from binned draws, to about 0.02. Above 2 nats it is too low, so ask `mutual_information` there.

        Examples
        --------
        >>> import dopt
        >>> dopt.estimate({"size": ["S", "L"] * 500, "price": [5, 8] * 500}).dependence().round(1)
        array([[0. , 0.7],
               [0.7, 0. ]])
        """
        return dependence.of_density(self._space, self._cube)

    def check(self, data: Any, *, fitted: Any = None, client: Any = None) -> Any:
        """Measure whether this model can be trusted.

        Parameters
        ----------
        data : anything that `logpdf` takes
            Rows that it has not seen. Of a large table, 8,192 are taken at random.
        fitted : the same, optional
            The rows that it was fitted to, for the measures of privacy.
        client
            As for `dopt.fit`.

        Returns
        -------
        Check
            Print it for the verdict, or `save` it as a page.

        Examples
        --------
        >>> import dopt
        >>> fitted, unseen = (dopt.examples.get("ridge").sample(1000, seed=seed) for seed in (1, 2))
        >>> dopt.estimate(fitted).check(unseen, fitted=fitted).faults
        []
        """
        return import_module("dopt.checking.measuring").check(self, data, fitted, client)  # which builds on this module

    def _alone(self, name: str) -> Prediction:
        if len(self.columns) > 1:
            raise OptionError(f"{name} needs a density of one column. Take a `marginal` first, or use `predict`.")
        return self._of_only_column

    @cached_property
    def _of_only_column(self) -> Prediction:
        return Prediction(self._space, self._cube, 0, np.full((1, 1), np.nan), fineness=_FINENESS)

    def cdf(self, x: Any) -> Any:
        """For a density of one ordered column, the probability of each value or less.

        Examples
        --------
        >>> import dopt
        >>> dopt.fit([0.1, 0.5, 0.9], bounds=(0, 1), transform="linear").cdf([0.25, 2])
        array([0.25, 1.  ])
        """
        return self._alone("cdf").cdf(x)

    def quantile(self, q: Any) -> Any:
        """For a density of one ordered column, the value with this fraction at or below it. A list gives an array."""
        return self._alone("quantile").quantile(q)[0]

    def level(self, mass: Any) -> Any:
        """The greatest height t at which the set pdf ≥ t holds this mass: for contours, gates and outliers.

        It is exact under the linear transform, but for boosting and a smoothed marginal. Otherwise it is a quantile
        of seeded draws, so the mass is right to about 0.002, or to 0.01 where each score is an integral.

        Parameters
        ----------
        mass : a number from 0 to 1, or several

        Examples
        --------
        >>> import dopt
        >>> rows = dopt.examples.get("ridge").sample(5000, seed=1)
        >>> density = dopt.fit(rows)
        >>> round(float((density.pdf(rows) < density.level(0.9)).mean()), 1)
        0.1
        """
        masses = as_probabilities("mass", mass)
        heights = []
        if self._space.transform == "linear":
            middle = self._space.from_unit(np.full((len(self.columns), 1), 0.5))
            scale = np.exp(self._space.log_jacobian(middle)[0])
            in_cube = [self._cube.level(target) for target in masses.flat]
            heights = [scale * height for height in in_cube if height is not None]
        if len(heights) < masses.size:
            points = self._draw(self._cube.level_draws, generator(0))
            drawn = np.exp(score_block(self._space, self._cube.logpdf, points.T))
            heights = list(np.where(masses < 1, np.quantile(drawn, 1 - masses, method="lower"), 0).flat)
        return np.reshape(heights, masses.shape) if masses.ndim else float(np.ravel(heights)[0])

    def partition(self) -> Partition:
        """The leaves of the tree, with their corners, counts and masses."""
        leaves = self._cube.leaves()
        if leaves is None:
            raise _has_no_tree(self._cube, "partition")
        lower, upper = (
            self._space.absolute(self._space.from_unit(corner.T)).T for corner in (leaves.lower, leaves.upper)
        )
        return Partition(lower, upper, leaves.rows, leaves.mass)

    def mesh(self) -> Triangulation:
        """The vertices, simplices and values of a smoothed density."""
        mesh = self._cube.simplices()
        if mesh is None:
            raise OptionError("Only a density from dopt.smooth has a mesh.")
        vertices = self._space.from_unit(mesh.vertices.T)
        values = mesh.values * np.exp(self._space.log_jacobian(vertices))
        return Triangulation(self._space.absolute(vertices).T, mesh.simplices.copy(), values)

    def plot(
        self,
        columns: Column | list[Column] | None = None,
        ax: Any = None,
        *,
        contours: Sequence[float] | None = (0.5, 0.9),
    ) -> Any:
        """Draw a curve for one column, a map for two, or a corner plot for more. Other columns are integrated out.

        A category or a small count gets bars, and a number by a category gets violins.

        Parameters
        ----------
        columns : names or positions, optional
            By default all, or of over 16 the 8 that depend most on others.
        ax : matplotlib Axes, optional
            Where to draw. By default a new figure.
        contours : numbers from 0 to 1
            The masses that a map's contour lines hold.

        Returns
        -------
        matplotlib Axes, or for a corner plot a square array of them
        """
        from dopt.plotting.plots import plot

        return plot(
            self._space,
            self._cube,
            columns,
            ax,
            as_probabilities("contours", [] if contours is None else contours).ravel(),
        )

    def save(
        self, path: str | os.PathLike[str] | Url, *, force: bool = True, storage_options: dict[str, Any] | None = None
    ) -> None:
        """Write a zarr group that `dopt.load` reads. It is written whole or not at all.

        An earlier model there is replaced, unless `force` is false. Nothing else ever is.
        The path may be a URL, with `storage_options` for fsspec.
        """
        model = {
            "kind": self._cube.kind,
            "transform": self._space.transform,
            "columns": self.columns,
            "n_samples": self.n_samples,
            "log_evidence": self.log_evidence,
            "info": self.info,
            "recording": self._space.schema.facts(),
        }
        with using(storage_options):
            write_model(place_of(path), model, {"space": self._space.arrays(), "cube": self._cube.arrays()}, force)


def _has_no_tree(cube: Cube, purpose: str) -> OptionError:
    return OptionError(f"{purpose} needs a density with one tree of its own. This one is {cube.in_words}.")


# The rest of dopt reaches a density's parts through these functions, so that they are no part of its public interface.


def space_of(density: Density) -> Space:
    return density._space


def cube_of(density: Density) -> Cube:
    return density._cube


def constants_of(density: Density) -> dict[str, float]:
    """The values of the columns that its space skipped."""
    return density.info.get("constant", {}) if density._space.skipped else {}


def _joint(density: Density) -> Cube:
    """Its cube, or at once the error of a model that has no joint density."""
    density._cube.sample(0, generator(0))
    return density._cube


def imputer_of(density: Density) -> Imputer:
    return Imputer(density._space, _joint(density), constants_of(density))


def scorer_of(density: Density) -> OutlierScorer:
    return density._scorer


def predicted_column(density: Density, column: Column) -> int:
    j = find_column(column, density.columns, "the density")
    target = density.info.get("target", density.columns[j])
    if target != density.columns[j]:
        raise OptionError(f"This model predicts {target!r} alone. For {density.columns[j]!r}, estimate it again.")
    return j


def tree_of(density: Density, purpose: str) -> tuple[Tree, np.ndarray]:
    """Its tree and the mass of each node, or an error that names the purpose."""
    tree_masses = density._cube.tree_masses()
    if tree_masses is None:
        raise _has_no_tree(density._cube, purpose)
    return tree_masses


def synthesizer_of(density: Density, given: Mapping[Column, Any] | None) -> Synthesizer:
    space = density._space
    condition = given_values(space, {} if given is None else given, "given", constants_of(density))
    for j, allowed in condition.allowed.items():
        if not allowed.any():
            raise OptionError(f"No rows can be drawn with a {space.columns[j]!r} that was never seen.")
    kept = [j for j in range(len(space.columns)) if j not in condition.values]
    drawn = density._view(kept, condition) if condition.named and kept else density
    unbroken = [rule for rule in density._cube.rules if rule.is_listed and rule.share == 1]
    return Synthesizer(space, drawn._draw_with_missing, condition, density.info.get("constant", {}), unbroken)


def read_density(model: dict[str, Any], arrays: Arrays) -> Density:
    space = Space.from_arrays(model["transform"], model["columns"], arrays["space"], model.get("recording"))
    cube = KINDS[model["kind"]](len(space.columns), arrays["cube"])
    return Density(space, cube, model["n_samples"], model["info"], model["log_evidence"])
