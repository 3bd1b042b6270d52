"""The `dopt` command: results to standard output, the rest to standard error."""

import gc
import io
import logging
import os
import re
import signal
import sys
import threading
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Self

import click

from dopt.cli import answers, comparisons, estimators, queries, runs, trust
from dopt.cli.flags import printable, storage_options
from dopt.errors import DoptError, DoptWarning
from dopt.io.filesystems.remote import redacted
from dopt.support.version import __version__

_YOUNG_OBJECTS = 100_000  # between searches for garbage, which at the default slow the imports
_OPTION = re.compile(r"(?<= )`(\w+)`")


@click.group(context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 110})
@click.version_option(__version__, prog_name="dopt")
def cli() -> None:
    """Estimate probability densities from tables, with optional Pólya trees.

    Start with `dopt estimate table.csv -o model.zarr`. Then give that model to show, plot, outliers, impute, predict or
    synthesize. To find what has changed, use compare or changes, which need no model.
    """


for _module in (estimators, queries, answers, comparisons, trust, runs):
    for _command in vars(_module).values():
        if isinstance(_command, click.Command):
            _command.short_help = (_command.help or "").partition(". ")[0].partition(".\n")[0].rstrip(".") + "."
            cli.add_command(_command if _module is runs else storage_options(_command))


@dataclass(frozen=True)
class _Messenger:
    """Speaks of an option as the flag that the command has for it."""

    flags: frozenset[str]

    @classmethod
    def of(cls, arguments: list[str]) -> Self:
        command = cli.commands.get(arguments[0]) if arguments else None
        return cls(frozenset(flag for option in (command.params if command else ()) for flag in option.opts))

    def _as_flag(self, match: re.Match[str]) -> str:
        flag = "--" + match[1].replace("_", "-")
        return flag if flag in self.flags else match[0]

    def say(self, text: str) -> None:
        print(printable(redacted(_OPTION.sub(self._as_flag, text))), file=sys.stderr, flush=True)


class _MessageHandler(logging.Handler):
    def __init__(self, say: Callable[[str], None]) -> None:
        super().__init__()
        self._say = say

    def emit(self, record: logging.LogRecord) -> None:
        self._say(record.getMessage())


def execute(arguments: list[str]) -> int:
    """Run a command. The status is 0 for success, 2 for a mistake in the input, and 1 for any other failure."""
    log = logging.getLogger("dopt")
    say = _Messenger.of(arguments).say
    handler = _MessageHandler(say)
    log.addHandler(handler)
    log.setLevel(logging.INFO)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("always", DoptWarning)
            warnings.showwarning = lambda message, *_, **__: say(f"Warning: {message}")
            status = cli.main(arguments, "dopt", standalone_mode=False) or 0
            sys.stdout.flush()
            return status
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
        say(f"Error: {str(error) or 'out of memory'}")
        return 1
    finally:
        log.removeHandler(handler)


def _interrupt(number: int, _: Any) -> None:
    signal.signal(number, signal.SIG_IGN)  # a queue may send it twice, and the cleaning up must finish
    raise KeyboardInterrupt


def _buffer_output() -> None:
    """Only a buffer notices a short write. With PYTHONUNBUFFERED there is none, and the rest would be dropped."""
    if sys.stdout is None:  # it was closed, so a write must fail
        sys.stdout = os.fdopen(os.open(os.devnull, os.O_RDONLY), "w")
    elif isinstance(getattr(sys.stdout, "buffer", None), io.RawIOBase):
        sys.stdout = os.fdopen(sys.stdout.fileno(), "w", 1, sys.stdout.encoding, sys.stdout.errors, closefd=False)


def _drop_unwritten_output() -> None:
    """After a failure that has been reported. Python would try again as it exits, and change the status."""
    try:
        sys.stdout.flush()
    except OSError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())


def _interrupt_again(lost: Any) -> None:
    """Python drops an exception that is raised in a finalizer or a callback, and a signal may land in one."""
    if issubclass(lost.exc_type, KeyboardInterrupt) and threading.current_thread() is threading.main_thread():
        signal.signal(signal.SIGTERM, _interrupt)
        threading.Timer(0.1, os.kill, (os.getpid(), signal.SIGTERM)).start()
    else:
        sys.__unraisablehook__(lost)


def main() -> None:
    sys.unraisablehook = _interrupt_again
    for name in ("SIGTERM", "SIGHUP", "SIGUSR2", "SIGXCPU"):  # a logout or a queue's notice must end the workers too
        if (number := getattr(signal, name, None)) and signal.getsignal(number) is signal.SIG_DFL:
            signal.signal(number, _interrupt)
    os.environ.setdefault("MPLBACKEND", "agg")
    gc.set_threshold(_YOUNG_OBJECTS)
    _buffer_output()
    status = execute(sys.argv[1:])
    if status:
        _drop_unwritten_output()
    gc.freeze()  # or Python would search every module for garbage as it exits
    sys.exit(status)
