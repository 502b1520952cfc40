"""Scoring a fitted entry: by its own rejections, or by Chow's rule for every entry alike."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from sklearn.base import BaseEstimator, ClassifierMixin
from sklearn.metrics import get_scorer, get_scorer_names

from esmopt import metrics
from esmopt._support.checks import check_choice, check_number, takes_weights
from esmopt._typing import Floats, Labels, Mask
from esmopt.errors import IncompatibleError, InputError, unknown_name
from esmopt.estimators.calibration import Calibration
from esmopt.experiments.evaluation import Answers, Sample, score_answers

SCORES = (*metrics.RejectionScores._fields, "accuracy", "chow", "aurc")
LOWER_IS_BETTER = ("MC", "R", "chow", "aurc")


@dataclass(frozen=True)
class Judge:
    """The costs of a rejection, who decides it, and any further scorers by column name."""

    xi: float = metrics.DEFAULT_XI
    cost: float = metrics.DEFAULT_COST
    reject: str = "own"
    scorers: Mapping[str, Any] = field(default_factory=dict)

    def __post_init__(self) -> None:
        check_number("xi", self.xi)
        check_number("reject_cost", self.cost)
        check_choice("way to reject", self.reject, ("own", "chow"))

    def needs_folds(self, model: Any) -> bool:
        """Tell whether a model must be calibrated before it can be scored."""
        return self.reject == "chow" and not hasattr(model, "predict_proba")

    def rejecting(self, model: Any, platt: "Platt | None") -> Any:
        """Return the classifier whose answers count."""
        return ChowRule(model, platt, self.cost) if self.reject == "chow" else model

    def scores(self, answers: Answers, rows: Sample) -> dict[str, float]:
        """Return the built-in scores."""
        labels, confidence, tied = answers
        return score_answers(rows.y, labels, confidence, self.xi, self.cost, tied, rows.weights)

    def further(self, name: str, model: Any, rows: Sample) -> float:
        """Return the score of one of the `scorers`."""
        scorer, weights = self.scorers[name], rows.weights
        if weights is None:
            return float(scorer(model, rows.X, rows.y))
        if not takes_weights(scorer):
            raise IncompatibleError(f"The scorer {name!r} takes no sample_weight. Give it one.")
        return float(scorer(model, rows.X, rows.y, sample_weight=weights))


def checked_scorers(scoring: Any, reserved: Sequence[str]) -> dict[str, Any]:
    """Return a scorer for each column, given a dict, a list of names or one name."""
    names = [scoring] if isinstance(scoring, str) else [] if scoring is None else scoring
    if not isinstance(names, Mapping):
        if not isinstance(names, Sequence) or not all(isinstance(name, str) for name in names):
            raise InputError(
                f"scoring must be a dict from a column's name to a scorer: {scoring!r}."
            )
        names = dict(zip(names, names, strict=True))
    for column, scorer in names.items():
        if column in reserved:
            raise InputError(
                f"The table has a column {column!r} already. Name the score otherwise."
            )
        if not callable(scorer) and scorer not in get_scorer_names():
            raise unknown_name("scorer", scorer, get_scorer_names())
    return {column: get_scorer(scorer) for column, scorer in names.items()}


@dataclass(frozen=True, eq=False)
class Platt:
    """Probabilities from a decision function, by a logistic curve for each pair of classes."""

    calibration: Calibration
    spreads: Floats

    @classmethod
    def fit(cls, models: Sequence[Any], held_out: Sequence[Sample]) -> "Platt":
        """Fit on the scores that each fold's model gives the rows that it did not see."""
        classes = np.unique(np.concatenate([model.classes_ for model in models]))
        if any(len(model.classes_) < len(classes) for model in models):
            raise InputError("A fold lacks a class, so it cannot be calibrated. Use fewer folds.")
        pairs = zip(models, held_out, strict=True)
        scores = np.vstack([_pair_scores(model, rows.X) for model, rows in pairs])
        codes = np.searchsorted(classes, np.concatenate([rows.y for rows in held_out]))
        weights = [np.ones(len(r.y)) if r.weights is None else r.weights for r in held_out]
        spreads = np.where(scores.std(axis=0) > 0, scores.std(axis=0), 1.0)
        return cls(Calibration.fit(scores / spreads, codes, np.concatenate(weights)), spreads)

    def probabilities(self, model: Any, X: Floats) -> Floats:
        """Return each class's probability."""
        scores = _pair_scores(model, X) / self.spreads
        return np.exp(self.calibration.log_proba(scores, len(model.classes_)))


def _pair_scores(model: Any, X: Floats) -> Floats:
    if not hasattr(model, "decision_function"):
        raise IncompatibleError(
            f'reject="chow" needs predict_proba or decision_function, and {type(model).__name__} '
            "has neither."
        )
    if (scores := np.asarray(model.decision_function(X))).ndim == 1:
        return scores[:, None]
    negative, positive = np.triu_indices(scores.shape[1], 1)
    return scores[:, positive] - scores[:, negative]


class ChowRule(ClassifierMixin, BaseEstimator):
    """A fitted classifier that rejects a row if no class has the probability 1 − `reject_cost`."""

    def __init__(self, model: Any, platt: Platt | None, reject_cost: float) -> None:
        self.model, self.platt, self.reject_cost = model, platt, reject_cost
        self.classes_: Labels = model.classes_
        self._latest: tuple[Any, Any] = None, None

    def predict_proba(self, X: Floats) -> Floats:
        """Return the model's own probabilities, or else the calibrated ones."""
        if self._latest[0] is not X:
            platt, model = self.platt, self.model
            self._latest = X, platt.probabilities(model, X) if platt else model.predict_proba(X)
        return self._latest[1]

    def predict(self, X: Floats) -> Labels:
        """Return the likeliest class."""
        return self.classes_[self.predict_proba(X).argmax(axis=1)]

    def reject(self, X: Floats) -> Mask:
        """Tell where an answer is expected to cost more than a rejection."""
        return self.predict_proba(X).max(axis=1) < 1 - self.reject_cost
