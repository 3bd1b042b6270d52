"""Send a command's rows to a file, or as CSV to standard output."""

import logging
import sys
from collections.abc import Iterable
from typing import TYPE_CHECKING, Any

from dopt.io.filesystems.outputs import Place
from dopt.support import progress

if TYPE_CHECKING:
    from dopt.io.write.export import Columns


def emit(
    name: str, rows: int | None, output: Place | None, columns: "Columns", batches: Iterable[Any], force: bool
) -> None:
    from dopt.io.table import counted
    from dopt.io.write.export import write_csv, write_table

    with progress.phase(name, rows) as phase:
        if output is None:
            write_csv(sys.stdout.buffer, columns, counted(iter(batches), phase))
            sys.stdout.flush()
        else:
            write_table(output, columns, counted(iter(batches), phase), force)
    announce(output, phase)


def announce(output: Place | None, phase: progress.Phase) -> None:
    if output is not None:
        logging.getLogger("dopt").info("Wrote %s: %s row(s).", output, f"{phase.done:,.0f}")


def is_text(output: Place | None) -> bool:
    return output is None or output.suffix.lower() in ("", ".csv", ".txt")
