"""Results that are slow to get, and so are kept in `--peer-cache`: those of peers, and of the `--baseline`."""

import argparse
import os
import pickle
import subprocess
import sys
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

from measure import one_thread

import dopt


def kept(chosen: argparse.Namespace, name: str, compute: Callable[[], Any], can_run: object = True) -> Any:
    """The result of this name from the cache, or else a new one. None if it is not there and cannot be run."""
    if not chosen.peer_cache:
        return compute() if can_run else None
    path = chosen.peer_cache / (f"{name}-{chosen.rows}-rows.pickle" if chosen.rows else f"{name}.pickle")
    if path.exists():
        return pickle.loads(path.read_bytes())
    if not can_run:
        return None
    result = compute()
    path.parent.mkdir(parents=True, exist_ok=True)
    partial = path.with_suffix(f".{os.getpid()}")  # another run may be reading the cache
    partial.write_bytes(pickle.dumps(result))
    partial.replace(path)
    print(f"Kept {path.stem}.", flush=True)
    return result


def of_baseline(chosen: argparse.Namespace, function: Callable[..., Any], *arguments: object) -> Any:
    """`function(chosen, *arguments)` with the other release's dopt, or None if there is no `--baseline`."""
    if not chosen.baseline:
        return None
    name = "-".join(map(str, ("baseline", chosen.baseline.resolve().name, function.__name__, *arguments)))
    return kept(chosen, name, lambda: in_subprocess(chosen.baseline.resolve(), function, (chosen, *arguments)))


def of_both(chosen: argparse.Namespace, function: Callable[..., Any], *arguments: object) -> tuple[Any, Any]:
    """With this dopt, unless `--peers-only`, and with the baseline."""
    ours = None if chosen.peers_only else function(chosen, *arguments)
    return ours, of_baseline(chosen, function, *arguments)


def in_subprocess(release: Path, function: Callable[..., Any], arguments: tuple[object, ...]) -> Any:
    with tempfile.TemporaryDirectory() as folder:
        exchange = Path(folder, "call.pickle")
        exchange.write_bytes(pickle.dumps((function, arguments)))
        command = [sys.executable, "-B", __file__, release, exchange]
        subprocess.run(command, env=os.environ | {"PYTHONPATH": str(release)}, check=True)
        return pickle.loads(exchange.read_bytes())


def answer(release: Path, exchange: Path) -> None:
    if Path(dopt.__file__).parents[1] != release:
        raise SystemExit(f"{release} holds no dopt package. Give --baseline the folder above the package's own.")
    function, arguments = pickle.loads(exchange.read_bytes())
    with one_thread():
        exchange.write_bytes(pickle.dumps(function(*arguments)))


if __name__ == "__main__":
    answer(*map(Path, sys.argv[1:]))
