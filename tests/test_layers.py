"""Imports point one way, as docs/architecture.md says, and the code keeps the habits that it lists."""

import ast
import re
from collections import Counter
from graphlib import CycleError, TopologicalSorter

import pytest
from helpers import ROOT

PAGE = (ROOT / "docs/architecture.md").read_text("utf-8").partition("## The packages")[2].partition("\n## ")[0]
ROWS = [re.findall(r"`(\w+)", cell) for cell in re.findall(r"^\| (`.*?) \|", PAGE, re.MULTILINE)]
RANKS = {name: rank for rank, names in enumerate(ROWS) for name in names}
FILES = sorted((ROOT / "dopt").rglob("*.py"))
SOURCES = {".".join(file.relative_to(ROOT).with_suffix("").parts): file.read_text("utf-8") for file in FILES}
NEVER = {
    **{part: ("dask", "distributed", "zarr") for part in ("schema", "transforms", "models")},
    **{part: ("distributed",) for part in ("io", "densities", "queries", "plotting")},
}


def imports(module, sources):
    """The modules that one imports anywhere: at its top, in a function, or for type checking."""
    for node in ast.walk(ast.parse(sources[module])):
        if isinstance(node, ast.Import):
            choices = [(alias.name,) for alias in node.names]
        elif isinstance(node, ast.ImportFrom):
            assert not node.level, f"{module} has a relative import"
            choices = [(f"{node.module}.{alias.name}", node.module) for alias in node.names]
        else:
            continue
        for names in choices:
            ours = [found for name in names for found in (name, f"{name}.__init__") if found in sources]
            yield ours[0] if ours else names[-1]


def wrong_imports(sources):
    for module in sources:
        part = module.split(".")[1]
        for other in imports(module, sources):
            is_upward = other.startswith("dopt.") and RANKS[other.split(".")[1]] > RANKS[part]
            if is_upward or other.startswith(NEVER.get(part, ())):
                yield module, other


def check_cycles(sources):
    TopologicalSorter({module: set(imports(module, sources)) for module in sources}).prepare()


def test_nothing_imports_from_a_later_row():
    assert list(wrong_imports(SOURCES)) == []


def test_no_modules_import_each_other():
    check_cycles(SOURCES)


@pytest.mark.parametrize(
    ("module", "line"),
    [
        ("dopt.cluster.workers", "from dopt import __version__"),
        ("dopt.preprocess.scan", "def f():\n    import dopt"),
        ("dopt.runs.run", "from dopt.experiments import study"),
        ("dopt.cluster.runner", "from dopt.models.opt.nodes import Tree"),
        ("dopt.models.opt.nodes", "import dask.array"),
    ],
)
def test_a_wrong_import_is_seen(module, line):
    sources = dict.fromkeys(SOURCES, "") | {module: line}
    assert [found for found, _ in wrong_imports(sources)] == [module]


def test_a_cycle_is_seen_even_if_it_is_only_for_types():
    with pytest.raises(CycleError):
        check_cycles(SOURCES | {"dopt.densities.view": "if TYPE_CHECKING:\n    from dopt.densities.steps import Steps"})


def test_only_its_own_module_reaches_into_a_density():
    reaching = [module for module, text in SOURCES.items() if re.search(r"(?<!\bself)\._(cube|space)\b", text)]
    assert reaching == ["dopt.results.density"]


def test_only_the_table_of_kinds_tells_density_of_them():
    kinds = set(imports("dopt.densities.kinds", SOURCES)) & set(SOURCES) - {"dopt.densities.cube"}
    assert len(kinds) >= 4
    for module in ("dopt.results.density", "dopt.plotting.plots", "dopt.plotting.axes"):
        assert not kinds & set(imports(module, SOURCES))


def test_no_assignment_hides_in_a_call_or_a_subscript():
    hidden = [
        (module, inner.lineno)
        for module, text in SOURCES.items()
        for node in ast.walk(ast.parse(text))
        if isinstance(node, ast.Call | ast.Subscript)
        for inner in ast.walk(node)
        if isinstance(inner, ast.NamedExpr)
    ]
    assert hidden == []


def test_each_test_file_is_named_after_a_module():
    modules = {module.removesuffix(".__init__") for module in SOURCES}
    for file in (ROOT / "tests").glob("*/**/test_*.py"):
        folders = file.parent.relative_to(ROOT / "tests").parts
        assert ".".join(["dopt", *folders, file.stem.removeprefix("test_")]) in modules, file


def test_the_page_names_files_that_exist():
    named = re.findall(r"`((?:\w+/)+\w+\.py)`", (ROOT / "docs/architecture.md").read_text("utf-8"))
    assert len(named) > 20
    assert [name for name in named if not ((ROOT / "dopt" / name).exists() or (ROOT / name).exists())] == []


def test_no_folder_needs_scrolling():
    folders = {file.parent for file in FILES}
    sizes = {
        folder: len({*folder.glob("*.py"), *(own for own in folders if own.parent == folder)}) for folder in folders
    }
    assert [folder for folder, size in sizes.items() if size > (24 if folder.name == "dopt" else 17)] == []


def test_no_two_classes_share_a_name():
    trees = map(ast.parse, SOURCES.values())
    names = Counter(node.name.lstrip("_") for tree in trees for node in tree.body if isinstance(node, ast.ClassDef))
    assert [name for name, count in names.items() if count > 1] == []
