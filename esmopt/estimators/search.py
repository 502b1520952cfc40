"""The classifier that tunes its own weights and kernel."""

import time
from dataclasses import replace
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
from scipy.stats import rankdata
from sklearn.metrics import get_scorer
from sklearn.model_selection import ParameterGrid
from sklearn.utils import _safe_indexing
from sklearn.utils.validation import check_is_fitted

from esmopt._support.checks import takes_weights
from esmopt._support.docstrings import documented
from esmopt._support.rows import Rows
from esmopt._support.symmetric import EPSILON
from esmopt._typing import Floats, Integers
from esmopt.errors import InputError, warn
from esmopt.estimators.base import RejectingClassifier
from esmopt.estimators.candidates import completed, fit_candidates, own_kernel_grid
from esmopt.estimators.classifier import ESMClassifier
from esmopt.estimators.fitting import Fit, guarantee
from esmopt.estimators.model import FittedModel
from esmopt.estimators.rejection import Answers
from esmopt.estimators.settings import POLICIES, Settings
from esmopt.estimators.training import Training
from esmopt.formulations import Auto, Formulation
from esmopt.metrics import DEFAULT_COST, SCORERS, make_scorer
from esmopt.solvers import Solver

_LEARNED = {"gamma": (0.5, 0.15, 1.5), "metric_power": (1.0, 1.6)}
_GAMMAS = (0.5, 0.15, 0.03)
_C3_MULTIPLES = (10.0, 1.0, 0.1)
"""The default grids span a factor of ten or more, since finer steps score alike."""

_COSTS = (DEFAULT_COST, 0.5, 0.4, 0.3, 0.2, 0.15, 0.1, 0.05)
"""The values of `reject_cost` that a scorer chooses from. The default is first, and wins a tie."""

_TUNABLE = ("formulation", "solver", "kernel", "gamma", "metric_power", "degree", "n_components")


@documented()
class ESMClassifierCV(ESMClassifier):
    """An :class:`ESMClassifier` that chooses its kernel and weights by cross-validation.

    Each candidate is scored once, on the held-out predictions of all folds together, so a fold with
    only one class does no harm. The best candidate is then calibrated on those predictions.

    Parameters
    ----------
    param_grid : dict, list of dict or None
        Lists of values for `kernel`, `gamma`, `metric_power`, `degree`, `n_components`,
        `formulation`, `solver`, or a part's field such as ``formulation__c3``. The default depends
        on the kernel:

        - The learned kernel: three values of `gamma` and two of `metric_power`.
        - Any other `kernel`: three values of `gamma` and three of c3.
        - A formulation with its own kernel: three values of its γ and three of `stiffness`.

        A `gamma` or `metric_power` that you give is left out of the default grid.
    scoring : str, callable or None
        A scorer, or its name in :func:`esmopt.metrics.make_scorer` or in scikit-learn. None is the
        log loss, or the accuracy if `calibrate` is False. If you give `scoring` and none of the
        four ways to reject, it also chooses `reject_cost`.
    gamma : float or None
        The kernel's coefficient γ, as in :class:`ESMClassifier`. With None, the default grid tunes
        it.
    metric_power : float or None
        How far the learned kernel adapts to the columns, as in :class:`ESMClassifier`. With None,
        the default grid tunes it.
    n_jobs : int or None
        The number of processes for the fits, as in joblib.

    Attributes
    ----------
    best_params_ : dict
        The parameters of the best candidate.
    best_score_ : float
        Its held-out score.
    cv_results_ : dict
        Lists with an entry for each candidate: "params", "param_NAME", "mean_test_score",
        "std_test_score" over the folds, "rank_test_score", and the mean and deviation of the fit
        and score times. Each candidate is timed once, so those deviations are 0.
    best_index_ : int
        The best candidate's index in those lists.
    best_estimator_ : ESMClassifier
        The best candidate, fitted. It gives the same predictions as this search.

    Examples
    --------
    >>> from esmopt import datasets
    >>> X, y = datasets.make_toy("overlap", 20)
    >>> search = ESMClassifierCV(param_grid={"gamma": [0.1, 1.0]}, cv=2).fit(X, y)
    >>> list(search.best_params_)
    ['gamma']
    """

    def __init__(
        self,
        formulation: Formulation | str | None = None,
        solver: Solver | str | None = None,
        *,
        param_grid: Any = None,
        scoring: Any = None,
        n_jobs: int | None = None,
        progress: bool | None = False,
        kernel: Any = "auto",
        gamma: float | None = None,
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
        metric_power: float | None = None,
        outlier_rate: float | None = 0.01,
        columns: dict[Any, str] | None = None,
        missing_values: list[Any] | None = None,
        drop_unlabelled: bool = False,
    ) -> None:
        # scikit-learn reads the parameters from this signature, so it repeats the base class's.
        self._keep(locals())

    @property
    def best_index_(self) -> int:
        check_is_fitted(self)
        return int(np.argmin(self.cv_results_["rank_test_score"]))

    @property
    def best_estimator_(self) -> ESMClassifier:
        check_is_fitted(self)
        best = self._candidate(self.best_params_)
        shared = ("_model", "classes_", "n_features_in_", "feature_names_in_", "schema_")
        best.__dict__.update({name: vars(self)[name] for name in shared if name in vars(self)})
        return best

    def _settings(self, seed: int, n_rows: int) -> Settings:
        return replace(self._candidate({})._settings(seed, n_rows), is_scored=True)

    def _fit_model(self, settings: Settings, training: Training, table: Any) -> FittedModel:
        grid = list(ParameterGrid(self._grid(settings, training)))
        candidates = [
            self._candidate(params)._settings(settings.seed, len(training.index)) for params in grid
        ]
        trials, best = [], None
        with self._bar("tuning", len(grid)) as bar:
            for n, fit, complaints, seconds in fit_candidates(candidates, training, self.n_jobs):
                for k, policy in enumerate(self._policies()):
                    began, chosen = time.perf_counter(), replace(candidates[n], **policy)
                    fit = fit.with_policy(chosen.policy(len(self.classes_))) if policy else fit
                    score, spread = self._score(fit, training, table)
                    scoring = time.perf_counter() - began
                    trial = _Trial((n, k), grid[n] | policy, score, spread, seconds, scoring)
                    trials.append(trial)
                    # Only the best model is kept.
                    if best is None or trial.rank < best[0].rank:
                        best = trial, chosen, fit, complaints
                bar.update()
        assert best is not None
        trial, chosen, fit, complaints = best
        self.best_params_, self.best_score_ = trial.params, trial.score
        self.cv_results_ = _tabulate(sorted(trials))
        for complaint in complaints:
            warn(complaint, stacklevel=3)
        return guarantee(chosen, training, completed(chosen, training, fit))

    def _policies(self) -> list[dict[str, Any]]:
        """Return the ways to reject that each candidate is tried with."""
        is_open = self.calibrate and all(getattr(self, policy) is None for policy in POLICIES)
        if is_open and self.scoring is not None:
            return [{"reject_cost": cost} for cost in _COSTS]
        return [{}]

    def _grid(self, settings: Settings, training: Training) -> Any:
        if self.param_grid is not None:
            for params in ParameterGrid(self.param_grid):
                for key in params:
                    if key.partition("__")[0] not in _TUNABLE:
                        raise InputError(
                            f"param_grid cannot tune {key!r}. Tune {', '.join(_TUNABLE)} or a "
                            "part's fields here, and other parameters with GridSearchCV."
                        )
            return self.param_grid
        if settings.is_learned:
            return {key: values for key, values in _LEARNED.items() if getattr(self, key) is None}
        if settings.variant.formulation.kernel:
            return own_kernel_grid(settings.variant.formulation, training)
        c3 = settings.variant.formulation.c3 or Auto()
        scaled = [
            c3.replace(times=c3.times * k) if isinstance(c3, Auto) else c3 * k
            for k in _C3_MULTIPLES
        ]
        weights: dict[str, Any] = {"formulation__c3": scaled}
        if settings.kernel_name in (None, "linear"):
            return weights
        part = settings.kernel and settings.kernel.part
        curved = {"kernel": [part or settings.kernel_name], **weights}
        has_open_width = not part or part.scaled_to(1.0) != part
        curved |= {"gamma": _GAMMAS} if self.gamma is None and has_open_width else {}
        return [curved, {"kernel": ["linear"], **weights}] if self.kernel == "auto" else curved

    def _candidate(self, params: dict[str, Any]) -> ESMClassifier:
        shared = {name: getattr(self, name) for name in ESMClassifier._get_param_names()}
        given = {k: v for k, v in shared.items() if v is not None or k not in _LEARNED}
        return ESMClassifier(**given).set_params(**params)

    def _score(self, fit: Fit, training: Training, table: Any) -> tuple[float, float]:
        """Return the score of all held-out rows together, and its deviation over the folds."""
        scoring = self.scoring or ("neg_log_loss" if self.calibrate else "accuracy")
        scorer = make_scorer(scoring) if scoring in SCORERS else get_scorer(scoring)
        answers, held = fit.answers(), fit.held_out.places

        def score(part: slice) -> float:
            if self.scoring is None and self.calibrate:
                return -_log_loss(answers.scores[part], training.rows, held[part])
            replay = _Replay(self.calibrate, Answers._make(array[part] for array in answers))
            replay.classes_, rows = self.classes_, training.rows.take(held[part])
            X, weights = _safe_indexing(table, training.index[held[part]]), rows.weights
            options = (
                {"sample_weight": weights} if np.ptp(weights) and takes_weights(scorer) else {}
            )
            return float(scorer(replay, X, self.classes_[rows.codes], **options))

        ends = np.cumsum([0, *(len(test) for _, test in training.folds)])
        folds = [slice(*span) for span in pairwise(ends)]
        # A fold that lacks a class has no score of its own.
        whole = [f for f in folds if len(set(training.rows.codes[held[f]])) == len(self.classes_)]
        pooled, spread = score(slice(None)), float(np.std([score(fold) for fold in whole] or [0]))
        return -np.inf if np.isnan(pooled) else pooled, spread


class _Trial(NamedTuple):
    """A candidate's score with one rejection policy. `place` is its position in the grid."""

    place: tuple[int, int]
    params: dict[str, Any]
    score: float
    spread: float
    fit_time: float
    score_time: float

    @property
    def rank(self) -> tuple[float, tuple[int, int]]:
        """Lower for a better score, and among equals for an earlier place."""
        return -self.score, self.place


class _Replay(RejectingClassifier):
    """A classifier that returns stored held-out answers, so that a scorer can score them."""

    def __init__(self, calibrate: bool, answers: Answers) -> None:
        self.calibrate, self.answers = calibrate, answers

    def _answer(self, X: Any, screen: bool = True) -> Answers:
        return self.answers


def _log_loss(log_proba: Floats, rows: Rows, held: Integers) -> float:
    """Return scikit-learn's log loss, without its checks, which take longer than a fold's fit."""
    own = np.maximum(log_proba[np.arange(len(held)), rows.codes[held]], np.log(EPSILON))
    return -float(np.average(own, weights=rows.weights[held]))


def _tabulate(trials: list[_Trial]) -> dict[str, list[Any]]:
    _, params, scores, spreads, fit_times, score_times = map(list, zip(*trials, strict=True))
    names = sorted({name for point in params for name in point})
    return {
        "params": params,
        **{f"param_{name}": [point.get(name) for point in params] for name in names},
        "mean_test_score": scores,
        "std_test_score": spreads,
        "rank_test_score": rankdata(np.negative(scores), "min").tolist(),
        "mean_fit_time": fit_times,
        "std_fit_time": [0.0] * len(trials),
        "mean_score_time": score_times,
        "std_score_time": [0.0] * len(trials),
    }
