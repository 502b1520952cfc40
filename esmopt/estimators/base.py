"""The estimators' side of scikit-learn's contract: input checks and the prediction methods."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator, ClassifierMixin
from sklearn.utils.class_weight import compute_class_weight
from sklearn.utils.metaestimators import available_if
from sklearn.utils.multiclass import check_classification_targets
from sklearn.utils.validation import check_is_fitted, validate_data

from esmopt._typing import Floats, Labels, Mask
from esmopt.checks import check_classes_weighted, check_labels, check_points, check_row_weights
from esmopt.errors import InputError, TooLargeError
from esmopt.estimators.machine import Rows, balance
from esmopt.estimators.model import Model, Verdict
from esmopt.solution import Solution

MAX_CLASSES = 100

_ARRAYS: dict[str, Any] = {"accept_sparse": "csr", "dtype": np.float64, "ensure_all_finite": False}


class RejectingClassifier(ClassifierMixin, BaseEstimator):
    """A classifier that answers from a :class:`Model`."""

    calibrate: bool
    _model: Model

    def predict(self, X: Any) -> Labels:
        """Return a class for every row, even for those that :meth:`reject` marks."""
        codes = self._decide(X).codes
        return self.classes_[codes]

    def decision_function(self, X: Any) -> Floats:
        """Return the log-odds of the later class, or with more classes their log-probabilities.

        Without calibration it returns r, or each class's least r against another.
        """
        scores = self._decide(X).scores
        if len(self.classes_) > 2:
            return scores
        return scores[:, 1] - scores[:, 0] if self.calibrate else scores[:, 1]

    @available_if(lambda self: self.calibrate)
    def predict_proba(self, X: Any) -> Floats:
        """Return calibrated class probabilities. They say nothing about outliers."""
        return np.exp(self._decide(X).scores)

    def separation(self, X: Any) -> Floats:
        """Return the paper's r⁺; with more than two classes, one column for each pair."""
        points = self._check_rows(X)
        separation = self._model.machine.place(points).separation
        return separation[:, 0] if len(self.classes_) == 2 else separation

    def confidence(self, X: Any) -> Floats:
        """Return the value that is held against `threshold_`, or 0 for a far point.

        It is the top probability, or the absolute value of r if the rule is a threshold on r.
        """
        return np.maximum(self._decide(X).confidence, 0)

    def reject(self, X: Any) -> Mask:
        """Tell which rows the classifier abstains on."""
        return self._decide(X).rejected

    def reject_reason(self, X: Any) -> Labels:
        """Return "ambiguous" or "outlier" for each rejected row, and "" for the others."""
        return self._decide(X).reasons

    def predict_or_reject(self, X: Any) -> np.ma.MaskedArray:
        """Return the classes as a masked array, with the rejected rows masked."""
        verdict = self._decide(X)
        return np.ma.array(self.classes_[verdict.codes], mask=verdict.rejected)

    def predict_frame(self, X: Any) -> pd.DataFrame:
        """Return the columns `prediction`, `rejected`, `reason` and `score` from one pass.

        The score is :meth:`confidence`. A DataFrame's index is kept.
        """
        verdict = self._decide(X)
        columns = {
            "prediction": self.classes_[verdict.codes],
            "rejected": verdict.rejected,
            "reason": verdict.reasons,
            "score": np.maximum(verdict.confidence, 0),
        }
        return pd.DataFrame(columns, index=X.index if isinstance(X, pd.DataFrame) else None)

    @property
    def solutions_(self) -> list[Solution]:
        check_is_fitted(self)
        return self._model.machine.solutions

    @property
    def threshold_(self) -> float:
        check_is_fitted(self)
        return self._model.judge.threshold

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "_model")

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags

    def _decide(self, X: Any) -> Verdict:
        points = self._check_rows(X)
        return self._model.decide(points)

    def _check_rows(self, X: Any) -> Floats:
        check_is_fitted(self)
        return check_points(validate_data(self, X, reset=False, **_ARRAYS))

    @contextmanager
    def _refitting(self) -> Iterator[None]:
        """Clear the last fit, and bring it back whole if this one fails."""
        before = dict(vars(self))
        for name in before:
            if name.endswith("_"):
                delattr(self, name)
        try:
            yield
        except BaseException:
            self.__dict__ = before
            raise

    def _check_training_data(
        self, X: Any, y: ArrayLike, sample_weight: ArrayLike | None, class_weight: Any
    ) -> Rows:
        X, y = validate_data(self, X, y, **_ARRAYS)
        points = check_points(X)
        self.classes_, codes = check_labels(y, len(points))
        check_classification_targets(y)
        if len(self.classes_) > MAX_CLASSES:
            raise TooLargeError(
                f"y has {len(self.classes_):,} classes, past the limit of {MAX_CLASSES}: each pair "
                "needs an ellipsoid. Check that y is the label column, or merge rare classes."
            )
        weights = check_row_weights(sample_weight, len(points))
        check_classes_weighted(self.classes_, codes, weights)
        if class_weight == "balanced":
            weights = balance(codes, weights)
        elif class_weight is not None:
            factors = compute_class_weight(class_weight, classes=self.classes_, y=y)
            if not np.all(np.isfinite(factors) & (factors >= 0)):
                raise InputError(
                    "class_weight has a negative or non-finite value. Use weights > 0."
                )
            weights = weights * factors[codes]
            check_classes_weighted(self.classes_, codes, weights)
        return Rows(points, codes, weights)
