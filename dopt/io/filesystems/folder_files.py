"""The files under a local folder, through links to other folders."""

from collections import deque
from collections.abc import Callable, Sequence
from pathlib import Path

from dopt.errors import DataError, listing, warn


def local_files(root: Path, is_hidden: Callable[[str], bool]) -> list[str]:
    """Their paths from the root. Each folder is read once, under its own name if it has one there."""
    names = []
    aliases = []
    seen = set(root.resolve().parents)  # a link that leads up would bring in the table's neighbours
    waiting = deque([root] if root.is_dir() else [])
    while waiting:
        folder = waiting.popleft()
        if folder.resolve() in seen:
            aliases.append(folder)
            continue
        seen.add(folder.resolve())
        for child in sorted(folder.iterdir()):
            name = child.relative_to(root).as_posix()
            if is_hidden(f"{name}/"):
                continue
            if child.is_dir():
                (waiting.append if child.is_symlink() else waiting.appendleft)(child)
            elif child.is_file():
                names.append(name)
            elif not child.exists():
                raise DataError(f"{child} has gone, or is a link that leads nowhere. Restore it, or remove the link.")
    _warn_of(aliases)
    return names


def without_aliases(matches: Sequence[Path]) -> list[Path]:
    """A pattern may reach one folder by several ways. The way with no link, or else the shortest, is kept."""
    ways: dict[Path, Path] = {}
    folders = {match.parent for match in matches}
    for folder in sorted(folders, key=lambda way: (way.absolute() != way.resolve(), len(way.parts), way)):
        ways.setdefault(folder.resolve(), folder)
    kept = set(ways.values())
    _warn_of(sorted(folders - kept))
    return [match for match in matches if match.parent in kept]


def _warn_of(aliases: Sequence[Path]) -> None:
    if aliases:
        warn(f"Left out, as links to a folder that is read already or lies above: {listing(map(str, aliases), 3)}.")
