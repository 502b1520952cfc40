"""Splitting data and scoring predictions, in the same way for variants and for classifiers."""

from typing import Any, NamedTuple

import numpy as np
from sklearn.model_selection import StratifiedShuffleSplit, check_cv

from esmopt import metrics
from esmopt._support.checks import check_count, check_labels, check_points
from esmopt._typing import Floats, Labels, Mask
from esmopt.errors import InputError


class Split(NamedTuple):
    """Training rows and test rows."""

    X_train: Floats
    y_train: Labels
    X_test: Floats
    y_test: Labels


def make_splits(X: Any, y: Any, splits: Any, train_size: float | None, seed: int) -> list[Split]:
    """Split by a scikit-learn splitter, or make that number of stratified random splits.

    With no `train_size`, training gets the paper's fraction: 50%, or 30% from 1,000 rows.
    """
    points = check_points(X)
    classes, codes = check_labels(y, len(points))
    if isinstance(splits, int | np.integer):
        check_count("splits", splits)
        share = train_size or (0.5 if len(points) < 1000 else 0.3)
        splits = StratifiedShuffleSplit(int(splits), train_size=share, random_state=seed)
    try:
        indices = list(check_cv(splits).split(points, codes))
    except ValueError as error:
        raise InputError(f"The rows cannot be split for training and testing: {error}") from error
    return [Split(points[a], classes[codes[a]], points[b], classes[codes[b]]) for a, b in indices]


def score_answers(
    y: Labels,
    answers: np.ma.MaskedArray,
    confidence: Floats,
    xi: float,
    cost: float,
    tied: Mask | None = None,
) -> dict[str, float]:
    """Return the paper's five scores, the accuracy when forced to answer, Chow's cost and AURC.

    A row that is `tied` between two classes counts as half right when it must be answered.
    """
    curve = metrics.risk_coverage_curve(y, answers, confidence, tied=tied)
    return metrics.rejection_scores(y, answers, xi)._asdict() | {
        "accuracy": 1 - float(curve.risk[-1]),
        "chow": metrics.chow_cost(y, answers, cost),
        "aurc": curve.area,
    }


def score_margins(
    y: Labels, classes: Labels, scores: Floats, threshold: float, xi: float, cost: float
) -> dict[str, float]:
    """Score a two-class rule that answers by a sign, and rejects near 0."""
    answers = metrics.answer_by_margin(classes, scores, threshold)
    return score_answers(y, answers, np.abs(scores), xi, cost, scores == 0)


def score_classifier(model: Any, X: Any, y: Labels, xi: float, cost: float) -> dict[str, float]:
    """Score any fitted classifier."""
    answers, confidence = metrics.predict_or_reject(model, X), metrics.confidence_of(model, X)
    return score_answers(y, answers, confidence, xi, cost, metrics.ties_of(model, X))
