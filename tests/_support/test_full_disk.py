"""A cache is a convenience, so a full disk costs time and no result."""

import errno

import pytest
from numba.core import caching
from reference import clouds

from esmopt import compare
from esmopt._support.compiling import compiled
from esmopt.experiments import runner


def full(*_, **__):
    raise OSError(errno.ENOSPC, "No space left on device")


def test_code_is_compiled_although_it_cannot_be_cached(monkeypatch, caplog):
    monkeypatch.setattr(caching.IndexDataCacheFile, "save", full)
    assert compiled(lambda x: 2 * x)(2.0) == 4
    assert "No space left" in caplog.text


def test_a_comparison_goes_on_although_it_cannot_be_cached(monkeypatch, tmp_path):
    monkeypatch.setattr(runner, "atomic_write", full)
    with pytest.warns(UserWarning, match="cannot be written .No space left"):
        table = compare(*clouds(), ["compact/box/smooth"], splits=2, cache=tmp_path)
    assert table["objective"].notna().tolist() == [True, True]
