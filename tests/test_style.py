"""The source keeps to the parts of CONTRIBUTING.md's plain code that ruff has no rule for."""

import ast
import re
from collections import Counter
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
PACKAGES = ("fedkr", "strategies", "clients", "simulations")


@pytest.fixture(scope="module")
def trees():
    paths = [path for package in PACKAGES for path in (ROOT / package).rglob("*.py")]
    return {path.relative_to(ROOT): ast.parse(path.read_bytes()) for path in paths}


def is_vague_name(node):
    if isinstance(node, ast.arg):
        return node.arg in ("own", "at")
    return isinstance(node, ast.Name) and node.id in ("own", "at")


def is_parallel_assignment(node):
    """A swap is one step."""
    if not isinstance(node, ast.Assign):
        return False
    sides = node.targets[0], node.value
    if not all(isinstance(side, ast.Tuple) for side in sides):
        return False
    targets, values = ({ast.unparse(part) for part in side.elts} for side in sides)
    return targets != values


def is_nested_conditional(node):
    if not isinstance(node, ast.IfExp):
        return False
    return sum(isinstance(inner, ast.IfExp) for inner in ast.walk(node)) > 1


def is_call_that_assigns(node):
    if not isinstance(node, ast.Call):
        return False
    return any(isinstance(inner, ast.NamedExpr) for inner in ast.walk(node))


EXAMPLES = {
    is_vague_name: "sizes = [len(own) for own in sites]",
    is_parallel_assignment: "rows, names = read(), []",
    is_nested_conditional: "step = 5 if large else 2 if middling else 1",
    is_call_that_assigns: "show(total := add())",
}


@pytest.mark.parametrize("is_fault", EXAMPLES, ids=lambda check: check.__name__)
def test_no_line_is_packed_or_vague(trees, is_fault):
    assert any(map(is_fault, ast.walk(ast.parse(EXAMPLES[is_fault]))))
    faults = [
        f"{path}:{node.lineno}"
        for path, tree in trees.items()
        for node in ast.walk(tree)
        if is_fault(node)
    ]
    assert not faults


def test_no_two_classes_share_a_name(trees):
    nodes = (node for tree in trees.values() for node in ast.walk(tree))
    names = Counter(node.name.lstrip("_") for node in nodes if isinstance(node, ast.ClassDef))
    assert [name for name, count in names.items() if count > 1] == []


def test_the_architecture_names_only_files_that_exist():
    page = (ROOT / "docs/architecture.md").read_text("utf-8")
    paths = [
        path.as_posix()
        for top in (*PACKAGES, "docs", "tests")
        for path in (ROOT / top).rglob("*.py")
    ]
    named = set(re.findall(r"`([\w/]+\.py)`", page))
    assert len(named) > 50
    assert {name for name in named if not any(path.endswith(f"/{name}") for path in paths)} == set()
