"""The house: its layers, the direction of imports, who knows the model, and the public surface."""

import ast
import doctest
import graphlib
import re
from pathlib import Path

import dense
import pytest

import lifmpi
from lifmpi.model.families import FAMILIES

PACKAGE, ROOT = Path(lifmpi.__file__).parent, Path(__file__).parents[1]
TREES = {
    ".".join(path.relative_to(PACKAGE.parent).with_suffix("").parts): ast.parse(path.read_text())
    for path in PACKAGE.rglob("*.py")
    if path.name != "__init__.py"
}
PROMISED = {"estimate", "simulate", "detect", "load", "Fit", "Prediction", "Validation", "Detection", "InputError"}
PROMISED |= {"LIF", "Vecchia", "Krylov", "Score", "SPS", "Kriging", "doctor", "map"}


def layers():
    """Return the packages from the top down, as the table of the docs has them."""
    return re.findall(r"^\| `(\w+)/` \|", (ROOT / "docs" / "contributing.md").read_text(), re.MULTILINE)


def imported_by(module):
    """Return every dotted name that a module imports, late imports included."""
    names = set()
    for node in ast.walk(TREES[module]):
        if isinstance(node, ast.Import):
            names |= {alias.name for alias in node.names}
        elif isinstance(node, ast.ImportFrom):
            names |= {node.module, *(f"{node.module}.{alias.name}" for alias in node.names)}
    return names


def part(module):
    return module.split(".")[1]


def test_the_top_level_is_the_table_of_the_docs():
    assert {part(module) for module in TREES} == {*layers(), "__main__", "fit"}


def test_imports_point_down_the_table():
    order = ["__main__", "fit", *layers()]
    pairs = {(part(module), part(other)) for module in TREES for other in imported_by(module) & TREES.keys()}
    assert len(pairs) > 50 and [pair for pair in pairs if order.index(pair[0]) > order.index(pair[1])] == []


def test_no_imports_form_a_circle():
    graphlib.TopologicalSorter({module: imported_by(module) & TREES.keys() for module in TREES}).prepare()


def test_only_the_parallel_package_knows_mpi():
    assert {part(module) for module in TREES if "mpi4py" in imported_by(module)} == {"parallel"}


def test_only_the_model_spells_families_and_parameters():
    words = {*FAMILIES, "variance", "range", "range_1", "range_2", "angle", "smoothness", "nugget"} - {"matern"}
    spelt = {
        (module, node.value)
        for module, tree in TREES.items()
        for node in ast.walk(tree)
        if isinstance(node, ast.Constant) and node.value in words
    }
    assert {part(module) for module, _ in spelt} == {"model"}, spelt
    assert {part(module) for module in TREES if "lifmpi.model.families" in imported_by(module)} == {"model"}


@pytest.mark.parametrize("family", FAMILIES)
def test_each_family_is_documented_and_has_a_dense_formula(family):
    texts = lifmpi.estimate.__doc__, (ROOT / "docs/model.md").read_text(), (PACKAGE / "cli/arguments.py").read_text()
    assert family in dense.FAMILIES and all(family in text for text in texts)


def test_every_package_says_what_it_is_for():
    assert [path for path in PACKAGE.rglob("__init__.py") if not ast.get_docstring(ast.parse(path.read_text()))] == []


def test_the_folders_of_tests_mirror_the_package():
    folders = {path.parent.name for path in (ROOT / "tests").glob("*/test_*.py")}
    assert folders == {*layers(), "formats", "scripts"}


def test_the_public_names():
    assert {name for name in dir(lifmpi) if name[0] != "_"} == PROMISED
    assert set(lifmpi.__all__) == PROMISED - {"Kriging", "map"}


@pytest.mark.parametrize("name", sorted(PROMISED))
def test_each_public_name_has_an_example_that_runs(name):
    runner = doctest.DocTestRunner()
    for examples in doctest.DocTestFinder().find(getattr(lifmpi, name), name, globs={}):
        runner.run(examples)
    assert runner.tries > 1 and runner.failures == 0
