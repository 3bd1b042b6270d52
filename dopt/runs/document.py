"""Read YAML safely into plain values, and remember the line of every key.

Plain scalars follow YAML 1.2, as people expect: 1e5 and 100_000 are numbers; no, 0:1 and 2020-01-01 are text.
"""

import codecs
import re
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, TypeVar

import yaml
from pydantic import ValidationError

from dopt.errors import OptionError
from dopt.support.options import ON_WORKERS, Options

S = TypeVar("S", bound=Options)

MAX_BYTES = 1 << 18
MAX_VALUES = 100_000  # after aliases are expanded
MAX_NESTING = 32

Keys = tuple[str | int, ...]

_WORDS = {"": None, "~": None, "null": None, "true": True, "false": False}
_PASTED_SPACES = re.compile(r"(^|:)[ \xa0]+", re.MULTILINE)  # text copied from a web page has no-break spaces
_NUMBER = re.compile(r"[-+]?((\d[\d_]*\.?\d*|\.\d+)(e[-+]?\d+)?|\.inf)", re.ASCII | re.IGNORECASE)


@dataclass
class Document:
    """The values of a config, and where each came from."""

    name: str
    values: Any = None
    folder: Path = Path()  # where its relative paths start
    places: dict[Keys, str] = field(default_factory=dict)
    _size: int = 0

    def place(self, keys: Keys) -> str:
        """Of a key, or else of the nearest section that holds it."""
        while keys and keys not in self.places:
            keys = keys[:-1]
        return self.places.get(keys, self.name)

    def error(self, keys: Keys, message: str) -> OptionError:
        return OptionError(f"{self.place(keys)}: {message}")

    def at(self, keys: Keys) -> Any:
        values = self.values
        for key in keys:
            values = values[int(key)] if isinstance(values, list) else values.get(key)
        return values

    def mapping(self, keys: Keys) -> dict[Any, Any]:
        """An absent section is empty."""
        values = {} if self.at(keys) is None else self.at(keys)
        if not isinstance(values, dict):
            raise self.error(keys, f"{keys[-1] if keys else 'this'} must be a section of keys and values.")
        return values

    def check(self, keys: Keys, options: type[S], values: dict[Any, Any]) -> S:
        try:
            return options.model_validate(values)
        except ValidationError as error:
            inside, message = options.explain(error, values)
            raise self.error((*keys, *inside), message) from None

    def section(self, keys: Keys, options: type[S], *paths: str) -> S:
        """One section, checked, with the values of some keys as absolute paths."""
        return self.anchored(self.check(keys, options, self.mapping(keys)), *paths)

    def refuse_others(self, name: str, *allowed: str) -> None:
        """For a section that takes the place of a fit."""
        for key in sorted(self.values.keys() - {name, "data", "cluster", "output", "title", *allowed}):
            raise self.error((key,), f"{name} and {key} cannot go together.")

    def anchored(self, found: S, *paths: str) -> S:
        anchored = {key: self._anchored(getattr(found, key)) for key in paths if getattr(found, key)}
        return found.model_copy(update=anchored)

    def _anchored(self, path: Any) -> Any:
        if isinstance(path, list):
            return [self._anchored(item) for item in path]
        return str(self.folder / Path(path).expanduser()) if path and "://" not in path and path != ON_WORKERS else path

    def override(self, setting: str) -> None:
        """Apply `section.key=value`. The keys of a sweep have dots of their own."""
        key, equals, text = setting.partition("=")
        if not (equals and key.strip()):
            raise OptionError(f"--set takes key=value, as in fit.lookahead=3, not {setting!r}.")
        keys = key.strip().split(".", 1 if key.strip().startswith("sweep.") else -1)
        self.set(tuple(keys), parse(text, f"--set {key}").values, f"--set {key}")

    def set(self, keys: Keys, value: Any, place: str) -> None:
        section = self.values
        for depth, name in enumerate(keys, 1):
            if not isinstance(section, dict):
                raise OptionError(f"{place}: {'.'.join(map(str, keys[: depth - 1]))} is not a section.")
            if depth == len(keys) or section.get(name) is None:
                section[name] = value if depth == len(keys) else {}
                self.places = {old: origin for old, origin in self.places.items() if old[:depth] != keys[:depth]}
                self.places[keys[:depth]] = place
            section = section[name]

    def _value(self, node: yaml.Node, keys: Keys, nesting: int) -> Any:
        self._size += 1
        if self._size > MAX_VALUES or nesting > MAX_NESTING:
            raise self.error(keys, f"a config holds at most {MAX_VALUES:,} values, {MAX_NESTING} levels deep.")
        if node.tag not in ("tag:yaml.org,2002:str", "tag:yaml.org,2002:seq", "tag:yaml.org,2002:map"):
            raise self.error(keys, f"tags such as {node.tag!r} are not allowed.")
        if isinstance(node, yaml.ScalarNode):
            return node.value if node.style else _scalar(node.value)
        if isinstance(node, yaml.SequenceNode):
            self.places |= {
                (*keys, k): f"{self.name}, line {item.start_mark.line + 1}" for k, item in enumerate(node.value)
            }
            return [self._value(item, (*keys, k), nesting + 1) for k, item in enumerate(node.value)]
        own: dict[Any, Any] = {}
        for key_node, item in node.value:
            key = self._value(key_node, keys, nesting + 1)
            place = f"{self.name}, line {key_node.start_mark.line + 1}"
            if not isinstance(key, str | int):
                raise OptionError(f"{place}: a key must be a name, not {key!r}.")
            if key in own:
                raise OptionError(f"{place}: the key {key!r} is given twice.")
            self.places[(*keys, key)] = place
            own[key] = self._value(item, (*keys, key), nesting + 1)
        merged = own.pop("<<", [])
        for other in merged if isinstance(merged, list) else [merged]:
            if not isinstance(other, dict):
                raise self.error((*keys, "<<"), "<< must name a section.")
            own |= {key: item for key, item in other.items() if key not in own}
        return own


def _scalar(text: str) -> Any:
    if text.lower() in _WORDS:
        return _WORDS[text.lower()]
    if len(text) > 400 or not _NUMBER.fullmatch(text):
        return text
    digits = text.replace("_", "").lower().replace(".inf", "inf")
    return int(digits) if digits.lstrip("+-").isdigit() else float(digits)


def parse(text: str | bytes, name: str) -> Document:
    document = Document(name)
    try:
        if isinstance(text, bytes):
            text = text.decode("utf-16" if text[:2] in (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE) else "utf-8-sig")
        root = yaml.compose(_PASTED_SPACES.sub(lambda found: found[0].replace("\xa0", " "), text), yaml.BaseLoader)
    except yaml.MarkedYAMLError as error:
        line = f", line {error.problem_mark.line + 1}" if error.problem_mark else ""
        hint = " Indent with spaces, not tabs." if "'\\t'" in str(error.problem) else ""
        raise OptionError(f"{name}{line}: this is not valid YAML: {error.problem}.{hint}") from error
    except (yaml.YAMLError, UnicodeError) as error:
        raise OptionError(f"{name}: this is not text in UTF-8 or UTF-16. Save it as UTF-8.") from error
    except RecursionError as error:
        raise OptionError(f"{name}: a config is at most {MAX_NESTING} levels deep.") from error
    document.values = None if root is None else document._value(root, (), 0)
    return document


def read(path: Path, folder: Path | None = None) -> Document:
    try:
        with path.open("rb") as file:
            text = file.read(MAX_BYTES + 1)
    except OSError as error:
        raise OptionError(f"Cannot read {path}: {error.strerror}.") from error
    if len(text) > MAX_BYTES:
        raise OptionError(f"{path} is larger than {MAX_BYTES >> 10} kB, the most for a config. Is it the right file?")
    return replace(parse(text, str(path)), folder=folder or path.absolute().parent)
