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
from esmopt._support.rows import LabelledRows
from esmopt._support.symmetric import EPSILON
from esmopt._typing import Floats, Integers
from esmopt.errors import InputError, warn
from esmopt.formulations import Auto, Formulation
from esmopt.metrics import DEFAULT_COST, SCORERS, make_scorer
from esmopt.selection.axes import stiffness_axis, width_axis
from esmopt.selection.fold_fits import is_weak
from esmopt.selection.multi_class import is_joint
from esmopt.selection.rejection import Goal
from esmopt.selection.search import Axis, Merit, Setting, choose, majority_complaint
from esmopt.solvers import Solver
from esmopt.tabular.candidates import Candidates
from esmopt.tabular.classifier import ESMClassifier
from esmopt.tabular.fitting import Fit, guarantee
from esmopt.tabular.model import FittedModel
from esmopt.tabular.prediction import TablePredictor
from esmopt.tabular.rejection import Answers
from esmopt.tabular.settings import POLICIES, Settings
from esmopt.tabular.training import Training

_LEARNED = {"gamma": (0.5, 0.15, 1.5), "metric_power": (1.0, 1.6)}
_GAMMAS = (0.5, 0.15, 0.03)
_C3_MULTIPLES = (10.0, 1.0, 0.1)
"""The default grids span a factor of ten or more, since finer steps score alike."""

_COSTS = (DEFAULT_COST, 0.5, 0.4, 0.3, 0.2, 0.15, 0.1, 0.05)
"""The values of `reject_cost` that a scorer chooses from. The default is first, and wins a tie."""

_LEAST_LOG_LOSS = 0.005
"""A smaller gain in log loss changes no error, and stiffer weights take far longer to prove."""

_TUNABLE = (
    "formulation",
    "solver",
    "kernel",
    "gamma",
    "metric_power",
    "degree",
    "n_components",
    "multi_class",
)


@documented()
class ESMClassifierCV(ESMClassifier):
    """An :class:`ESMClassifier` that chooses its kernel and weights by cross-validation.

    Each candidate is scored once, on the held-out predictions of all folds together, so a fold with
    only one class does no harm. The best candidate is then calibrated on those predictions.

    Parameters
    ----------
    param_grid : dict, list of dict or None
        Lists of values for `kernel`, `gamma`, `metric_power`, `degree`, `n_components`,
        `multi_class`, `formulation`, `solver`, or a part's field such as ``formulation__c3``. The
        default depends on the kernel:

        - The learned kernel: three values of `gamma` and two of `metric_power`.
        - Any other `kernel`: three values of `gamma` and three of c3.
        - A formulation with its own kernel: two values each of its γ and of `stiffness`. This
          grid grows past an edge while the score clearly improves, and its default is chosen unless
          another candidate is clearly better.

        A `gamma` or `metric_power` that you give is left out of the default grid.
    scoring : str, callable or None
        A scorer, or its name in :func:`esmopt.metrics.make_scorer` or in scikit-learn. None is the
        log loss, or the accuracy if `calibrate` is False. If you give `scoring` and none of the
        five ways to reject, it also chooses `reject_cost`.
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
        max_class_error: float | None = None,
        multi_class: str | None = None,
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
        candidates, axes = (
            Candidates(training, self.calibrate, self.n_jobs),
            self._axes(settings, training),
        )
        given = [] if axes else list(ParameterGrid(self._grid(settings)))
        trials: list[list[_Trial]] = []
        fits: dict[int, tuple[Fit, list[Warning]]] = {}

        def settings_of(params: dict[str, Any]) -> Settings:
            return self._candidate(params)._settings(settings.seed, len(training.index))

        def rate(points: list[Setting]) -> list[Merit | None]:
            first, bar.total = len(trials), len(trials) + len(points)
            trials.extend([] for _ in points)
            for n, fit, complaints, seconds in candidates.fit(list(map(settings_of, points))):
                trials[first + n] = self._trials(points[n], fit, training, table, seconds)
                fits[first + n] = fit, complaints
                _drop_whole_losers(fits, trials)
                bar.update()
            return [_best(own).merit for own in trials[first:]]

        with self._bar("tuning", len(given)) as bar:
            choice = choose(axes, given, rate)
        trial = _best(trials[choice.number])
        self.best_params_, self.best_score_ = trial.params, trial.merit.score
        self.cv_results_ = _tabulate([each for own in trials for each in own], trial)
        chosen = settings_of(trial.params)
        fit, complaints = fits.get(choice.number) or next(candidates.fit([chosen]))[1:3]
        if trial.params != choice.chosen:
            fit = fit.with_policy(chosen.policy(len(self.classes_)))
        for complaint in [*complaints, *_complaints(fit, training)]:
            warn(complaint)
        return guarantee(chosen, training, candidates.completed(chosen, fit))

    def _trials(
        self, params: Setting, fit: Fit, training: Training, table: Any, seconds: float
    ) -> list["_Trial"]:
        """Score a fitted candidate with each way to reject."""
        trials, held_out, n_classes = [], fit.held_out, len(self.classes_)
        weak = is_weak(
            held_out.placement.clearance, training.rows.codes[held_out.places], n_classes
        )
        gain = {"least_gain": _LEAST_LOG_LOSS} if self.scoring is None and self.calibrate else {}
        for policy in self._policies():
            began = time.perf_counter()
            if policy:
                least = Goal(**policy).least_probability
                fit = fit.with_policy(replace(fit.model.policy, threshold=least))
            score, by_fold, parts = self._score(fit, training, table)
            merit, spread = (
                Merit(score, parts, held_out.swallows_class, weak, **gain),
                np.std(by_fold or [0]),
            )
            trials.append(
                _Trial(params | policy, merit, float(spread), seconds, time.perf_counter() - began)
            )
        return trials

    def _axes(self, settings: Settings, training: Training) -> list[Axis]:
        """Return the automatic grid of a formulation that has a kernel. A given width is kept."""
        formulation, solver, rows = (
            settings.variant.formulation,
            settings.variant.solver,
            training.rows,
        )
        if self.param_grid is not None or not formulation.kernel:
            return []
        joint = is_joint(settings.multi_class, formulation, solver, rows.n_classes)
        axes = [*width_axis(formulation, rows.X), stiffness_axis(formulation, joint)]
        return [axis._replace(key=f"formulation__{axis.key}") for axis in axes]

    def _policies(self) -> list[dict[str, Any]]:
        """Return the ways to reject that each candidate is tried with."""
        is_open = self.calibrate and all(getattr(self, policy) is None for policy in POLICIES)
        if is_open and self.scoring is not None:
            return [{"reject_cost": cost} for cost in _COSTS]
        return [{}]

    def _grid(self, settings: Settings) -> Any:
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

    def _score(self, fit: Fit, training: Training, table: Any) -> tuple[float, list[float], Floats]:
        """Return the score of all held-out rows, that of each fold, and its finest parts."""
        scoring = self.scoring or ("neg_log_loss" if self.calibrate else "accuracy")
        scorer = make_scorer(scoring) if scoring in SCORERS else get_scorer(scoring)
        answers, held = fit.answers(), fit.held_out.places
        is_log_loss = self.scoring is None and self.calibrate

        def score(part: slice) -> float:
            if is_log_loss:
                return float(
                    _log_likelihoods(answers.scores[part], training.rows, held[part]).mean()
                )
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
        pooled, by_fold = score(slice(None)), [score(fold) for fold in whole]
        parts = (
            _log_likelihoods(answers.scores, training.rows, held)
            if is_log_loss
            else np.array(by_fold)
        )
        return -np.inf if np.isnan(pooled) else pooled, by_fold, parts


class _Trial(NamedTuple):
    """A candidate's score with one rejection policy."""

    params: dict[str, Any]
    merit: Merit
    spread: float
    fit_time: float
    score_time: float


def _best(trials: list[_Trial]) -> _Trial:
    return max(trials, key=lambda trial: trial.merit.score)


def _drop_whole_losers(fits: dict[int, tuple[Fit, Any]], trials: list[list[_Trial]]) -> None:
    """Of the fits that have their final ellipsoids, which are large, keep only the best."""
    whole = sorted(number for number, (fit, _) in fits.items() if fit.model.geometry is not None)
    for number in sorted(whole, key=lambda number: -_best(trials[number]).merit.score)[1:]:
        del fits[number]


def _complaints(fit: Fit, training: Training) -> list[Warning]:
    """Return a warning if the chosen model loses to the largest class."""
    _, codes, weights = fit.held_out_rows(training.rows)
    error = float(np.average(fit.answers().codes != codes, weights=weights))
    return [UserWarning(text)] if (text := majority_complaint(error, codes, weights)) else []


class _Replay(TablePredictor):
    """A classifier that returns stored held-out answers, so that a scorer can score them."""

    def __init__(self, calibrate: bool, answers: Answers) -> None:
        self.calibrate, self.answers = calibrate, answers

    def _answer(self, X: Any, screen: bool = True) -> Answers:
        return self.answers


def _log_likelihoods(log_proba: Floats, rows: LabelledRows, held: Integers) -> Floats:
    """Return the terms whose mean is minus scikit-learn's log loss, without its slow checks."""
    own = np.maximum(log_proba[np.arange(len(held)), rows.codes[held]], np.log(EPSILON))
    return own * rows.weights[held] / rows.weights[held].mean()


def _tabulate(trials: list[_Trial], chosen: _Trial) -> dict[str, list[Any]]:
    params, merits, spreads, fit_times, score_times = map(list, zip(*trials, strict=True))
    scores = [merit.score for merit in merits]
    # The chosen one is first, although another may have a slightly higher score.
    is_best = chosen.merit.score == max(scores) and trials[scores.index(max(scores))] is chosen
    order = [np.inf if trial is chosen and not is_best else trial.merit.score for trial in trials]
    names = sorted({name for point in params for name in point})
    return {
        "params": params,
        **{f"param_{name}": [point.get(name) for point in params] for name in names},
        "mean_test_score": scores,
        "std_test_score": spreads,
        "rank_test_score": rankdata(np.negative(order), "min").tolist(),
        "mean_fit_time": fit_times,
        "std_fit_time": [0.0] * len(trials),
        "mean_score_time": score_times,
        "std_score_time": [0.0] * len(trials),
    }
