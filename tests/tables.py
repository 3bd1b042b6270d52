"""What the tests of the input layer share."""

import numpy as np

import dopt
from dopt.io.inputs import open_source
from dopt.schema.column_choice import choose_columns


def parsed(data, columns=None, **options):
    """The names and the rows that a fit would get."""
    source = dopt.read(data, **options) if options else open_source(data)
    positions = choose_columns(source, columns)
    rows = np.concatenate([np.empty((0, len(positions))), *source.batches(positions)])
    return [source.names[j] for j in positions], rows


def counted(data, columns=None):
    """The origins that a fit would choose, and the rows counted from them."""
    source = open_source(data)
    positions = choose_columns(source, columns)
    origins = source.origins(positions)
    return origins, np.concatenate(list(source.batches(positions, origins)))


def assert_reads(data, names, rows, **options):
    found, values = parsed(data, **options)
    assert found == list(names)
    np.testing.assert_array_equal(values, np.array(rows, float), strict=True)
