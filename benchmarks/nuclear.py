"""The nuclear norm's thin solver: against the Frobenius norm, on many rows, and on two threads."""

from functools import partial

import numpy as np
from midpoint import splits
from threadpoolctl import threadpool_limits
from timing import fastest, in_new_process, timed

from esmopt import MidpointFormulation, datasets
from esmopt.errors import held_warnings


def fit(X, y, norm="nuclear", kernel="rbf"):
    with held_warnings():
        return MidpointFormulation(kernel=kernel, norm=norm).solve("smooth", X, y)


def told(seconds, solution):
    return f"{seconds:.1f} s, {solution.stop}, gap {solution.gap:.1e}"


def two_thousand_rows(folder):
    fit(*datasets.make_toy("moons", 600))
    return next((X, y) for name, X, y, _, _ in splits(folder, 2000, 2000) if name == "credit")


@threadpool_limits.wrap(1)
def against_frobenius(folder):
    cases = {
        "2,000 rows of credit, RBF": (*two_thousand_rows(folder), "rbf"),
        "all of w1a, no kernel": (*datasets.load("w1a", folder), None),
    }
    for label, (X, y, kernel) in cases.items():
        thin, dense = (timed(partial(fit, X, y, norm, kernel)) for norm in ("nuclear", "frobenius"))
        times = f"nuclear {told(*thin)}; Frobenius {told(*dense)}"
        yield label, times, f"{dense[0] / thin[0]:.1f}× as fast"


def threads(folder):
    X, y = two_thousand_rows(folder)
    limited = (threadpool_limits.wrap(n)(partial(fit, X, y)) for n in (1, 2))
    one, two = fastest(*limited, repeats=3)
    yield "2,000 rows, two threads", f"{two:.1f} s against {one:.1f} s", f"{one / two:.2f}× as fast"


def growth(_):
    """Two overlapping normal clouds in 20 columns. Each fit has a process of its own."""
    fits = {
        "nuclear, RBF": "str(nuclear.fit(X, y).stop)",
        "`SVC()`": "str(SVC().fit(X, y))",
        "the SVC's search": "str(midpoint.search_svc(X, y))",
    }
    for label, call in fits.items():
        runs = []
        for n_rows in (1000, 10_000):
            code = (
                "import midpoint, nuclear, time, numpy\nfrom certified import clouds\n"
                "from sklearn.svm import SVC\nrng = numpy.random.default_rng(0)\n"
                f"nuclear.fit(*clouds(rng, 600, 20))\nX, y = clouds(rng, {n_rows}, 20)\n"
                f"began = time.time()\nresult = {call}, time.time() - began"
            )
            runs.append(in_new_process(code, OMP_NUM_THREADS="1"))
        ((_, few), _), ((outcome, many), peak) = runs
        yield (
            f"1,000 and 10,000 rows, {label}",
            f"{few:.2f} s and {many:.1f} s, {peak:.1f} GB, {outcome}",
            f"grows as the power {np.log10(many / few):.1f}",
        )
