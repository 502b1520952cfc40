"""Class probabilities from any fitted classifier: its own, or else calibrated scores."""

import copy
from collections.abc import Sequence
from typing import Any

import numpy as np
from sklearn.multiclass import OneVsOneClassifier

from esmopt._support.rows import as_pair_scores
from esmopt._typing import Floats, Integers, Labels
from esmopt.errors import IncompatibleError, InputError
from esmopt.estimators.variant import VariantClassifier
from esmopt.metrics.answers import unwrap
from esmopt.selection.calibration import Calibration


def pair_scores(model: Any, X: Any) -> tuple[Floats, bool]:
    """Return a score for each pair of classes, and whether all come from one for each class.

    A classifier that votes over pairs is asked for the pairs' own scores. Its counts of votes
    would say little about how sure it is.
    """
    inner, X = unwrap(model, X)
    is_many = len(model.classes_) > 2
    if isinstance(inner, VariantClassifier):
        scores = inner._scores(X)
        return np.hstack(list(map(as_pair_scores, scores))), is_many and len(scores) == 1
    if not hasattr(inner, "decision_function"):
        raise IncompatibleError(
            f"Rejecting by probability needs predict_proba or decision_function, and "
            f"{type(inner).__name__} has neither."
        )
    if is_many and isinstance(inner, OneVsOneClassifier) and inner.pairwise_indices_ is None:
        return np.column_stack([_two_class_score(own, X) for own in inner.estimators_]), False
    if is_many and "decision_function_shape" in inner.get_params():
        by_pair = copy.copy(inner).set_params(decision_function_shape="ovo", break_ties=False)
        return -by_pair.decision_function(X), False
    return as_pair_scores(np.asarray(inner.decision_function(X), dtype=float)), is_many


def _two_class_score(model: Any, X: Any) -> Floats:
    if hasattr(model, "decision_function"):
        return np.ravel(model.decision_function(X))
    return model.predict_proba(X)[:, 1] - 0.5


def calibrate(
    scored: Sequence[tuple[Floats, bool]], truth: Integers, weights: Floats, classes: Labels
) -> Calibration:
    """Fit on the :func:`pair_scores` that each fold's model gave the rows that it did not see."""
    if len(lacking := np.setdiff1d(np.arange(len(classes)), truth)):
        raise InputError(
            f"No row of class {classes.tolist()[lacking[0]]!r} can be held out, so its probability "
            "cannot be calibrated. Each class needs at least two training rows, in different "
            "groups. Add rows of that class, or merge it with another."
        )
    scores = np.vstack([own for own, _ in scored])
    return Calibration.fit_unscaled(scores, truth, weights, is_joint=scored[0][1])


def probabilities(model: Any, calibration: Calibration | None, X: Any) -> Floats:
    """Return each class's probability."""
    if calibration is None:
        return np.asarray(model.predict_proba(X), dtype=float)
    return np.exp(calibration.log_proba(pair_scores(model, X)[0], len(model.classes_)))
