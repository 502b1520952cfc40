"""The classifier that tunes its own weights and kernel."""

from collections import defaultdict
from itertools import product
from typing import Any

import numpy as np
from joblib import Parallel, delayed
from sklearn.metrics import get_scorer
from sklearn.model_selection import ParameterGrid
from tqdm import tqdm

from esmopt.errors import InputError
from esmopt.estimators.base import RejectingClassifier
from esmopt.estimators.classifier import RULES, ESMClassifier
from esmopt.estimators.crossfit import Fold, HeldOut, score_fold, unscored_rows
from esmopt.estimators.machine import Rows
from esmopt.estimators.model import Model, Verdict
from esmopt.formulations import Auto, Formulation
from esmopt.metrics import DEFAULT_COST, SCORERS, make_scorer
from esmopt.solvers import Solver

_GAMMAS = (0.5, 0.15, 0.03)
_C3_MULTIPLES = (10.0, 1.0, 0.1)
_COSTS = (DEFAULT_COST, 0.5, 0.4, 0.3, 0.2, 0.15, 0.1, 0.05)
_TUNABLE = ("formulation", "solver", "kernel", "gamma", "degree", "n_components")


class ESMClassifierCV(ESMClassifier):
    """An :class:`ESMClassifier` that chooses its weights and kernel by cross-validation.

    Candidates that share a kernel are fitted in turn, each warm-started from the last. Each is
    scored once on its pooled held-out predictions, so a fold with one class does no harm. The
    winner's held-out scores also calibrate it. Other parameters are those of the base class.

    Parameters
    ----------
    param_grid : dict, list of dict or None
        Values of `kernel`, `gamma`, `degree`, `n_components`, `formulation`, `solver` and the
        parts' fields. None tries three values of c3 with three RBF widths and the linear kernel;
        if `kernel` is given, with that kernel alone.
    scoring : str, callable or None
        A name or scorer of :mod:`esmopt.metrics` or scikit-learn; None is the log loss, or the
        accuracy without calibration. If it is given and no way to reject is, `reject_cost` is
        tuned by it too.
    n_jobs : int or None
        Processes for the fits, as in joblib.
    progress : bool
        Show a progress bar on standard error.

    Attributes
    ----------
    best_params_ : dict
    best_score_ : float
    cv_results_ : dict
        The lists "params" and "mean_test_score".
    """

    def __init__(
        self,
        formulation: Formulation | str | None = None,
        solver: Solver | str | None = None,
        *,
        param_grid: Any = None,
        scoring: Any = None,
        n_jobs: int | None = None,
        progress: bool = False,
        kernel: str | None = "auto",
        gamma: float = 0.5,
        degree: int = 2,
        n_components: int | None = None,
        calibrate: bool = True,
        threshold: float | None = None,
        reject_cost: float | None = None,
        coverage: float | None = None,
        max_error: float | None = None,
        confidence_level: float = 0.9,
        outlier_margin: float | None = 1.5,
        class_weight: dict[Any, float] | str | None = None,
        cv: Any = 5,
        random_state: Any = 0,
    ) -> None:
        # scikit-learn reads the parameters from this signature, so it repeats the base class's.
        given = locals()
        for name in self._get_param_names():
            setattr(self, name, given[name])

    def _fit_model(self, rows: Rows, folds: list[Fold], seed: int, testing: Rows) -> Model:
        grid = list(ParameterGrid(self._grid()))
        candidates = [self._candidate(params) for params in grid]
        recipes = [candidate._recipe(seed, len(rows.X)) for candidate in candidates]
        paths = defaultdict(list)
        for number, recipe in enumerate(recipes):
            paths[recipe.kernel].append(number)
        unscored, everything = unscored_rows(rows, folds), np.arange(len(rows.X))
        scored_folds = [*folds, (everything, unscored)] if len(unscored) else folds
        tasks = list(product(paths.values(), scored_folds))
        results = Parallel(self.n_jobs, return_as="generator")(
            delayed(score_fold)([recipes[n] for n in path], rows, fold, seed)
            for path, fold in tasks
        )
        scored: list[list[HeldOut]] = [[] for _ in grid]
        bar = tqdm(results, "tuning", len(tasks), disable=not self.progress, leave=False)
        for parts, (path, _) in zip(bar, tasks, strict=True):
            for number, part in zip(path, parts, strict=True):
                scored[number].append(part)

        pooled = [HeldOut.join(parts) for parts in scored]
        tunes_cost = self.scoring is not None and self.calibrate
        tunes_cost = tunes_cost and all(getattr(self, rule) is None for rule in RULES)
        rules = [{"reject_cost": cost} for cost in _COSTS] if tunes_cost else [{}]
        trials = [(n, grid[n] | rule) for n, rule in product(range(len(grid)), rules)]
        scores = [self._score(self._candidate(params), pooled[n], rows) for n, params in trials]
        winner, self.best_params_ = trials[int(np.argmax(scores))]
        self.best_score_ = max(scores)
        self.cv_results_ = {"params": [params for _, params in trials], "mean_test_score": scores}
        path = [recipes[n] for n in paths[recipes[winner].kernel] if n <= winner]
        best = self._candidate(self.best_params_)
        return best._assemble(path, rows, folds, scored[winner][: len(folds)], seed, testing)

    def _grid(self) -> Any:
        if self.param_grid is not None:
            for params in ParameterGrid(self.param_grid):
                for key in params:
                    if key.partition("__")[0] not in _TUNABLE:
                        raise InputError(
                            f"param_grid cannot tune {key!r}. Tune {', '.join(_TUNABLE)} or a "
                            "part's fields here, and other parameters with GridSearchCV."
                        )
            return self.param_grid
        recipe = self._recipe(0, 0)
        c3 = recipe.variant.formulation.c3 or Auto()
        scaled = [
            c3.replace(times=c3.times * k) if isinstance(c3, Auto) else c3 * k
            for k in _C3_MULTIPLES
        ]
        weights = {"formulation__c3": scaled}
        if recipe.kernel is None or recipe.kernel.name == "linear":
            return weights
        curved = {"kernel": [recipe.kernel.name], "gamma": _GAMMAS, **weights}
        return [curved, {"kernel": ["linear"], **weights}] if self.kernel == "auto" else curved

    def _candidate(self, params: dict[str, Any]) -> ESMClassifier:
        shared = {name: getattr(self, name) for name in ESMClassifier._get_param_names()}
        candidate = ESMClassifier(**shared).set_params(**params)
        candidate._check_params()
        return candidate

    def _score(self, candidate: ESMClassifier, held_out: HeldOut, rows: Rows) -> float:
        scoring = self.scoring or ("neg_log_loss" if self.calibrate else "accuracy")
        scorer = make_scorer(scoring) if scoring in SCORERS else get_scorer(scoring)
        gate, judge = candidate._fit_decisions(held_out, rows)
        replay = _Replay(
            self.calibrate, judge.decide(held_out.placement, gate.excludes(held_out.radii))
        )
        replay.classes_ = self.classes_
        X, codes, weights = rows.take(held_out.rows)
        options = {"sample_weight": weights} if np.ptp(weights) else {}
        score = float(scorer(replay, X, self.classes_[codes], **options))
        return -np.inf if np.isnan(score) else score


class _Replay(RejectingClassifier):
    """Presents held-out verdicts to a scorer as one fitted classifier's answers."""

    def __init__(self, calibrate: bool, verdict: Verdict) -> None:
        self.calibrate, self.verdict = calibrate, verdict

    def _decide(self, X: Any) -> Verdict:
        return self.verdict
