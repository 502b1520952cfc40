"""The time to write a certificate and to check it, beside that of the solve."""

import json
import tempfile
from functools import partial
from pathlib import Path

import numpy as np
from certified import clouds
from timing import timed

from esmopt import (
    ConvexFormulation,
    Formulation,
    MidpointFormulation,
    checker,
    datasets,
    write_certificate,
)


def measure(folder):
    (X, y), plane = datasets.load("heart", folder), clouds(np.random.default_rng(0), 20, 2)
    australian = datasets.load("australian", folder)
    cases = {
        "midpoint, heart": (MidpointFormulation(), "smooth", X, y),
        "midpoint, australian": (MidpointFormulation(), "smooth", *australian),
        "convex SDP, heart": (ConvexFormulation("box"), "smooth", X, y),
        "cones, 20 points in the plane": (Formulation(c1=1, c2=1, c3=0.1), "global", *plane),
        "shared curvature, half of heart": (Formulation("logdet"), "global", X[::2], y[::2]),
    }
    for label, case in cases.items():
        with tempfile.TemporaryDirectory() as scratch:
            path = Path(scratch, "proof.json")
            case[0].solve(*case[1:])  # compiles
            writing, solution = timed(partial(write_certificate, path, *case))
            checking, _ = timed(partial(checker.check_file, path))
            found = json.loads(text := path.read_text())
        gap = (found["objective"] - found["lower_bound"]) / abs(found["objective"])
        yield (
            f"a certificate: {label}",
            f"solve {solution.seconds:.2f} s, write {writing:.1f} s, {len(text) / 1e6:.1f} MB",
            f"checked in {checking:.1f} s; {gap / solution.gap:.2f}× the solver's gap",
        )
