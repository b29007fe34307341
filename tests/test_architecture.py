"""Imports point one way, and only the storage layer touches MPI and PETSc."""

import ast

import pytest
from support import ROOT

LAYERS = ["kernels", "storage", "operators", "methods", "", "cli"]
# Anything may import these; they import nothing of distnull's but each other.
LEAVES = {"errors", "options", "version"}
SOURCES = sorted((ROOT / "distnull").rglob("*.py"))


def layer(name):
    # Files are read and written for the public functions and the command line alone.
    name = {"io": "operators", "gallery": "operators", "__main__": "cli"}.get(name, name)
    return -1 if name in LEAVES else LAYERS.index(name if name in LAYERS else "")


def imports(path):
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import | ast.ImportFrom):
            prefix = [node.module] if isinstance(node, ast.ImportFrom) else []
            yield from (".".join([*prefix, alias.name]).split(".") for alias in node.names)


@pytest.mark.parametrize("package", sorted({path.relative_to(ROOT).parts[1] for path in SOURCES}))
def test_imports(package):
    own = package.removesuffix(".py")
    for path in (path for path in SOURCES if path.relative_to(ROOT).parts[1] == package):
        for top, *rest in imports(path):
            assert own == "storage" or top not in ("mpi4py", "petsc4py"), path
            if top == "distnull" and rest[0] != own:
                assert layer(rest[0]) <= layer(own), (path, rest)
                assert rest[0] != "io" or own not in ("methods", "operators"), path
