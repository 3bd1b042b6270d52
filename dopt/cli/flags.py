"""Flags that several commands share, and flags made from declared options."""

import csv
import json
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeVar, get_args

import click

import dopt
from dopt.cluster.options import ClusterOptions
from dopt.errors import OptionError
from dopt.io.filesystems.outputs import Place, place_of
from dopt.io.filesystems.paths import expand
from dopt.io.filesystems.remote import using
from dopt.io.options import ReadOptions
from dopt.support.options import EstimateOptions, Options

if TYPE_CHECKING:
    from dopt.io.source import Source

F = TypeVar("F", bound=Callable[..., Any])
S = TypeVar("S", bound=Options)


class _Place(click.ParamType):
    """A path, or if it may be one, a URL."""

    name = "path"

    def __init__(self, may_be_url: bool) -> None:
        self._may_be_url = may_be_url

    def convert(self, value: Any, param: Any, ctx: Any) -> Place:
        place = place_of(value)
        if not (self._may_be_url or isinstance(place, Path)):
            self.fail(f"{place} must be on a file system, and not at a URL.", param, ctx)
        return place


PATH = _Place(may_be_url=False)
PLACE = _Place(may_be_url=True)

model = click.argument("model", type=PLACE)
data = click.argument("data", nargs=-1, required=True)
force = click.option("--force", is_flag=True, help="Replace an earlier result of the same kind.")
as_json = click.option("--json", "as_json", is_flag=True, help="Print JSON.")
cluster_file = click.option("--cluster", "cluster_file", type=PATH, help="A YAML file with a cluster section.")


def output(help: str, required: bool = True, kind: _Place = PLACE) -> Callable[[F], F]:
    return click.option("-o", "--output", type=kind, required=required, help=help)


table_output = output(
    "A .csv, .xlsx, .parquet, .npy or .zarr to write. By default CSV on standard output.", required=False
)


def _use_storage_options(context: click.Context, _: object, text: str | None) -> None:
    try:
        options = json.loads(text or "{}")
    except ValueError:
        options = None
    if not isinstance(options, dict):
        raise OptionError("""--storage-options must be JSON, such as '{"anon": true}'.""")
    context.with_resource(using(options))


storage_options = click.option(
    "--storage-options",
    metavar="JSON",
    is_eager=True,
    expose_value=False,
    callback=_use_storage_options,
    help="What fsspec needs to reach the URLs. Other users can see a command line, so keep secrets out of it.",
)


def cluster(command: F) -> F:
    command = cluster_file(command)
    command = click.option("--scheduler", metavar="ADDRESS", help="Join a running Dask scheduler.")(command)
    return click.option("--workers", type=int, help="Start a local Dask cluster with this many workers.")(command)


def read_cluster(flags: dict[str, Any]) -> ClusterOptions:
    return stated_cluster(flags) or ClusterOptions()


def stated_cluster(flags: dict[str, Any]) -> ClusterOptions | None:
    """Take out the cluster flags. None if there are none."""
    workers, address, file = (flags.pop(key) for key in ("workers", "scheduler", "cluster_file"))
    if sum(flag is not None for flag in (workers, address, file)) > 1:
        raise OptionError("Pass only one of --workers, --scheduler and --cluster.")
    if file is not None:
        from dopt.runs.config import load_cluster

        return load_cluster(file)
    return None if workers is address is None else ClusterOptions.check({"workers": workers, "address": address})


def split_list(text: str) -> list[str]:
    """Items between commas. An item with a comma goes in double quotes."""
    return [item.strip() for item in next(csv.reader([text.replace("\n", " ")], skipinitialspace=True))]


def number(text: str) -> Any:
    """A number or None if the text is one, else the text, which the option's own check will refuse or take."""
    for kind in (int, float):
        try:
            return kind(text)
        except ValueError:
            continue
    return None if text.strip().lower() in ("none", "null", "") else text


def interval(text: str) -> list[Any]:
    if text.count("..") == 1 and "..." not in text:  # for times, which have colons of their own
        return [number(end) for end in text.split("..")]
    if text.count(":") != 1:
        raise OptionError(f"Write a range as LOW:HIGH, such as 0:1 or 0:inf, not {text!r}.")
    return [number(end) for end in text.split(":")]


def per_column(read: Callable[[str], Any]) -> Callable[[str], Any]:
    """A reader of one value, a list of them, or NAME=VALUE pairs."""

    def read_all(text: str) -> Any:
        items = split_list(text) or [""]
        if all("=" in item for item in items):
            pairs = [item.rpartition("=")[::2] for item in items]
            if len(dict(pairs)) < len(pairs):
                raise OptionError(f"A column is named twice in {text!r}.")
            return {name: read(value) for name, value in pairs}
        return read(items[0]) if len(items) == 1 else [read(item) for item in items]

    return read_all


def pairs(flag: str, text: str, columns: Sequence[str] = ()) -> dict[str, str]:
    """NAME=VALUE pairs. Either may have an = of its own: a name if it is one of the `columns`."""
    by_name = {}
    for item in split_list(text) or [""]:
        if "=" not in item:
            raise OptionError(f"Write {flag} as NAME=VALUE pairs, with commas between them, not {text!r}.")
        matches = [column for column in columns if item.startswith(f"{column}=")]
        name = max(matches, key=len, default=item.partition("=")[0])
        if name in by_name:
            raise OptionError(f"A column is named twice in {text!r}.")
        by_name[name] = item[len(name) + 1 :]
    return by_name


def values(flag: str, text: str, density: "dopt.Density", read: Callable[[str], Any]) -> dict[Any, Any]:
    """Values by column. A category takes a label, or several with | between them."""
    from dopt.io.columns import find_column

    by_name = {}
    for name, value in pairs(flag, text, density.columns).items():
        levels = density.levels.get(density.columns[find_column(name, density.columns, "the density")])
        by_name[name] = read(value) if levels is None else [value] if value in levels else value.split("|")
    return by_name


def conditions(text: str, density: "dopt.Density") -> dict[Any, Any]:
    """What `--given` says of each column: A=1, A=1|2, A=1..5, A=..5, or A= for a missing value."""
    from dopt.io.columns import find_column, find_name
    from dopt.results.density import constants_of

    constants = [*constants_of(density)]
    names = [*density.columns, *constants]
    by_name = {}
    for name, value in pairs("--given", text, names).items():
        j = find_name(name, names, "the density")
        levels = density.levels.get(names[find_column(name, density.columns, "the density") if j is None else j])
        by_name[name] = _number_condition(name, value) if levels is None else _label_condition(value, levels)
    return by_name


def _number_condition(name: str, text: str) -> Any:
    if "|" in text:
        return [number(item) for item in text.split("|")]
    if ".." not in text:
        return number(text)
    if text.count("..") > 1 or "..." in text:
        raise OptionError(f"Write a range of {name!r} as LOW..HIGH, such as 0..0.5 or 1.., not {text!r}.")
    return slice(*interval(text))


def _label_condition(text: str, levels: Sequence[Any]) -> Any:
    """Text that is a level stays that label, whatever marks it has."""
    from dopt.io.values.labels import folded

    if not text:
        return None
    known = {folded(str(level)) for level in levels}
    if folded(text) in known:
        return [text]
    if "|" in text or ".." not in text:
        return text.split("|")
    splits = [(text[:k].strip(), text[k + 2 :].strip()) for k in range(len(text)) if text.startswith("..", k)]
    low, high = max(splits, key=lambda ends: sum(not end or folded(end) in known for end in ends))
    return slice(low or None, high or None)


def _types(text: str) -> dict[str, Any]:
    return {name: kind.split("|") if "|" in kind else kind.strip() for name, kind in pairs("--types", text).items()}


_SPELLINGS: dict[str, tuple[str, Callable[[str], Any]]] = {
    "columns": ("A,B", split_list),
    "bounds": ("LOW:HIGH|A=LOW:HIGH,…", per_column(interval)),
    "periodic": ("A=LOW:HIGH,…", per_column(interval)),
    "types": ("A=TYPE|A=LEVEL|LEVEL…,…", _types),
    "dates": ("dmy|mdy|ymd", str),
    "resolution": ("auto|none|STEP|A=STEP,…", per_column(number)),
    "lookahead": ("N|adaptive", number),
    "time_budget": ("SECONDS", number),
    "max_memory": ("SIZE", number),
    "penalty": ("N|cv", number),
    "weights": ("COLUMN", str),
    "counts": ("COLUMN", str),
    "target": ("COLUMN", str),
    "by": ("COLUMN", str),
    "sheet": ("NAME|N", str),
    "table": ("NAME", str),
    "query": ("SQL", str),
    "group": ("PATH", str),
    "encoding": ("NAME", str),
    "delimiter": ("MARK|tab|space", str),
    "comment": ("MARK|never", str),
    "decimal": (".|,", str),
    "thousands": ("MARK", str),
    "skip_lines": ("N,…", lambda text: [number(item) for item in split_list(text)]),
    "missing_values": ("A,B", split_list),
    "scratch": ("FOLDER|URL|workers", str),
}


def declared(options: type[Options], *leave_out: str, **defaults: Any) -> Callable[[F], F]:
    """A flag for each option."""

    def decorate(command: F) -> F:
        for key, field in reversed(options.model_fields.items()):
            words = [word for word in get_args(field.annotation) if isinstance(word, str)]
            metavar = _SPELLINGS[key][0] if key in _SPELLINGS else "|".join(words) or "N"
            default = defaults.get(key, field.default)
            help = f"{field.description}{'' if default is None else f'  [default: {default}]'}"
            if key not in (*leave_out, "storage_options"):
                command = click.option(f"--{key.replace('_', '-')}", key, metavar=metavar, help=help)(command)
        return command

    return decorate


def read_options(options: type[S], flags: Mapping[str, str | None]) -> S:
    """The options that `declared` flags were given."""
    given = {key: text for key in options.model_fields if (text := flags.get(key)) is not None}
    return options.check({key: _SPELLINGS.get(key, ("", number))[1](text) for key, text in given.items()})


def rules(command: F) -> F:
    command = click.option("--no-rules", is_flag=True, help="Find no rules between the columns.")(command)
    help = "A rule of your own, such as 'end >= start'. Repeat it for more."
    return click.option("--rule", "stated", metavar="TEXT", multiple=True, help=help)(command)


def read_estimating(flags: dict[str, Any]) -> EstimateOptions:
    """With what the flags of `rules` say, which it takes out."""
    stated, no_rules = flags.pop("stated"), flags.pop("no_rules")
    if stated and no_rules:
        raise OptionError("Pass --rule or --no-rules, and not both.")
    given = read_options(EstimateOptions, flags).model_dump(exclude_unset=True)
    return EstimateOptions.check(given | ({"rules": list(stated) or None} if stated or no_rules else {}))


def load_density(path: Place) -> "dopt.Density":
    """The density that a command's MODEL names."""
    loaded = dopt.load(path)
    if not isinstance(loaded, dopt.Density):
        raise OptionError(f"{path} is a comparison, and this command needs a density. `dopt show` describes it.")
    return loaded


def open_table(paths: Sequence[str], flags: Mapping[str, str | None]) -> "Source":
    """The table that a command's DATA and its flags for reading name."""
    return dopt.read(paths, **read_options(ReadOptions, flags).stated())


def check_apart(output: Place | None, paths: Sequence[str]) -> None:
    """Refuse to write over a command's own input, even by force."""
    inputs = (
        place.path.resolve() if place.path else place.text.rstrip("/") for path in paths for place in expand(path)
    )
    if output is not None and (output.resolve() if isinstance(output, Path) else output.text.rstrip("/")) in inputs:
        raise OptionError(f"{output} is also the input. Choose another name.")


def printable(text: str) -> str:
    """Text that cannot steer a terminal."""
    return "".join(c if c.isprintable() or c == "\n" else repr(c)[1:-1] for c in text)
