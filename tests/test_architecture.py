"""Imports point one way, and only the lowest layers touch MPI and PETSc."""

import ast
import re

import pytest
from support import ROOT

LAYERS = [
    "kernels", "parallel", "linalg", "operators", "problem", "certify", "estimates", "methods", "planning",
    "io", "gallery", "result", "api", "__init__", "cli", "__main__",
]  # fmt: skip
# Anything may import these; they import nothing of distnull's but each other.
LEAVES = {"errors", "options", "overview", "progress", "version"}
PACKAGE = ROOT / "distnull"
SOURCES = sorted(PACKAGE.rglob("*.py"))


def test_only_the_certificate_can_say_certified():
    """Elsewhere the word may be compared with, or be a key, but it is never a value."""
    for path in (path for path in SOURCES if package_of(path) != "certify"):
        tests = [node for node in nodes(path) if isinstance(node, ast.Compare)]
        keys = [key for node in nodes(path) if isinstance(node, ast.Dict) for key in node.keys if key]
        allowed = {(part.lineno, part.col_offset) for node in tests + keys for part in words(ast.walk(node))}
        assert {(node.lineno, node.col_offset) for node in words(nodes(path))} <= allowed, path
        assert not any(name[-1] == "certified" for name in imports(path)), path
        assert not any(getattr(node, "attr", "") == "certified" for node in nodes(path)), path


def words(candidates):
    return [node for node in candidates if isinstance(node, ast.Constant) and node.value == "certified"]


def package_of(path):
    return path.relative_to(PACKAGE).parts[0].removesuffix(".py")


def layer(name):
    return -1 if name in LEAVES else LAYERS.index(name)


def nodes(path):
    return ast.walk(ast.parse(path.read_text(encoding="utf-8")))


def imports(path):
    for node in nodes(path):
        if isinstance(node, ast.Import | ast.ImportFrom):
            prefix = [node.module] if isinstance(node, ast.ImportFrom) else []
            yield from (".".join([*prefix, alias.name]).split(".") for alias in node.names)


@pytest.mark.parametrize("package", sorted({package_of(path) for path in SOURCES}))
def test_imports_point_down(package):
    for path in (path for path in SOURCES if package_of(path) == package):
        for top, *rest in imports(path):
            assert package in ("parallel", "linalg") or top not in ("mpi4py", "petsc4py"), path
            if top == "distnull":
                assert layer(rest[0]) <= layer(package), (path, rest)


def test_few_files_name_the_sparse_classes_that_scipy_is_retiring():
    old = re.compile(r"\b((csr|csc|coo|bsr|dia|dok|lil)_matrix|spmatrix)\b")
    naming = {path.name for path in SOURCES if old.search(path.read_text(encoding="utf-8"))}
    assert naming <= {"released.py", "result.py", "names.py", "matlab.py"}
