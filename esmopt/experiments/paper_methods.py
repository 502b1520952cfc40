"""The four methods of the paper's results table, and the kernel ESM, each tuned for AR."""

import warnings
from collections.abc import Sequence
from itertools import product
from typing import Any, NamedTuple

import numpy as np
from sklearn.exceptions import ConvergenceWarning
from sklearn.model_selection import ParameterGrid
from sklearn.preprocessing import StandardScaler
from sklearn.svm import SVC

from esmopt._typing import Floats, Labels
from esmopt.experiments.entries import Plan, Setting
from esmopt.experiments.evaluation import Folds, Split, make_folds
from esmopt.experiments.grids import Grids, described, grids_for
from esmopt.experiments.judging import Judge
from esmopt.experiments.runner import Row
from esmopt.experiments.tuning import Search
from esmopt.formulations import Auto, CompactFormulation, MidpointFormulation
from esmopt.formulations.path import qualified
from esmopt.metrics import answer_by_margin
from esmopt.parts.kernels import RBFKernel
from esmopt.parts.norms import NuclearNorm
from esmopt.solvers import BundleSolver, SmoothSolver

COSTS = (0.1, 0.3, 0.49)
"""The paper's values of ξ."""

THRESHOLDS = (0.1, 0.01, 0.0)
"""The values of ε, for which the paper gives none. With 0, any r ≠ 0 is an answer."""

SVM_KERNELS = {"PSVM": "poly", "GSVM": "rbf", "SSVM": "sigmoid"}

_SVM_MAX_ITER = 100_000

_WEIGHTS = ("c1", "c2", "c3", "stiffness")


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


def paper_plan() -> Plan:
    """Return the paper's method: compact, −tr, its bundle algorithm as printed, and its r."""
    solver = BundleSolver(literal=True)
    return Plan(CompactFormulation(standardize=False), solver, "separation", THRESHOLDS[0])


def scheduled(schedule: tuple[int, int], rounds: int = 1) -> Setting:
    """Return the solver's settings for the paper's r and its number of bundle iterations."""
    r, inner = schedule
    fields = {"check_every": r, "max_bundle_iter": inner, "max_iter": 1 + r * rounds}
    return {f"solver__{name}": value for name, value in fields.items()}


def standardised(split: Split) -> Split:
    """Return a split in the columns that the training rows standardise."""
    scale = StandardScaler().fit(split.train.X).transform
    return Split._make(side._replace(X=scale(side.X)) for side in split)


class ForAR:
    """The paper's protocol for one method: choose by AR on the folds, with cold starts."""

    def __init__(self, entry: Any, split: Split, folds: Folds) -> None:
        self._search = Search(entry, folds, Judge(), "AR", "cold")
        self._test = Search(entry, Folds.of(split), Judge(), "AR", "cold")

    def best(self, grid: Any, xi: float, among: Sequence[Setting] = ({},)) -> Setting:
        """Return the best of some settings, each changed by each point of a grid."""
        points = ParameterGrid({qualified(k) if k in _WEIGHTS else k: v for k, v in grid.items()})
        settings = [own | point for own in among for point in points]
        return self._search.choose(Grids([], settings), Judge(xi)).chosen

    def prepare(self, settings: Sequence[Setting]) -> None:
        """Fit some settings on all training rows together, so that they share what they can."""
        self._test.trials(settings)

    def report(self, setting: Setting, xi: float) -> Row:
        """Fit a setting on all training rows, and return its scores on the test rows."""
        scores = Judge(xi, xi).scores(self._test.trial(setting).answers[0], self._test.held_out[0])
        chosen = described({key.rpartition("__")[2]: value for key, value in setting.items()})
        return {"xi": xi, **scores, "chosen": chosen}


class _MarginSVC(SVC):
    """An SVM that rejects inside its margin."""

    def fit(self, X: Floats, y: Labels) -> "_MarginSVC":
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", ConvergenceWarning)
            return super().fit(X, y)

    def predict_or_reject(self, X: Floats) -> np.ma.MaskedArray:
        return answer_by_margin(self.classes_, self.decision_function(X), 1.0)


def _protocol(entry: Any, split: Split, effort: Effort, standardize: bool = True) -> ForAR:
    split = standardised(split) if standardize else split
    return ForAR(entry, split, make_folds(split.train, effort.n_folds))


def paper_esm(split: Split, effort: Effort) -> list[Row]:
    """Run the paper's method with its two-stage search over the weights, and over ε."""
    search, rows = _protocol(paper_plan(), split, effort), []
    schedules = [scheduled(schedule, effort.rounds) for schedule in effort.schedules]
    thresholds = {"threshold": THRESHOLDS}
    for xi in COSTS:
        chosen = search.best(effort.weights | thresholds, xi, schedules[:1])
        near = {
            name: [_times(chosen[qualified(name)], k) for k in effort.refinements]
            for name in ("c1", "c3")
        }
        chosen = search.best(near | thresholds, xi, [chosen])
        chosen = search.best(thresholds, xi, [chosen | schedule for schedule in schedules])
        rows.append(search.report(chosen, xi))
    return rows


def paper_svm(split: Split, effort: Effort, kernel: str, standardize: bool = True) -> list[Row]:
    """Run an SVM that rejects inside its margin."""
    decades = np.logspace(-4, 4, 9)[:: effort.svm_stride]
    grids: dict[str, dict[str, Any]] = {
        "poly": {"degree": range(2, 9, effort.svm_stride // 4 + 1)},
        "rbf": {"gamma": decades},
        "sigmoid": {"gamma": decades, "coef0": np.logspace(-2, 1, 4)[:: effort.svm_stride]},
    }
    svm = _MarginSVC(kernel=kernel, max_iter=_SVM_MAX_ITER)
    search, grid = _protocol(svm, split, effort, standardize), {"C": decades} | grids[kernel]
    return [search.report(search.best(grid, xi), xi) for xi in COSTS]


def kernel_esm(split: Split, effort: Effort) -> list[Row]:
    """Run the proven kernel ESM: the midpoint formulation with an RBF kernel and the nuclear norm.

    The automatic search chooses its weights for the AURC, and the folds then choose ε for AR.
    """
    plan = Plan(
        MidpointFormulation(kernel=RBFKernel(), norm=NuclearNorm()), SmoothSolver(), "auto", "auto"
    )
    folds = make_folds(split.train, effort.n_folds)
    search, grids = (
        Search(plan, folds, Judge(), "aurc"),
        grids_for(plan, ["auto"], set(), split.train),
    )
    weights = search.choose(grids).chosen
    settings = [weights | {"threshold": threshold} for threshold in ("auto", 0.0)]
    for_ar, final, rows = Search(plan, folds, Judge(), "AR"), ForAR(plan, split, folds), []
    final.prepare(settings)
    for xi in COSTS:
        rows.append(final.report(for_ar.choose(Grids([], settings), Judge(xi)).chosen, xi))
    return rows


def _times(weight: float | Auto, factor: float) -> float | Auto:
    return Auto(weight.times * factor) if isinstance(weight, Auto) else weight * factor
