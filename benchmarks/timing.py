"""Clocks and child processes for the benchmarks."""

import json
import os
import subprocess
import sys
import time
from pathlib import Path


def timed(function):
    """Return the seconds that a call takes, and its result."""
    began = time.perf_counter()
    result = function()
    return time.perf_counter() - began, result


def fastest(*functions, repeats):
    """Return each function's least time. They take turns, so that noise hits them alike."""
    rounds = [[timed(function)[0] for function in functions] for _ in range(repeats)]
    return [min(times) for times in zip(*rounds, strict=True)]


def in_new_process(code, **environment):
    """Run code that sets `result`. Return that, and the process's peak memory in GB (Linux)."""
    peak = "int(open('/proc/self/status').read().split('VmHWM:')[1].split()[0]) * 1024 / 1e9"
    program = f"{code}\nimport json; print(json.dumps([result, {peak}]))"
    output = subprocess.check_output(
        [sys.executable, "-c", program], cwd=Path(__file__).parent, env=os.environ | environment
    )
    return json.loads(output.splitlines()[-1])
