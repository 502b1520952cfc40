"""Record the solvers' iteration histories, to show that a restructuring leaves them unchanged.

Run it with a file name before the change, which writes the file, and again after it.
"""

import json
import sys
import warnings
from pathlib import Path

from sklearn.datasets import load_wine

from esmopt import Formulation, datasets
from esmopt.solvers import Solver

CASES = [
    *((name, {"size": size}, "smooth", {}) for size in ("trace", "logdet", "box")
      for name in ("compact", "centered", "midpoint", "convex")),
    *((name, fields, "smooth", {}) for name in ("compact", "midpoint")
      for fields in ({"shape": "diagonal"}, {"shape": "ball"}, {"shape": "bounded"},
                     {"kernel": "rbf"}, {"norm": "spectral"}, {"loss": "hinge"},
                     {"cohesion": 1.0, "c1": 1.0})),
    *((name, {}, "smooth", settings) for name in ("compact", "midpoint")
      for settings in ({"rank": 2}, {"max_pairs": 1024}, {"n_restarts": 1}, {"max_iter": 7})),
    *(("midpoint", {"norm": "nuclear", "kernel": k}, "smooth", {}) for k in (None, "rbf")),
    ("compact", {}, "bundle", {"max_iter": 3}),
    ("compact", {"size": "box"}, "global", {"max_iter": 200}),
]  # fmt: skip


def histories():
    X, kind = load_wine(return_X_y=True)
    tables = {"toy": datasets.make_toy("overlap", 40), "wine": (X[::2, :6], kind[::2] == 1)}
    for table, (X, y) in tables.items():
        for name, fields, solver, settings in CASES:
            formulation = Formulation.resolve(name).replace(**fields)
            solution = formulation.solve(Solver.resolve(solver).replace(**settings), X, y)
            steps = [[entry.objective, entry.lower_bound] for entry in solution.history]
            yield f"{table} {name} {fields} {solver} {settings}", [solution.stop, steps]


def main(path):
    warnings.simplefilter("ignore")
    now = dict(histories())
    if not path.exists():
        path.write_text(json.dumps(now))
    before = json.loads(path.read_text())
    changed = [case for case in now if now[case] != before[case]]
    for case in changed:
        ends = (
            f"{stop} at {steps[-1]} in {len(steps)}" for stop, steps in (before[case], now[case])
        )
        print(f"{case}: {' → '.join(ends)}")
    print(f"{len(changed)} of {len(now)} histories differ from {path}.")


if __name__ == "__main__":
    main(Path(sys.argv[1]))
