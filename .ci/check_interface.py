"""Outside lmx/models, no code may test a fit's class or read a fit's private members.

The classes and their members are read from the source, so a new kind of model is covered at once.
"""

import ast
import sys
from collections.abc import Iterator
from pathlib import Path

ROOTS = {"Fit", "Path", "PathPoint"}
CLASS_TESTS = {"isinstance", "issubclass"}
SHARED = {"_parts"}  # of everything printable


def classes_in(paths: list[Path]) -> list[ast.ClassDef]:
    """All classes in the files."""
    trees = [ast.parse(path.read_text(encoding="utf-8")) for path in paths]
    return [node for tree in trees for node in ast.walk(tree) if isinstance(node, ast.ClassDef)]


def fit_classes(models: Path) -> list[ast.ClassDef]:
    """The roots, and all that derive from them."""
    classes, names = classes_in(list(models.rglob("*.py"))), set(ROOTS)
    while derived := {c.name for c in classes if names & {ast.unparse(base) for base in c.bases}} - names:
        names |= derived
    return [node for node in classes if node.name in names]


def private_members(classes: list[ast.ClassDef]) -> set[str]:
    """Fields and methods whose names begin with one underscore."""
    members = [member for node in classes for member in node.body]
    names = {member.name for member in members if isinstance(member, ast.FunctionDef)}
    names |= {ast.unparse(member.target) for member in members if isinstance(member, ast.AnnAssign)}
    return {name for name in names if name.startswith("_") and not name.startswith("__")} - SHARED


def breaches(tree: ast.Module, kinds: set[str], private: set[str]) -> Iterator[ast.expr | ast.pattern]:
    """The places that go round the interface."""
    imports = [node for node in ast.walk(tree) if isinstance(node, ast.ImportFrom) and node.module == "pathlib"]
    other_paths = {alias.name for node in imports for alias in node.names}

    def names_a_kind(node: ast.AST) -> bool:
        names = {getattr(each, "id", None) or getattr(each, "attr", None) for each in ast.walk(node)}
        return bool(names & (kinds - other_paths))

    for node in ast.walk(tree):
        match node:
            case ast.Attribute(value, name) if name in private and ast.unparse(value) != "self":
                yield node
            case ast.Call(ast.Name(function), [_, kind]) if function in CLASS_TESTS and names_a_kind(kind):
                yield node
            case ast.Call(ast.Name("getattr" | "hasattr"), [_, ast.Constant(name), *_]) if name in private:
                yield node
            case ast.Compare() | ast.MatchClass() if names_a_kind(node):
                yield node


def check(package: Path) -> list[str]:
    """A line for each breach."""
    classes = fit_classes(package / "models")
    kinds, private = {node.name for node in classes}, private_members(classes)
    return [
        f"{path}:{node.lineno}: {ast.unparse(node)} goes round the model interface; see docs/new-models.md"
        for path in sorted(package.rglob("*.py"))
        if not path.is_relative_to(package / "models")
        for node in breaches(ast.parse(path.read_text(encoding="utf-8")), kinds, private)
    ]


if __name__ == "__main__":
    sys.exit("\n".join(check(Path(__file__).parent.parent / "lmx")) or 0)
