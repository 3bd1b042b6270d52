"""Send a command's rows to a file, to a folder of parts, or as CSV to standard output."""

import logging
import sys
from collections.abc import Callable, Iterator
from functools import partial
from itertools import starmap
from typing import TYPE_CHECKING, Any

from dopt.errors import OptionError
from dopt.io.filesystems.outputs import Place, writing
from dopt.support import progress

if TYPE_CHECKING:
    from dopt.io.write.export import Columns
    from dopt.results.batch_draws import Draws

Batches = Callable[[Callable[[Any], Any]], Iterator[Any]]
"""Given what each task is to do with its rows, it yields the results in order."""


def emit(name: str, rows: int | None, output: Place | None, columns: "Columns", batches: Batches, force: bool) -> None:
    from dopt.io.table import counted
    from dopt.io.write.export import csv_header, encoder_for, write_lines, write_table

    encoded = batches(encoder_for(output.suffix.lower() if output else "", columns))
    with progress.phase(name, rows) as phase:
        if output is None:
            write_lines(sys.stdout.buffer, csv_header(columns.names), (own.content for own in counted(encoded, phase)))
            sys.stdout.flush()
        else:
            write_table(output, columns, counted(encoded, phase), force)
    announce(output, phase)


def emit_draws(
    draws: "Draws", output: Place | None, columns: "Columns", in_parts: bool, client: Any, force: bool
) -> None:
    """Parts, and the chunks of zarr, are written by the workers if they see the folder."""
    from dopt.cluster.runner import Runner
    from dopt.cluster.workers import blind_to
    from dopt.io.write.parts import parts_kind, start_parts

    runner = Runner(client)
    if output is None and in_parts:
        raise OptionError("--parts needs a folder to write, such as -o rows.parquet.")
    if output is None or not (in_parts or output.suffix.lower() == ".zarr"):
        emit(draws.name, draws.rows, output, columns, lambda own: draws.batches(runner, partial(_of_rows, own)), force)
        return
    kind = parts_kind(output, columns.names)
    with progress.phase(draws.name, draws.rows) as phase, writing(output, kind, force) as new:
        write = start_parts(new, output.suffix.lower(), columns, draws.rows, draws.batch_rows)
        if blind_to(client, new):
            counts: Iterator[int] = starmap(write, draws.batches(runner, _numbered))
        else:
            counts = draws.batches(runner, write)
        for count in counts:
            phase.advance(count)
    announce(output, phase)


def _of_rows(encode: Callable[[Any], Any], rows: Any, _number: int) -> Any:
    return encode(rows)


def _numbered(rows: Any, number: int) -> tuple[Any, int]:
    return rows, number


def announce(output: Place | None, phase: progress.Phase) -> None:
    if output is not None:
        logging.getLogger("dopt").info("Wrote %s: %s row(s).", output, f"{phase.done:,.0f}")


def is_text(output: Place | None) -> bool:
    return output is None or output.suffix.lower() in ("", ".csv", ".txt")
