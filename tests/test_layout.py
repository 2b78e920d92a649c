"""Imports point down the list of packages, never up."""

import ast

from tests.support import ROOT

LAYERS = [
    "cli",
    "saving",
    "report",
    "planning",
    "diagnostics",
    "inference",
    "files",
    "model",
    "fields",
    "chain",
]


def test_imports_point_one_way():
    def depth(name):
        return LAYERS.index(name) if name in LAYERS else len(LAYERS)

    upward = []
    for path in (ROOT / "pfield").rglob("*.py"):
        own = path.relative_to(ROOT / "pfield").with_suffix("").parts[0]
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            is_ours = isinstance(node, ast.ImportFrom) and node.module.startswith("pfield.")
            if is_ours and own != "__main__" and depth(node.module.split(".")[1]) < depth(own):
                upward.append((path.name, node.module))
    assert upward == []
