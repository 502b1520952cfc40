"""Getting predictions and confidences from any fitted classifier, wrapped or not, or a solution."""

import copy
from itertools import islice
from typing import Any

import numpy as np
from sklearn.frozen import FrozenEstimator
from sklearn.multiclass import OneVsOneClassifier, OneVsRestClassifier
from sklearn.pipeline import Pipeline

from esmopt._support.docstrings import documented
from esmopt._support.rows import leads_of
from esmopt._typing import Floats, Mask
from esmopt.errors import IncompatibleError, InputError
from esmopt.geometry.separation import DEFAULT_THRESHOLD
from esmopt.metrics.scores import DEFAULT_COST
from esmopt.selection.rejection import GOALS
from esmopt.selection.rules import RULES, answer_by_margin, own_answers, suited_rule
from esmopt.solution import Solution

BY_CHOW = "by Chow's rule"


@documented()
def predict_or_reject(estimator: Any, X: Any) -> np.ma.MaskedArray:
    """Return any classifier's predictions, with the rejected rows masked.

    This also works through a ``Pipeline`` or a fitted search. A classifier that has no `reject`
    method rejects nothing. A :class:`~esmopt.Solution` of two classes rejects a row if \\|r\\| <
    0.1, and one of more uses ``rule="auto"``.

    Returns
    -------
    MaskedArray of shape (rows,)
        The labels, with the rejected rows masked.
    """
    estimator, X = unwrap(estimator, X)
    if isinstance(estimator, Solution) and len(estimator.classes) > 2:
        return own_answers(estimator, X)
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
    estimator = unwrap(estimator, None)[0]
    if not (hasattr(estimator, "reject") or hasattr(estimator, "predict_or_reject")):
        return "never"
    others = (getattr(estimator, name, None) for name in ("threshold", *GOALS[1:]))
    is_chow = hasattr(estimator, "reject_cost") and getattr(estimator, "calibrate", True)
    if not is_chow or any(setting is not None for setting in others):
        return "by a threshold"
    own = DEFAULT_COST if estimator.reject_cost is None else estimator.reject_cost
    return BY_CHOW if own == cost else f"at the cost {own:g}"


def ties_of(estimator: Any, X: Any) -> Mask | None:
    """Tell where a two-class classifier's score is exactly 0, so that label order decides."""
    estimator, X = unwrap(estimator, X)
    if isinstance(estimator, Solution):
        return estimator.separation(X) == 0 if len(estimator.classes) == 2 else None
    if len(getattr(estimator, "classes_", ())) != 2:
        return None
    if hasattr(estimator, "decision_function"):
        return np.ravel(estimator.decision_function(X)) == 0
    return estimator.predict_proba(X)[:, 0] == 0.5 if hasattr(estimator, "predict_proba") else None


def confidence_of(estimator: Any, X: Any) -> Floats:
    """Return how sure any classifier is of each row, on a scale of its own."""
    estimator, X = unwrap(estimator, X)
    if isinstance(estimator, Solution):
        rule = "separation" if len(estimator.classes) == 2 else suited_rule(estimator.fixed_alpha)
        return leads_of(RULES[rule](estimator, X)).max(axis=1)
    if hasattr(estimator, "confidence"):
        return estimator.confidence(X)
    if hasattr(estimator, "predict_proba"):
        return estimator.predict_proba(X).max(axis=1)
    if not hasattr(estimator, "decision_function"):
        raise IncompatibleError(
            f"{type(estimator).__name__} has neither predict_proba nor decision_function, so its "
            "answers cannot be ranked by confidence. Use a classifier that has one."
        )
    if "decision_function_shape" in getattr(estimator, "get_params", dict)():
        # With "ovo", its columns would be pairs of classes.
        estimator = copy.copy(estimator).set_params(decision_function_shape="ovr")
    scores = estimator.decision_function(X)
    return np.abs(scores) if scores.ndim == 1 else scores.max(axis=1)


def unwrap(estimator: Any, X: Any) -> tuple[Any, Any]:
    """Return the classifier inside searches and pipelines, and the rows transformed for it."""
    if isinstance(estimator, FrozenEstimator):
        return unwrap(estimator.estimator, X)
    if hasattr(estimator, "best_estimator_"):
        return unwrap(estimator.best_estimator_, X)
    if isinstance(estimator, Pipeline):
        is_moved = len(estimator) > 1 and X is not None
        return unwrap(estimator[-1], estimator[:-1].transform(X) if is_moved else X)
    return estimator, X


def _votes_by_sign(estimator: Any) -> bool:
    """Tell whether bare variants vote on many classes. A vote uses scores, and rejects nothing."""
    if not isinstance(estimator, OneVsOneClassifier | OneVsRestClassifier):
        return False
    voter = unwrap(estimator.estimators_[0], None)[0]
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
