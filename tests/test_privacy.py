"""No module of hbopt uses the private members of another."""

import ast
from pathlib import Path

import pytest

import hbopt

PACKAGE = Path(hbopt.__file__).parent
# Public despite their underscore: the methods of a named tuple, and the package of compiled kernels.
PUBLIC = {"_replace", "_asdict", "_fields", "_field_defaults", "_make", "_kernels"}


def private(name):
    return name.startswith("_") and not name.endswith("__") and name not in PUBLIC


def members(tree):
    """The names that a module gives to its classes' methods and attributes."""
    for node in ast.walk(tree):
        if isinstance(node, ast.ClassDef):
            for item in node.body:
                if isinstance(item, ast.FunctionDef | ast.AsyncFunctionDef | ast.ClassDef):
                    yield item.name
                for target in [getattr(item, "target", None), *getattr(item, "targets", [])]:
                    if isinstance(target, ast.Name):
                        yield target.id
        elif isinstance(getattr(node, "ctx", None), ast.Store) and ast.unparse(node).startswith("self."):
            yield getattr(node, "attr", "")


def trespasses(text):
    """The private names in a module's text that belong to another module."""
    tree = ast.parse(text)
    own = set(members(tree))
    for node in ast.walk(tree):
        names = []
        if isinstance(node, ast.Import | ast.ImportFrom):
            dotted = [getattr(node, "module", None) or "", *(alias.name for alias in node.names)]
            names = ".".join(dotted).split(".")
        elif isinstance(node, ast.Attribute) and node.attr not in own:
            names = [node.attr]
        yield from ((node.lineno, name) for name in names if private(name))


@pytest.mark.parametrize(
    ("text", "found"),
    [
        ("from hbopt.units import _PREFIXES", ["_PREFIXES"]),
        ("import scipy.optimize._lsq", ["_lsq"]),
        ("def f(study): return study._model", ["_model"]),
        ("def f(study): study._model = 1", ["_model"]),
        ("class B(A):\n def f(self): return self._inherited", ["_inherited"]),
        ("class A:\n def f(self, other): self._x = other._x", []),
        ("class A:\n _x: int\n def _f(self): return A()._f, A._x", []),
        ("from hbopt._kernels import layout\nrow._replace(a=1).__class__", []),
    ],
)
def test_the_check_tells_a_module_s_own_members_from_others(text, found):
    assert [name for _, name in trespasses(text)] == found


def test_no_module_uses_the_private_members_of_another():
    found = [
        f"{path.relative_to(PACKAGE)}:{line}: {name}"
        for path in sorted(PACKAGE.rglob("*.py"))
        for line, name in trespasses(path.read_text())
    ]
    assert not found, "\n".join(found)
