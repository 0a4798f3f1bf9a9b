"""The shape of the package: the order of its parts, their sizes, and who may assign a status."""

import ast
import graphlib
from pathlib import Path

import pytest

import wfjax

ROOT = Path(wfjax.__file__).parent
# Each part may import only itself and those before it.
LAYERS = [
    *("_core", "_solve", "_graph", "_data", "_model", "_expect", "_theory"),
    *("_pipeline", "_report", "_infer", "_api", "_study"),
    *("priors", "special", "schemes", "families", "smml", "_moved", "__init__"),
]
SOURCES = {
    ".".join(path.relative_to(ROOT).with_suffix("").parts): path.read_text(encoding="utf-8")
    for path in ROOT.rglob("*.py")
}


def part_of(module):
    return module.split(".")[0]


def imports_of(module):
    """The package's modules that this one imports anywhere, in functions and for types too."""
    names = []
    for node in ast.walk(ast.parse(SOURCES[module])):
        if isinstance(node, ast.Import):
            names += [alias.name for alias in node.names]
        elif isinstance(node, ast.ImportFrom):
            assert node.level == 0, f"{module} has a relative import"
            names += [f"{node.module}.{alias.name}" for alias in node.names]
    own = [name.split(".")[1:] for name in names if name.split(".")[0] == "wfjax"]
    return {module_holding(path) for path in own} - {module}


def module_holding(path):
    for candidate in (path, [*path, "__init__"], path[:-1], [*path[:-1], "__init__"]):
        if ".".join(candidate) in SOURCES:
            return ".".join(candidate)
    raise AssertionError(f"There is no module for {path}")


IMPORTS = {module: imports_of(module) for module in SOURCES}


def test_each_part_imports_only_those_before_it():
    backwards = [
        f"{module} imports {other}"
        for module, others in IMPORTS.items()
        for other in others
        if LAYERS.index(part_of(other)) > LAYERS.index(part_of(module))
    ]
    assert backwards == []


def test_no_modules_import_each_other_in_a_circle():
    assert len(list(graphlib.TopologicalSorter(IMPORTS).static_order())) == len(SOURCES)


def test_the_solver_knows_no_statistics():
    used = {part_of(other) for m in IMPORTS if part_of(m) == "_solve" for other in IMPORTS[m]}
    assert used == {"_core", "_solve"}


@pytest.mark.parametrize("part", LAYERS)
def test_no_part_holds_more_than_a_fifth_of_the_lines(part):
    lines = {module: len(source.splitlines()) for module, source in SOURCES.items()}
    own = sum(count for module, count in lines.items() if part_of(module) == part)
    assert 0 < own <= sum(lines.values()) / 5


@pytest.mark.parametrize("part", [part for part in LAYERS if (ROOT / part).is_dir()])
def test_each_part_says_what_it_is_for(part):
    assert ast.get_docstring(ast.parse(SOURCES[f"{part}.__init__"]))


def test_before_the_results_only_the_verdict_and_its_explanation_know_of_statuses():
    numerical = LAYERS[: LAYERS.index("_pipeline") + 1]
    users = {m for m in IMPORTS if part_of(m) in numerical and "_core.status" in IMPORTS[m]}
    assert users == {"_pipeline.verdict", "_pipeline.diagnose"}
