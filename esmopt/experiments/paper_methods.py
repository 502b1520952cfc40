"""The four methods of the paper's results table, and the kernel ESM, each tuned for AR."""

import warnings
from functools import partial
from itertools import product
from typing import Any, NamedTuple

import numpy as np
from sklearn.exceptions import ConvergenceWarning
from sklearn.svm import SVC

from esmopt._typing import Floats, Labels
from esmopt.experiments.evaluation import Split
from esmopt.experiments.runner import Row
from esmopt.experiments.tuning import Search
from esmopt.formulations import Auto, CompactFormulation, MidpointFormulation
from esmopt.parts.kernels import RBFKernel
from esmopt.solvers import BundleSolver, SmoothSolver

COSTS = (0.1, 0.3, 0.49)
"""The paper's values of ξ."""

THRESHOLDS = (0.1, 0.01, 0.0)
"""The values of ε, for which the paper gives none. With 0, any r ≠ 0 is an answer."""

SVM_KERNELS = {"PSVM": "poly", "GSVM": "rbf", "SSVM": "sigmoid"}

QUICK_LANDMARKS = 100
"""The landmarks of a kernel in an experiment that makes thousands of fits."""

_SVM_MAX_ITER = 100_000


class Effort(NamedTuple):
    """The size of the search. A schedule is a pair: the paper's r, and its bundle iterations."""

    n_splits: int
    n_folds: int
    weights: dict[str, list[Any]]
    refinements: tuple[float, ...]
    schedules: tuple[tuple[int, int], ...]
    rounds: int
    svm_stride: int


# Multiples of the defaults put the whole grid where ellipsoids are usable. The paper's own search
# chose c2 = 1e-12 on every set.
_USABLE: dict[str, list[Any]] = {
    "c1": [Auto(0.3), Auto(3), Auto(100)],
    "c2": [1e-12],
    "c3": [Auto(1), Auto(0.3), Auto(0.03), Auto(0.003)],
}
_POWERS = dict.fromkeys(("c1", "c2", "c3"), np.logspace(-12, 4, 17).tolist())

EFFORTS = {
    "quick": Effort(1, 2, _USABLE, (1,), ((5, 20),), 1, 4),
    "hour": Effort(3, 3, _USABLE, (1, 0.5), ((5, 20), (8, 40)), 1, 2),
    "full": Effort(
        10, 10, _POWERS, (0.3, 0.5, 0.8, 1, 3, 5, 8), tuple(product((5, 8), (20, 40))), 20, 1
    ),
}


def separation(
    X: Floats, y: Labels, Z: Floats, schedule: tuple[int, int], rounds: int = 1, **weights: Any
) -> Floats:
    """Return r on `Z` from the paper's method: compact, −tr, and its bundle algorithm."""
    r, inner = schedule
    n_steps = 1 + r * rounds
    solver = BundleSolver(max_iter=n_steps, check_every=r, max_bundle_iter=inner, literal=True)
    return CompactFormulation(standardize=False, **weights).solve(solver, X, y).separation(Z)


def paper_esm(split: Split, effort: Effort) -> list[Row]:
    """Run the paper's method with its two-stage search over the weights, and over ε."""
    search, rows = Search(partial(separation, rounds=effort.rounds), split, effort.n_folds), []

    def best(start: Row, xi: float, **free: Any) -> Row:
        fixed = {name: [value] for name, value in start.items()}
        return search.best(fixed | free | {"threshold": THRESHOLDS}, xi)

    for xi in COSTS:
        chosen = best({}, xi, **effort.weights, schedule=effort.schedules[:1])
        near = {
            name: [_times(chosen[name], k) for k in effort.refinements] for name in ("c1", "c3")
        }
        chosen = best(best(chosen, xi, **near), xi, schedule=effort.schedules)
        rows.append(search.report(chosen, xi))
    return rows


def paper_svm(split: Split, effort: Effort, kernel: str, standardize: bool = True) -> list[Row]:
    """Run an SVM that rejects inside its margin."""

    def margin(X: Floats, y: Labels, Z: Floats, **params: Any) -> Floats:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", ConvergenceWarning)
            model = SVC(kernel=kernel, max_iter=_SVM_MAX_ITER, **params)
            return model.fit(X, y).decision_function(Z)

    decades = np.logspace(-4, 4, 9)[:: effort.svm_stride]
    grids: dict[str, dict[str, Any]] = {
        "poly": {"degree": range(2, 9, effort.svm_stride // 4 + 1)},
        "rbf": {"gamma": decades},
        "sigmoid": {"gamma": decades, "coef0": np.logspace(-2, 1, 4)[:: effort.svm_stride]},
    }
    search = Search(margin, split, effort.n_folds, standardize)
    grid = {"C": decades, "threshold": [1.0]} | grids[kernel]
    return [search.report(search.best(grid, xi), xi) for xi in COSTS]


def kernel_esm(split: Split, effort: Effort) -> list[Row]:
    """Run the midpoint formulation with an RBF kernel, which answers by the paper's r."""

    def kernel_separation(
        X: Floats, y: Labels, Z: Floats, width: float, stiffness: float
    ) -> Floats:
        kernel = RBFKernel(width / X.shape[1])
        formulation = MidpointFormulation(
            kernel=kernel, landmarks=QUICK_LANDMARKS, stiffness=stiffness
        )
        return formulation.solve(SmoothSolver(max_iter=60), X, y).separation(Z)

    search = Search(kernel_separation, split, effort.n_folds)
    grid = {"width": [0.1, 0.4, 1.6], "stiffness": [1, 10], "threshold": THRESHOLDS}
    return [search.report(search.best(grid, xi), xi) for xi in COSTS]


def _times(weight: float | Auto, factor: float) -> float | Auto:
    return Auto(weight.times * factor) if isinstance(weight, Auto) else weight * factor
