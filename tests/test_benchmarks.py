"""The benchmarks are too slow to run here, but what they use of esmopt must exist."""

import ast
import importlib
from pathlib import Path

import pytest

FOLDER = Path(__file__).parents[1] / "benchmarks"


@pytest.mark.parametrize("path", sorted(FOLDER.glob("*.py")), ids=lambda path: path.name)
def test_what_a_benchmark_imports_exists(path):
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.ImportFrom) and node.module.startswith("esmopt"):
            module = __import__(node.module, fromlist=[alias.name for alias in node.names])
            assert [alias.name for alias in node.names if not hasattr(module, alias.name)] == []


def test_every_heuristic_has_something_to_switch_off(monkeypatch):
    monkeypatch.syspath_prepend(FOLDER)
    for _, switch in importlib.import_module("heuristics").SWITCHES.values():
        assert switch is None or hasattr(*switch[:2])
