"""A cached result is used only for the same code."""

import subprocess
import sys

import pytest

from esmopt import (
    Formulation,
)
from esmopt.experiments.fingerprint import fingerprint

pytestmark = pytest.mark.filterwarnings("ignore::esmopt.errors.DegenerateEllipsoidWarning")


HELPERS = """
import functools, numba
from dataclasses import dataclass
from esmopt import LogDet

@dataclass
class Base:
    def __getitem__(self, _): return {0}

class Helper(Base):
    KINDS = frozenset({{"a", "b", "c"}})
    def __init__(self): self.k = {1}
    @property
    def p(self): return {2}
    @staticmethod
    def s(): return {3}

@functools.lru_cache
def cached(): return {4}

@numba.njit
def fast(): return {5}

def recursive(n, k={6}): return recursive(n - 1) if n else k

class Mine(LogDet):
    def expression(self, matrix):
        import later
        return Helper(), cached(), fast(), recursive(2), later.K
"""


@pytest.mark.slow
def test_a_fingerprint_changes_with_any_code_and_with_nothing_else(tmp_path, monkeypatch):
    def named(changed=None):
        (tmp_path / "later.py").write_text(f"K = {10 if changed == 7 else 1}")
        (tmp_path / "helpers.py").write_text(HELPERS.format(*(int(i == changed) for i in range(7))))
        for name in ("later", "helpers"):
            sys.modules.pop(name, None)
        return fingerprint(Formulation(__import__("helpers").Mine()))

    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    assert len({named(changed) for changed in (*range(8), None)} - {None}) == 9
    assert named() == named()
    code = (
        "import esmopt, helpers; from esmopt.experiments.fingerprint import fingerprint; "
        "print(fingerprint(esmopt.Formulation(helpers.Mine())))"
    )
    runs = {subprocess.check_output([sys.executable, "-c", code], cwd=tmp_path) for _ in range(2)}
    assert len(runs - {b"None\n"}) == 1
