"""A model in the place of a table: rows are drawn from it."""

from typing import Any

from dopt.densities.storage import COMPARISON_KIND, damage_in, read_model
from dopt.errors import OptionError
from dopt.io.filesystems.outputs import place_of
from dopt.io.formats.zarr_tables import ModelError
from dopt.io.inputs import open_source, read
from dopt.io.source import Source
from dopt.io.sources.frames import FrameSource
from dopt.results.density import Density, read_density, space_of, synthesizer_of
from dopt.support.options import CompareOptions
from dopt.support.randomness import generator

MOST_DRAWS = 1 << 15
_ROWS_A_DRAW = 4  # the model has the sampling error of its own rows, which the test must not take for a difference
_FEWEST_DRAWS = 100


class DrawnSource(FrameSource):
    label = "the model"

    def __init__(self, density: Density, seed: int) -> None:
        space = space_of(density)
        synthesizer = synthesizer_of(density, None)
        count = min(max(density.n_samples // _ROWS_A_DRAW, _FEWEST_DRAWS), MOST_DRAWS)
        table = synthesizer.columns.written(synthesizer.rows(count, generator(seed)))
        super().__init__(table.column_names, table.columns)
        self.named = True
        self.has_all_types = space.schema.is_whole and "given" not in density.info  # a view has dropped columns
        recorded = dict(zip(space.columns, space.recorded, strict=True))
        self.periodic = {name: own.circle[:2] for name, own in recorded.items() if own.circle}
        self.categories = [name for name, own in recorded.items() if own.type.is_category]


def read_reference(path: Any, **options: Any) -> Source | Density:
    """What `dopt.read` gives, or the density that is saved there."""
    try:
        return read(path, **options)
    except ModelError as error:
        return _load(error.place)


def open_reference(data: Any, options: CompareOptions) -> Source:
    if not isinstance(data, Density):
        try:
            return open_source(data, takes_text=True)
        except ModelError as error:
            data = _load(error.place)
    return DrawnSource(data, options.seed)


def _load(text: str) -> Density:
    place = place_of(text)
    model, arrays = read_model(place)
    if model["kind"] == COMPARISON_KIND:
        raise OptionError(f"{place} is a comparison. The reference must be a table or a density.")
    with damage_in(place):
        return read_density(model, arrays)
