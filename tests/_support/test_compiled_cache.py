"""Cached machine code follows its source."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import esmopt

pytestmark = pytest.mark.filterwarnings("ignore::esmopt.errors.DegenerateEllipsoidWarning")


@pytest.mark.slow
def test_compiled_code_follows_a_change_in_another_file(tmp_path):
    ignored = shutil.ignore_patterns("__pycache__")
    shutil.copytree(Path(esmopt.__file__).parent, tmp_path / "esmopt", ignore=ignored)
    code = (
        "import numpy as np; from esmopt.solvers.certified.rays import lowest_on_rays; "
        "print(lowest_on_rays(np.ones((1, 2)), np.zeros((1, 1, 1))).item())"
    )

    def run():
        environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path / "cache")}
        return float(
            subprocess.check_output([sys.executable, "-c", code], cwd=tmp_path, env=environment)
        )

    assert run() == 0.5
    source = tmp_path / "esmopt" / "geometry" / "pair_loop.py"
    source.write_bytes(source.read_bytes().replace(b"low - way * dip", b"way * dip / 2"))
    assert run() == 0.25
