"""Rules for the source, read from its syntax."""

import ast
from graphlib import TopologicalSorter

import pytest

from tests.paths import ROOT

TREES = {
    ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__"): ast.parse(
        path.read_text()
    )
    for path in (ROOT / "torchmoo").rglob("*.py")
}


def imported_by(tree):
    """Also inside functions, and for types alone."""
    for node in ast.walk(tree):
        if isinstance(node, ast.ImportFrom):
            names = (f"{node.module}.{alias.name}" for alias in node.names)
            yield from (name if name in TREES else node.module for name in names)
        elif isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)


IMPORTS = {module: set(imported_by(tree)) & TREES.keys() for module, tree in TREES.items()}


@pytest.mark.parametrize("depth", [2, 3], ids=["packages", "files"])
def test_imports_form_no_circle(depth):
    order = TopologicalSorter()
    for module, names in IMPORTS.items():
        for name in names:
            importer, imported = (tuple(each.split(".")[:depth]) for each in (module, name))
            order.add(importer, *{imported} - {importer})
    assert len(list(order.static_order())) > 8  # it raises on a circle


def test_the_optimizers_private_attributes_are_read_through_self_alone():
    attributes = (
        node
        for module, tree in TREES.items()
        for node in ast.walk(tree)
        if isinstance(node, ast.Attribute) and module.startswith("torchmoo._optim")
    )
    private = (n for n in attributes if n.attr.startswith("_") and not n.attr.endswith("__"))
    assert {ast.unparse(n.value) for n in private if n.attr != "_replace"} == {
        "self",
        "super()",
        "torch",
    }


def test_the_papers_optimizers_and_the_balancer_know_nothing_of_each_other():
    for package, other in (("_optim", "_balance"), ("_balance", "_optim")):
        reached = {module for module in TREES if module.startswith(f"torchmoo.{package}")}
        for _ in TREES:  # Also through other modules.
            reached |= {name for module in reached for name in IMPORTS[module]}
        assert "torchmoo._basics.losses" in reached
        assert [module for module in reached if other in module] == []


def test_nothing_searches_the_heap():
    assert [module for module, tree in TREES.items() if "gc" in imported_by(tree)] == []
