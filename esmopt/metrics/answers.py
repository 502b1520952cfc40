"""Getting predictions and confidences from any fitted classifier, wrapped or not, or a solution."""

from itertools import islice
from typing import Any

import numpy as np
from sklearn.frozen import FrozenEstimator
from sklearn.multiclass import OneVsOneClassifier, OneVsRestClassifier
from sklearn.pipeline import Pipeline

from esmopt._support.docstrings import documented
from esmopt._typing import Floats, Labels, Mask
from esmopt.errors import InputError
from esmopt.geometry.separation import DEFAULT_THRESHOLD
from esmopt.metrics.scores import DEFAULT_COST
from esmopt.solution import Solution

BY_CHOW = "by Chow's rule"


@documented()
def predict_or_reject(estimator: Any, X: Any) -> np.ma.MaskedArray:
    """Return any classifier's predictions, with the rejected rows masked.

    This also works through a ``Pipeline`` or a fitted search. A classifier that has no `reject`
    method rejects nothing. A :class:`~esmopt.Solution` rejects a row if \\|r\\| < 0.1.

    Returns
    -------
    MaskedArray of shape (rows,)
        The labels, with the rejected rows masked.
    """
    estimator, X = _unwrap(estimator, X)
    if isinstance(estimator, Solution):
        return answer_by_margin(estimator.classes, estimator.separation(X), DEFAULT_THRESHOLD)
    if hasattr(estimator, "predict_or_reject"):
        return estimator.predict_or_reject(X)
    if hasattr(estimator, "reject"):
        return np.ma.array(estimator.predict(X), mask=estimator.reject(X))
    if _hides_rejection(estimator) and not _votes_by_sign(estimator):
        raise InputError(
            f"{type(estimator).__name__} wraps a classifier that can reject, but does not pass "
            "its rejections on. Score that classifier itself, or give the wrapper a `reject` "
            "method."
        )
    return np.ma.array(estimator.predict(X), mask=False)


def how_it_rejects(estimator: Any, cost: float) -> str:
    """Say how a fitted classifier rejects, where a rejection costs `cost`."""
    estimator = _unwrap(estimator, None)[0]
    if not (hasattr(estimator, "reject") or hasattr(estimator, "predict_or_reject")):
        return "never"
    others = (getattr(estimator, name, None) for name in ("threshold", "coverage", "max_error"))
    is_chow = hasattr(estimator, "reject_cost") and getattr(estimator, "calibrate", True)
    if not is_chow or any(setting is not None for setting in others):
        return "by a threshold"
    own = DEFAULT_COST if estimator.reject_cost is None else estimator.reject_cost
    return BY_CHOW if own == cost else f"at the cost {own:g}"


def answer_by_margin(classes: Labels, scores: Floats, threshold: float) -> np.ma.MaskedArray:
    """Predict by the sign of a score. Reject if it is 0, or below `threshold` in size."""
    unsure = (np.abs(scores) < threshold) | (scores == 0)
    return np.ma.array(classes[(scores > 0).astype(int)], mask=unsure)


def ties_of(estimator: Any, X: Any) -> Mask | None:
    """Tell where a two-class classifier's score is exactly 0, so that label order decides."""
    estimator, X = _unwrap(estimator, X)
    if isinstance(estimator, Solution):
        return estimator.separation(X) == 0
    if len(getattr(estimator, "classes_", ())) != 2:
        return None
    if hasattr(estimator, "decision_function"):
        return np.ravel(estimator.decision_function(X)) == 0
    return estimator.predict_proba(X)[:, 0] == 0.5 if hasattr(estimator, "predict_proba") else None


def confidence_of(estimator: Any, X: Any) -> Floats:
    """Return how sure any classifier is of each row, on a scale of its own."""
    estimator, X = _unwrap(estimator, X)
    if isinstance(estimator, Solution):
        return np.abs(estimator.separation(X))
    if hasattr(estimator, "confidence"):
        return estimator.confidence(X)
    if hasattr(estimator, "predict_proba"):
        return estimator.predict_proba(X).max(axis=1)
    scores = estimator.decision_function(X)
    return np.abs(scores) if scores.ndim == 1 else scores.max(axis=1)


def _unwrap(estimator: Any, X: Any) -> tuple[Any, Any]:
    """Return the classifier inside searches and pipelines, and the rows transformed for it."""
    if isinstance(estimator, FrozenEstimator):
        return _unwrap(estimator.estimator, X)
    if hasattr(estimator, "best_estimator_"):
        return _unwrap(estimator.best_estimator_, X)
    if isinstance(estimator, Pipeline):
        is_moved = len(estimator) > 1 and X is not None
        return _unwrap(estimator[-1], estimator[:-1].transform(X) if is_moved else X)
    return estimator, X


def _votes_by_sign(estimator: Any) -> bool:
    """Tell whether bare variants vote on many classes. A vote uses scores, and rejects nothing."""
    if not isinstance(estimator, OneVsOneClassifier | OneVsRestClassifier):
        return False
    voter = _unwrap(estimator.estimators_[0], None)[0]
    return isinstance(getattr(voter, "solution_", None), Solution)


def _hides_rejection(value: Any, depth: int = 6) -> bool:
    """Tell whether an object has, somewhere inside it, a classifier that rejects."""
    can_reject = hasattr(value, "reject") and hasattr(value, "predict")
    if can_reject or hasattr(value, "predict_or_reject"):
        return True
    inside: Any = value if isinstance(value, list | tuple) else ()
    if hasattr(value, "fit") or hasattr(value, "predict"):
        inside = getattr(value, "__dict__", {}).values()
    return depth > 0 and any(_hides_rejection(part, depth - 1) for part in islice(inside, 50))
