"""The four methods of the paper's results table, tuned for AR as the paper describes."""

import warnings
from collections.abc import Callable
from functools import cache
from itertools import product
from typing import Any, NamedTuple

import numpy as np
from sklearn.exceptions import ConvergenceWarning
from sklearn.model_selection import ParameterGrid
from sklearn.preprocessing import StandardScaler
from sklearn.svm import SVC

from esmopt import metrics
from esmopt._typing import Floats, Labels
from esmopt.errors import SolverError
from esmopt.experiments.baselines import folds_for
from esmopt.experiments.evaluation import Split, score_answers
from esmopt.experiments.runner import Row
from esmopt.formulations import CompactFormulation
from esmopt.geometry.separation import DEFAULT_THRESHOLD
from esmopt.solvers import BundleSolver

COSTS = (0.1, 0.3, 0.49)
"""The paper's values of ξ."""

SVM_KERNELS = {"PSVM": "poly", "GSVM": "rbf", "SSVM": "sigmoid"}

_SVM_MAX_ITER = 100_000

Setting = tuple[tuple[str, Any], ...]


class Effort(NamedTuple):
    """How much of the paper's search is run. Grids are given as powers of ten."""

    n_splits: int
    n_folds: int
    weights: tuple[int, ...]
    c2: tuple[int, ...]
    refinements: tuple[float, ...]
    schedules: tuple[tuple[int, int], ...]
    rounds: int
    svm_stride: int


EFFORTS = {
    "quick": Effort(1, 2, (-12, -4, 0), (-12,), (1, 10), ((5, 20),), 1, 4),
    "hour": Effort(3, 3, (-12, -8, -4, 0, 4), (-12, 0), (0.03, 1, 30), ((5, 20), (8, 40)), 1, 2),
    "full": Effort(
        10, 10, tuple(range(-12, 5)), tuple(range(-12, 5)), (0.3, 0.5, 0.8, 1, 3, 5, 8),
        tuple(product((5, 8), (20, 40))), 20, 1,
    ),
}  # fmt: skip


def paper_esm(split: Split, effort: Effort) -> list[Row]:
    """Run the compact, −tr, bundle method with the two-stage search over c1, c2 and c3."""

    def separation(
        X: Floats, y: Labels, Z: Floats, schedule: tuple[int, int], **weights: Any
    ) -> Floats:
        r, inner = schedule
        solver = BundleSolver(max_iter=1 + r * effort.rounds, check_every=r, max_bundle_iter=inner)
        return CompactFormulation(standardize=False, **weights).solve(solver, X, y).separation(Z)

    search, powers = (
        _Search(separation, DEFAULT_THRESHOLD, split, effort),
        10.0 ** np.array(effort.weights),
    )
    coarse = {
        "c1": powers,
        "c2": 10.0 ** np.array(effort.c2),
        "c3": powers,
        "schedule": effort.schedules[:1],
    }
    rows = []
    for xi in COSTS:
        best = search.best(coarse, xi)
        near = {name: np.multiply(best[name], effort.refinements) for name in ("c1", "c3")}
        fixed = {name: [value] for name, value in best.items()}
        best = search.best(fixed | near, xi)
        fixed = {name: [value] for name, value in best.items()}
        rows.append(search.report(search.best(fixed | {"schedule": effort.schedules}, xi), xi))
    return rows


def paper_svm(split: Split, effort: Effort, kernel: str) -> list[Row]:
    """Run an SVM that rejects inside its margin."""

    def margin(X: Floats, y: Labels, Z: Floats, **params: Any) -> Floats:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", ConvergenceWarning)
            return (
                SVC(kernel=kernel, max_iter=_SVM_MAX_ITER, **params).fit(X, y).decision_function(Z)
            )

    decades = np.logspace(-4, 4, 9)[:: effort.svm_stride]
    grids: dict[str, dict[str, Any]] = {
        "poly": {"degree": range(2, 9, effort.svm_stride // 4 + 1)},
        "rbf": {"gamma": decades},
        "sigmoid": {"gamma": decades, "coef0": np.logspace(-2, 1, 4)[:: effort.svm_stride]},
    }
    search = _Search(margin, 1.0, split, effort)
    return [search.report(search.best({"C": decades} | grids[kernel], xi), xi) for xi in COSTS]


class _Search:
    """Cross-validation on standardised training rows. All values of ξ share the fits."""

    def __init__(
        self, score: Callable[..., Floats], threshold: float, split: Split, effort: Effort
    ) -> None:
        scaler = StandardScaler().fit(split.X_train)
        self.X, self.y, self.y_test = scaler.transform(split.X_train), split.y_train, split.y_test
        self.score, self.threshold, self.classes = score, threshold, np.unique(self.y)
        self.folds = list(folds_for(self.y, effort.n_folds).split(self.X, self.y))
        self.held_out = cache(self._held_out)
        Z = scaler.transform(split.X_test)
        self.on_test = cache(lambda setting: score(self.X, self.y, Z, **dict(setting)))

    def best(self, grid: dict[str, Any], xi: float) -> dict[str, Any]:
        def merit(params: dict[str, Any]) -> float:
            answers = self.held_out(tuple(sorted(params.items())))
            return -np.inf if answers is None else metrics.rejection_scores(self.y, answers, xi).AR

        return max(ParameterGrid(grid), key=merit)

    def report(self, params: dict[str, Any], xi: float) -> Row:
        scores = self.on_test(tuple(sorted(params.items())))
        answers = metrics.answer_by_margin(self.classes, scores, self.threshold)
        chosen = ", ".join(f"{k}={np.asarray(v).tolist()}" for k, v in sorted(params.items()))
        results = score_answers(self.y_test, answers, np.abs(scores), xi, xi)
        return {"xi": xi, **results, "chosen": chosen}

    def _held_out(self, setting: Setting) -> np.ma.MaskedArray | None:
        scores = np.empty(len(self.y))
        try:
            for a, b in self.folds:
                scores[b] = self.score(self.X[a], self.y[a], self.X[b], **dict(setting))
        except (SolverError, ValueError):
            # The grid spans 16 orders of magnitude, and its corners can overflow.
            return None
        return metrics.answer_by_margin(self.classes, scores, self.threshold)
