"""Open whatever was saved."""

import os
from typing import Any

from dopt.densities.storage import COMPARISON_KIND, damage_in, read_model
from dopt.io.filesystems.outputs import place_of
from dopt.io.filesystems.remote import Url, using
from dopt.results.density import read_density


def load(path: str | os.PathLike[str] | Url, *, storage_options: dict[str, Any] | None = None) -> Any:
    """Read the `Density` or the `Comparison` that a `save` method or a command wrote. No code in it is ever run.

    The path may be a URL, with `storage_options` for fsspec.

    Raises
    ------
    DataError
        If it is absent, damaged, or from a newer dopt.
    """
    with using(storage_options):
        place = place_of(path)
    model, arrays = read_model(place)
    with damage_in(place):
        if model["kind"] == COMPARISON_KIND:
            from dopt.comparison.result.comparison import read_comparison  # a density should not wait for it

            return read_comparison(model, arrays)
        return read_density(model, arrays)
