"""Imports run one way: a package may use only those that stand before it."""

import ast
from pathlib import Path

import networkx as nx

import wdn_rmpc

ROOT = Path(wdn_rmpc.__file__).parent
LAYERS = [
    "arrays",
    "errors",
    "text",
    "jit",
    "threads",
    "model",
    "signals",
    "network",
    "plants",
    "identification",
    "estimation",
    "control",
    "config",
    "setup",
    "triggers",
    "results",
    "simulation",
    "environment",
    "calibration",
    "verification",
    "assessment",
    "planning",
    "report",
    "service",
    "api",
    "__init__",
    "cli",
    "__main__",
]


def imports():
    """Pairs of a module and one of ours that it imports, each as the parts of its path."""
    for path in ROOT.rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            if isinstance(node, ast.ImportFrom) and node.module.startswith("wdn_rmpc"):
                package = tuple(node.module.split(".")[1:])
                for alias in node.names:
                    whole = ROOT.joinpath(*package, alias.name)
                    used = (*package, alias.name) if whole.is_dir() or whole.with_suffix(".py").exists() else package
                    yield path.relative_to(ROOT).with_suffix("").parts, used or ("__init__",)


def test_no_package_imports_a_later_one():
    assert [(user, used) for user, used in imports() if LAYERS.index(used[0]) > LAYERS.index(user[0])] == []


def test_no_modules_import_each_other():
    assert list(nx.simple_cycles(nx.DiGraph(imports()))) == []
