"""The parts of fsspec's URLs. A chain such as zip://a.csv::ftp://host/b.zip has its path in its first link."""

import re
from collections.abc import Mapping
from typing import Any

from dopt.io.filesystems.remote import open_system

_CACHES = ("simplecache", "filecache", "blockcache", "cached")


def is_web(url: str) -> bool:
    return url.startswith(("http://", "https://"))


def _split(url: str) -> tuple[str, str, str]:
    """What stands before the path, the path with its host, and what stands after it."""
    links = url.split("::")
    first = next((k for k, link in enumerate(links) if link.removesuffix("://") not in _CACHES), 0)
    protocol, _, path = links[first].partition("://")
    return "::".join([*links[:first], f"{protocol}://"]), path, "".join(f"::{link}" for link in links[first + 1 :])


def as_prefix(folder: str) -> str:
    """What the paths in a folder start with."""
    return f"{folder.rstrip('/')}/" if folder else ""


def join(url: str, name: str) -> str:
    """The URL of something in a folder."""
    before, path, after = _split(url)
    return before + as_prefix(path) + name + after


def ancestors(url: str) -> list[tuple[str, str]]:
    """The folders above a URL, nearest first, each with the path from there."""
    before, path, after = _split(url)
    steps = path.rstrip("/").split("/")
    return [(before + "/".join(steps[:k]) + after, "/".join(steps[k:])) for k in reversed(range(1, len(steps)))]


def split_pattern(url: str) -> tuple[str, str]:
    """The deepest folder of a glob that is no pattern, and the pattern within it."""
    before, path, after = _split(url)
    steps = path.split("/")
    has_login = "@" in steps[0]  # a password may have any mark
    first = next((k for k, step in enumerate(steps) if re.search(r"[*?[]", step) and (k or not has_login)), len(steps))
    return before + "/".join(steps[:first]) + after, "/".join(steps[first:])


def resolve(url: str, options: Mapping[str, Any]) -> tuple[Any, str]:
    """The file system of a URL, and the path in it. An archive on a server that cannot seek is fetched whole."""
    inner, _, outer = url.rpartition("::")
    is_cached = inner.removesuffix("://").endswith(_CACHES)
    if inner and is_web(outer) and not is_cached and not can_seek(outer, options.get(outer.partition(":")[0], {})):
        return open_system(f"{inner}::simplecache::{outer}", {**options, "simplecache": {"skip_instance_cache": True}})
    return open_system(url, options)


def can_seek(url: str, options: Mapping[str, Any]) -> bool:
    """Whether a web server gives a file's length, and any range of its bytes."""
    system, inside = resolve(url, options)
    with system.open(inside, "rb", cache_type="none") as file:
        try:
            file.seek(1)
            file.read(1)
        except ValueError:
            return False
    return True
