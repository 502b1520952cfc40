"""Scores for classifiers that may reject, and scorers for scikit-learn's model selection.

The functions take predictions as `predict_or_reject` returns them: a masked array in which the
masked rows are the rejected ones. A plain array rejects nothing.
"""

from dataclasses import dataclass
from itertools import islice
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike
from sklearn.frozen import FrozenEstimator
from sklearn.pipeline import Pipeline
from sklearn.utils.metadata_routing import MetadataRequest

from esmopt._typing import Floats, Labels, Mask
from esmopt.checks import check_choice, check_number, check_row_weights
from esmopt.errors import InputError
from esmopt.geometry.separation import DEFAULT_THRESHOLD
from esmopt.solution import Solution

__all__ = [
    "RejectionScores",
    "RiskCoverage",
    "aurc",
    "chow_cost",
    "make_scorer",
    "predict_or_reject",
    "rejection_scores",
    "risk_coverage_curve",
]

SCORERS = ("ar", "a", "wc", "mc", "r", "chow", "aurc")

DEFAULT_XI = 0.1
"""The cost of a rejection in AR."""

DEFAULT_COST = 0.25
"""The cost of a rejection in Chow's cost and in Chow's rule."""


class RejectionScores(NamedTuple):
    """The paper's five scores, as shares between 0 and 1."""

    AR: float
    """Accuracy with rejection, WC − ξ·R. It never rewards a rejection."""
    A: float
    """Accuracy on the accepted rows; 0 if there are none."""
    WC: float
    """Rows that are well classified."""
    MC: float
    """Rows that are misclassified."""
    R: float
    """Rows that are rejected."""


class RiskCoverage(NamedTuple):
    """The error among accepted rows as the confidence threshold falls."""

    coverage: Floats
    """The share of rows accepted, rising to 1."""
    risk: Floats
    """The error rate among them."""
    thresholds: Floats
    """The least confidence accepted."""

    @property
    def area(self) -> float:
        """The area under it. Each row adds the risk at the threshold that first accepts it."""
        return float(np.diff(self.coverage, prepend=0) @ self.risk)


def rejection_scores(
    y_true: ArrayLike,
    y_pred: ArrayLike,
    xi: float = DEFAULT_XI,
    sample_weight: ArrayLike | None = None,
) -> RejectionScores:
    """Return AR, A, WC, MC and R, where `xi` is the cost of a rejection in AR.

    Examples
    --------
    >>> answers = np.ma.array([0, 1, 1, 0], mask=[False, False, False, True])
    >>> rejection_scores([0, 1, 0, 1], answers).AR
    0.475
    """
    check_number("xi", xi)
    correct, shares = _outcomes(y_true, y_pred, sample_weight)
    rejected = np.ma.getmaskarray(np.ma.asarray(y_pred)).ravel()
    groups = (correct & ~rejected, ~correct & ~rejected, rejected)
    well, wrong, refused = (float(shares[group].sum()) for group in groups)
    accuracy = well / (well + wrong) if well else 0.0
    return RejectionScores(well - xi * refused, accuracy, well, wrong, refused)


def chow_cost(
    y_true: ArrayLike,
    y_pred: ArrayLike,
    cost: float = DEFAULT_COST,
    sample_weight: ArrayLike | None = None,
) -> float:
    """Return the mean cost when an error costs 1 and a rejection `cost`. Lower is better."""
    check_number("cost", cost)
    scores = rejection_scores(y_true, y_pred, sample_weight=sample_weight)
    return scores.MC + cost * scores.R


def risk_coverage_curve(
    y_true: ArrayLike,
    y_pred: ArrayLike,
    confidence: ArrayLike,
    sample_weight: ArrayLike | None = None,
    *,
    tied: ArrayLike | None = None,
) -> RiskCoverage:
    """Accept rows in order of falling `confidence`, equal ones together. A mask is ignored.

    A row marked as `tied` between two classes is half an error, whichever class it was given.
    """
    correct, shares = _outcomes(y_true, y_pred, sample_weight)
    wrong = np.where(False if tied is None else tied, 0.5, ~correct)
    levels = np.asarray(confidence, dtype=np.float64)
    if levels.shape != correct.shape or np.isnan(levels).any():
        raise InputError("confidence must hold one number, and no NaN, for each row.")
    counted = shares > 0
    negated, group = np.unique(-levels[counted], return_inverse=True)
    coverage = np.cumsum(np.bincount(group, shares[counted]), dtype=np.float64)
    errors = np.cumsum(np.bincount(group, (shares * wrong)[counted]))
    return RiskCoverage(coverage, errors / coverage, -negated)


def aurc(
    y_true: ArrayLike,
    y_pred: ArrayLike,
    confidence: ArrayLike,
    sample_weight: ArrayLike | None = None,
    *,
    tied: ArrayLike | None = None,
) -> float:
    """Return the area under :func:`risk_coverage_curve`. Lower is better."""
    return risk_coverage_curve(y_true, y_pred, confidence, sample_weight, tied=tied).area


def predict_or_reject(estimator: Any, X: Any) -> np.ma.MaskedArray:
    """Predict with rejections, also through a ``Pipeline`` or a fitted search.

    A classifier with no `reject` method rejects nothing. A :class:`~esmopt.Solution` rejects where
    its r is nearer 0 than 0.1.
    """
    estimator, X = _unwrap(estimator, X)
    if isinstance(estimator, Solution):
        return answer_by_margin(estimator.classes, estimator.separation(X), DEFAULT_THRESHOLD)
    if hasattr(estimator, "predict_or_reject"):
        return estimator.predict_or_reject(X)
    if hasattr(estimator, "reject"):
        return np.ma.array(estimator.predict(X), mask=estimator.reject(X))
    if _hides_rejection(estimator):
        raise InputError(
            f"{type(estimator).__name__} holds a classifier that rejects, but does not pass its "
            "rejections on. Score that classifier itself, or give the wrapper a `reject` method."
        )
    return np.ma.array(estimator.predict(X), mask=False)


def answer_by_margin(classes: Labels, scores: Floats, threshold: float) -> np.ma.MaskedArray:
    """Answer by the sign of a two-class score. Reject 0, and what is nearer 0 than `threshold`."""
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


@dataclass
class _Scorer:
    """A scorer that scikit-learn's searches can route `sample_weight` to."""

    name: str
    cost: float
    weight_request: bool | str | None = None

    def __call__(self, estimator: Any, X: Any, y: Any, sample_weight: Any = None) -> float:
        answers = predict_or_reject(estimator, X)
        if self.name == "aurc":
            confidence, tied = confidence_of(estimator, X), ties_of(estimator, X)
            return -aurc(y, answers, confidence, sample_weight, tied=tied)
        if self.name == "chow":
            return -chow_cost(y, answers, self.cost, sample_weight)
        score = getattr(rejection_scores(y, answers, self.cost, sample_weight), self.name.upper())
        return -score if self.name in ("mc", "r") else score

    def set_score_request(self, *, sample_weight: bool | str | None) -> Self:
        """Say whether weights are wanted, or under which name, where metadata is routed."""
        self.weight_request = sample_weight
        return self

    def get_metadata_routing(self) -> MetadataRequest:
        """Return that request in scikit-learn's form."""
        request = MetadataRequest(owner=f"make_scorer({self.name!r})")
        request.score.add_request(param="sample_weight", alias=self.weight_request)
        return request

    def _accept_sample_weight(self) -> bool:
        # Without routing, scikit-learn asks this of each scorer in a dict.
        return True


def make_scorer(name: str, cost: float | None = None) -> Any:
    """Return a scorer for ``GridSearchCV`` or ``cross_validate`` that also sees into pipelines.

    Parameters
    ----------
    name : {"ar", "a", "wc", "mc", "r", "chow", "aurc"}
        The last four are losses, and are negated so that greater is better.
    cost : float, optional
        The cost of a rejection: ξ in "ar" (0.1 by default), or Chow's in "chow" (0.25).
    """
    name = str(name).lower()
    check_choice("score", name, SCORERS)
    cost = (DEFAULT_COST if name == "chow" else DEFAULT_XI) if cost is None else cost
    check_number("cost", cost)
    return _Scorer(name, cost)


def _unwrap(estimator: Any, X: Any) -> tuple[Any, Any]:
    """Return the classifier inside searches and pipelines, and the rows as it sees them."""
    if isinstance(estimator, FrozenEstimator):
        return _unwrap(estimator.estimator, X)
    if hasattr(estimator, "best_estimator_"):
        return _unwrap(estimator.best_estimator_, X)
    if isinstance(estimator, Pipeline):
        return _unwrap(estimator[-1], estimator[:-1].transform(X) if len(estimator) > 1 else X)
    return estimator, X


def _hides_rejection(value: Any, depth: int = 6) -> bool:
    """Tell whether an object has, somewhere inside it, a classifier that rejects."""
    if hasattr(value, "predict_or_reject") or (
        hasattr(value, "reject") and hasattr(value, "predict")
    ):
        return True
    inside: Any = value if isinstance(value, list | tuple) else ()
    if hasattr(value, "fit") or hasattr(value, "predict"):
        inside = getattr(value, "__dict__", {}).values()
    return depth > 0 and any(_hides_rejection(part, depth - 1) for part in islice(inside, 50))


def _outcomes(y_true: Any, y_pred: Any, sample_weight: Any) -> tuple[Mask, Floats]:
    """Return which predictions are right, and each row's share of the weight."""
    truth, answers = np.ravel(np.asarray(y_true)), np.ravel(np.ma.getdata(y_pred))
    if truth.shape != answers.shape or not len(truth):
        raise InputError(
            f"There are {len(truth)} labels and {len(answers)} predictions. "
            "Pass one of each for every row."
        )
    weights = check_row_weights(sample_weight, len(truth))
    return np.asarray(truth == answers), weights / weights.sum()
