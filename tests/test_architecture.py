"""The direction of imports, and the size of the public surface."""

import ast
from pathlib import Path

import lifmpi

PACKAGE = Path(lifmpi.__file__).parent
# A part may import its own layer's parts and those before it.
LAYERS = [
    {"errors", "extras", "memory", "progress", "settings", "observations", "arrays", "column_names", "checks"},
    {"compiled", "parallel"},
    {"covariance"},
    {"geometry", "trend"},
    {"filters"},
    {"simulation"},
    {"methods"},
    {"uncertainty", "result", "summary", "estimation", "prediction", "changepoints", "io"},
    {"reporting"},
    {"cli", "fit", "__main__", "__init__"},
]
LEVELS = {part: level for level, layer in enumerate(LAYERS) for part in layer}


def imports():
    """Yield the importing part of the package, and each dotted name that it imports."""
    for path in PACKAGE.rglob("*.py"):
        part = path.relative_to(PACKAGE).parts[0].removesuffix(".py")
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.Import):
                yield from ((part, alias.name) for alias in node.names)
            elif isinstance(node, ast.ImportFrom):
                yield from ((part, f"{node.module}.{alias.name}") for alias in node.names)


def test_imports_point_one_way():
    inner = {(part, name.split(".")[1]) for part, name in imports() if name.startswith("lifmpi.")}
    assert len(inner) > 50
    assert [(part, other) for part, other in inner if other != "__version__" and LEVELS[other] > LEVELS[part]] == []


def test_only_the_parallel_layer_knows_mpi():
    assert {part for part, name in imports() if name.startswith("mpi4py")} == {"parallel"}


def test_the_public_names():
    promised = {
        "estimate",
        "simulate",
        "detect",
        "load",
        "Fit",
        "InputError",
        "LIF",
        "Vecchia",
        "Krylov",
        "Score",
        "SPS",
    }
    assert set(lifmpi.__all__) == promised and all(callable(getattr(lifmpi, name)) for name in promised)
