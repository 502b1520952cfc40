"""Splitting data and scoring predictions, in the same way for variants and for classifiers."""

import warnings
from collections.abc import Iterator
from itertools import islice
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from sklearn.model_selection import (
    GroupShuffleSplit,
    StratifiedGroupKFold,
    StratifiedKFold,
    StratifiedShuffleSplit,
    check_cv,
)

from esmopt import metrics
from esmopt._support.checks import (
    check_count,
    check_labels,
    check_row_weights,
    check_rows,
)
from esmopt._support.rows import Fold
from esmopt._typing import Floats, Integers, Labels, Mask
from esmopt.errors import InputError
from esmopt.metrics.answers import unwrap
from esmopt.selection.folds import split_by

_ATTEMPTS = 100
"""The random splits of groups that are drawn for each one wanted, to get every class in both."""


_SURENESS = ("confidence", "predict_proba", "decision_function", "separation")
"""The methods by which a classifier or a solution can say how sure it is."""


class Sample(NamedTuple):
    """Labelled rows, with any weights and groups. X may be a sparse matrix."""

    X: Floats
    y: Labels
    weights: Floats | None = None
    groups: Integers | None = None

    def take(self, index: Integers | slice) -> "Sample":
        """Select rows."""
        return Sample._make(None if array is None else array[index] for array in self)


class Split(NamedTuple):
    """Training rows and test rows."""

    train: Sample
    test: Sample

    @property
    def X_train(self) -> Floats:
        return self.train.X

    @property
    def y_train(self) -> Labels:
        return self.train.y

    @property
    def X_test(self) -> Floats:
        return self.test.X

    @property
    def y_test(self) -> Labels:
        return self.test.y


def make_splits(
    X: Any,
    y: Any,
    splits: Any,
    train_size: float | None,
    seed: int,
    sample_weight: Any = None,
    groups: Any = None,
) -> list[Split]:
    """Split by a scikit-learn splitter, or make that number of random splits.

    Those are stratified, or keep each group together. With no `train_size`, training gets the
    paper's fraction: 50%, or 30% from 1,000 rows.
    """
    points = check_rows(X)
    classes, codes = check_labels(y, len(points))
    weights = None if sample_weight is None else check_row_weights(sample_weight, len(points))
    rows = Sample(
        getattr(points, "matrix", points),
        classes[codes],
        weights,
        _group_numbers(groups, len(points)),
    )
    if isinstance(splits, int | np.integer):
        check_count("splits", splits)
        share = train_size or (0.5 if len(points) < 1000 else 0.3)
        if groups is None:
            splits = _stratified_splits(codes, int(splits), share, seed)
        else:
            splits = _splits_of_groups(rows, int(splits), share, seed)
    return [Split(rows.take(a), rows.take(b)) for a, b in _indices(splits, rows, "splits")]


class Folds(NamedTuple):
    """Rows, and the indices of those that each fold trains on and holds out."""

    rows: Sample
    indices: list[Fold]

    @classmethod
    def of(cls, split: Split) -> "Folds":
        """Return the one fold that holds out a split's test rows."""
        rows = Sample._make(
            None if a is None else np.concatenate([a, b]) for a, b in zip(*split, strict=True)
        )
        train, test = np.split(np.arange(len(rows.y)), [len(split.train.y)])
        return cls(rows, [(train, test)])


def make_folds(rows: Sample, folds: Any, seed: int = 0) -> Folds:
    """Split training rows by a splitter, or into so many stratified folds that keep any groups.

    A fold does not hold out the last rows of a class, or the groups that have them.
    """
    if isinstance(folds, int | np.integer):
        folds = folds_for(rows.y, int(folds), seed, rows.groups)
    if rows.groups is not None and len(np.unique(rows.groups)) < 2:
        raise InputError(
            "The training rows are all of one group, so none can be held out to tune or to "
            "calibrate. That needs at least three groups in all."
        )
    families = np.arange(len(rows.y)) if rows.groups is None else rows.groups
    is_used, kept = np.ones(len(rows.y), bool) if rows.weights is None else rows.weights > 0, []
    for train, test in _indices(folds, rows, "folds"):
        lacking = np.setdiff1d(rows.y[is_used], rows.y[train[is_used[train]]])
        is_needed = np.isin(families[test], families[np.isin(rows.y, lacking)])
        if not is_needed.all():
            kept.append(
                (np.union1d(train, test[is_needed]) if is_needed.any() else train, test[~is_needed])
            )
    if not kept:
        labels, counts = np.unique(rows.y, return_counts=True)
        raise InputError(
            f"No training row can be held out to tune or to calibrate: class "
            f"{labels.tolist()[counts.argmin()]!r} would be left with none. Each class needs at "
            "least two training rows, in different groups."
        )
    return Folds(rows, kept)


def folds_for(y: Labels, n_folds: int, seed: int = 0, groups: Integers | None = None) -> Any:
    """Return shuffled, stratified folds: fewer than `n_folds` if a class or the groups are few."""
    most = int(np.unique(y, return_counts=True)[1].min())
    most = most if groups is None else min(most, len(np.unique(groups)))
    kind = StratifiedKFold if groups is None else StratifiedGroupKFold
    return kind(max(min(n_folds, most), 2), shuffle=True, random_state=seed)


def _indices(splitter: Any, rows: Sample, name: str) -> list[Fold]:
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "The least populated class")
            found = split_by(check_cv(splitter), rows.X, rows.y, rows.groups)
        found = [(np.arange(len(rows.y))[a], np.arange(len(rows.y))[b]) for a, b in found]
    except ValueError as error:
        raise InputError(f"The rows cannot be split for training and testing: {error}") from error
    if (groups := rows.groups) is not None and any(
        np.isin(groups[a], groups[b]).any() for a, b in found
    ):
        raise InputError(
            f"{name} puts rows of one group on both sides. Pass a number, or a splitter that keeps "
            "groups together, such as StratifiedGroupKFold."
        )
    return found


def _group_numbers(groups: Any, n_rows: int) -> Integers | None:
    if groups is None:
        return None
    if np.shape(groups) != (n_rows,):
        raise InputError(
            f"There are {n_rows} rows but groups has the shape {np.shape(groups)}. Pass one group "
            "for each row."
        )
    numbers = pd.factorize(np.asarray(groups), sort=True)[0]
    if numbers.min() < 0:
        raise InputError(f"groups is missing at row {numbers.argmin()}. Give every row a group.")
    return numbers


def _stratified_splits(codes: Integers, count: int, share: float, seed: int) -> list[Fold]:
    """Return random splits in which every class has a training row. A lone row only trains."""
    splitter = StratifiedShuffleSplit(count, train_size=share, random_state=seed)
    is_lone, found = np.bincount(codes)[codes] == 1, []
    others = np.flatnonzero(~is_lone)
    for train, test in _indices(
        splitter, Sample(np.zeros((len(others), 1)), codes[others]), "splits"
    ):
        train, test = np.append(others[train], np.flatnonzero(is_lone)), others[test]
        firsts = [np.argmax(codes[test] == code) for code in np.setdiff1d(codes, codes[train])]
        found.append((np.append(train, test[firsts]), np.delete(test, firsts)))
    return found


def _splits_of_groups(rows: Sample, count: int, share: float, seed: int) -> list[Fold]:
    def complete() -> Iterator[Fold]:
        drawn = GroupShuffleSplit(_ATTEMPTS * count, train_size=share, random_state=seed)
        n_classes = len(np.unique(rows.y))
        for sides in drawn.split(rows.X, rows.y, rows.groups):
            if all(len(np.unique(rows.y[side])) == n_classes for side in sides):
                yield sides

    if not np.any(rows.groups) or len(found := list(islice(complete(), count))) < count:
        raise InputError(
            "The groups cannot be split so that the training and the test rows both have every "
            "class. Each class needs rows in at least two groups."
        )
    return found


class Answers(NamedTuple):
    """A classifier's predictions with the rejected ones masked, and how sure it is of each.

    A row that is `tied` between two classes counts as half right when it must be answered. The
    confidence is NaN for a classifier that has no score.
    """

    labels: np.ma.MaskedArray
    confidence: Floats
    tied: Mask | None = None

    @classmethod
    def of(cls, model: Any, X: Floats) -> "Answers":
        """Ask any fitted classifier."""
        labels, inner = metrics.predict_or_reject(model, X), unwrap(model, None)[0]
        if not any(hasattr(inner, name) for name in _SURENESS):
            return cls(labels, np.full(len(labels), np.nan))
        return cls(labels, metrics.confidence_of(model, X), metrics.ties_of(model, X))

    def take(self, index: Any) -> "Answers":
        """Select rows."""
        return Answers._make(None if array is None else array[index] for array in self)


def score_answers(
    y: Labels,
    answers: np.ma.MaskedArray,
    confidence: Floats,
    xi: float,
    cost: float,
    tied: Mask | None = None,
    weights: Floats | None = None,
) -> dict[str, float]:
    """Return the paper's five scores, the accuracy when forced to answer, Chow's cost and AURC."""
    has_scores = not np.isnan(confidence).all()
    confidence = confidence if has_scores else np.zeros(len(y))
    curve = metrics.risk_coverage_curve(y, answers, confidence, weights, tied=tied)
    five = metrics.rejection_scores(y, answers, xi, weights)
    return five._asdict() | {
        "accuracy": 1 - float(curve.risk[-1]),
        "chow": five.MC + cost * five.R,
        "aurc": curve.area if has_scores else np.nan,
    }
