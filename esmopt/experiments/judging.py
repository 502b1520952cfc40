"""Scoring a fitted entry: by its own rejections, or by Chow's rule for every entry alike."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from sklearn.metrics import get_scorer, get_scorer_names

from esmopt import metrics
from esmopt._support.checks import check_choice, check_number, takes_weights
from esmopt.errors import IncompatibleError, InputError, unknown_name
from esmopt.estimators.rejecting import RejectingClassifier
from esmopt.experiments.evaluation import Answers, Sample, score_answers
from esmopt.selection.calibration import Calibration
from esmopt.selection.rejection import Goal, RejectionRule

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

    def answers(self, model: Any, rows: Sample) -> Answers:
        """Return the answers of the classifier that :meth:`rejecting` gave."""
        if self.reject == "own":
            return Answers.of(model, rows.X)
        codes, confidence, is_unsure, proba = model._verdict(rows.X)
        tied = proba[:, 0] == 0.5 if proba.shape[1] == 2 else None
        return Answers(np.ma.array(model.classes_[codes], mask=is_unsure), confidence, tied)

    def rejecting(self, model: Any, calibration: Calibration | None) -> Any:
        """Return the classifier whose answers count."""
        if self.reject == "own":
            return model
        rule = RejectionRule(threshold=Goal(self.cost).least_probability)
        return RejectingClassifier(model, self.cost)._around(model, calibration, rule)

    def scores(self, answers: Answers, rows: Sample) -> dict[str, float]:
        """Return the built-in scores."""
        labels, confidence, tied = answers
        return score_answers(rows.y, labels, confidence, self.xi, self.cost, tied, rows.weights)

    def further(self, name: str, model: Any, rows: Sample) -> float:
        """Return the score of one of the `scorers`."""
        scorer, weights = self.scorers[name], rows.weights
        if weights is not None and not takes_weights(scorer):
            raise IncompatibleError(f"The scorer {name!r} takes no sample_weight. Give it one.")
        options = {} if weights is None else {"sample_weight": weights}
        try:
            return float(scorer(model, rows.X, rows.y, **options))
        except AttributeError as error:
            if "predict_proba" not in str(error):
                raise
            raise IncompatibleError(
                f"The scorer {name!r} needs probabilities, and {type(model).__name__} has none. "
                'Pass reject="chow", which calibrates it.'
            ) from error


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
