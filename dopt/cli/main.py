"""The `dopt` command: results to standard output, the rest to standard error."""

import logging
import os
import signal
import sys
import warnings
from typing import Any

import click

from dopt import __version__
from dopt.cli import asking, fitting, querying
from dopt.errors import DoptError, DoptWarning


@click.group(context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 110})
@click.version_option(__version__, prog_name="dopt")
def cli() -> None:
    """Estimate probability densities from tables, with optional Pólya trees."""


for _module in (fitting, querying, asking):
    for _command in vars(_module).values():
        if isinstance(_command, click.Command):
            cli.add_command(_command)


def printable(text: str) -> str:
    """Text that cannot steer a terminal."""
    return "".join(c if c.isprintable() or c == "\n" else repr(c)[1:-1] for c in text)


def say(text: str) -> None:
    print(printable(text), file=sys.stderr, flush=True)


class _Messages(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        say(record.getMessage())


def execute(arguments: list[str]) -> int:
    """Run a command. The status is 0 for success, 2 for a mistake in the input, and 1 for any other failure."""
    log, handler = logging.getLogger("dopt"), _Messages()
    log.addHandler(handler)
    log.setLevel(logging.INFO)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("always", DoptWarning)
            warnings.showwarning = lambda message, *_, **__: say(f"Warning: {message}")
            return cli.main(arguments, "dopt", standalone_mode=False) or 0
    except click.exceptions.NoArgsIsHelpError as error:
        say(error.format_message())
        return 2
    except (DoptError, click.ClickException) as error:
        say(f"Error: {error.format_message() if isinstance(error, click.ClickException) else error}")
        return 2
    except click.Abort:
        say("Interrupted.")
        return 130
    except (OSError, MemoryError) as error:
        say(f"Error: {error or 'out of memory'}")
        return 1
    finally:
        log.removeHandler(handler)


def _interrupt(*_: Any) -> None:
    raise KeyboardInterrupt


def main() -> None:
    signal.signal(signal.SIGTERM, _interrupt)  # so that scratch and workers are cleaned up
    os.environ.setdefault("MPLBACKEND", "agg")
    sys.exit(execute(sys.argv[1:]))
