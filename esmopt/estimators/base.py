"""The estimators' side of scikit-learn's contract: input checks and the prediction methods."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator, ClassifierMixin
from sklearn.utils.metaestimators import available_if
from sklearn.utils.validation import check_is_fitted, validate_data

from esmopt._support.docstrings import documented
from esmopt._typing import Floats, Labels, Mask
from esmopt.encoding.frames import as_table
from esmopt.estimators.model import FittedModel
from esmopt.estimators.rejection import Answers
from esmopt.solution import Solution

TABLE = "table of shape (rows, columns): A frame or an array, with any text, dates and empty cells."


@documented(X=TABLE)
class RejectingClassifier(ClassifierMixin, BaseEstimator):
    """A classifier that answers from a :class:`FittedModel`."""

    calibrate: bool
    _model: FittedModel

    def predict(self, X: Any) -> Labels:
        """Return a class for every row, even for those that :meth:`reject` marks.

        Returns
        -------
        array of shape (rows,)
        """
        codes = self._answer(X, screen=False).codes
        return self.classes_[codes]

    def decision_function(self, X: Any) -> Floats:
        """Return the log-odds of the later class, or with more classes their log-probabilities.

        Without calibration it returns r, or each class's least r against another.

        Returns
        -------
        array of shape (rows,) or (rows, classes)
        """
        scores = self._answer(X, screen=False).scores
        if len(self.classes_) > 2:
            return scores
        return scores[:, 1] - scores[:, 0] if self.calibrate else scores[:, 1]

    @available_if(lambda self: self.calibrate)
    def predict_proba(self, X: Any) -> Floats:
        """Return calibrated class probabilities. They say nothing about outliers.

        Returns
        -------
        array of shape (rows, classes)
        """
        return np.exp(self._answer(X, screen=False).scores)

    @available_if(lambda self: self.calibrate)
    def predict_log_proba(self, X: Any) -> Floats:
        """Return the logarithm of :meth:`predict_proba`.

        Returns
        -------
        array of shape (rows, classes)
        """
        return self._answer(X, screen=False).scores

    def separation(self, X: Any) -> Floats:
        """Return the paper's r⁺; with more than two classes, one column for each pair.

        Returns
        -------
        array of shape (rows,) or (rows, pairs of classes)
        """
        separation = fitted_model(self).separation(self._read(X))
        return separation[:, 0] if len(self.classes_) == 2 else separation

    def novelty(self, X: Any) -> Floats:
        """Return how unlike the training rows each row is. An ordinary row has about 1.

        Returns
        -------
        array of shape (rows,)
        """
        return fitted_model(self).novelty(self._read(X))

    def unfamiliar_column(self, X: Any) -> Labels:
        """Return, for each row, the name of the column that adds most to its :meth:`novelty`.

        Returns
        -------
        array of str of shape (rows,)
        """
        return self.columns_["column"].to_numpy(object)[self._model.unfamiliar(self._read(X))]

    def confidence(self, X: Any) -> Floats:
        """Return the value that is held against `threshold_`, or 0 for an outlier.

        It is the top probability, or the absolute value of r where `threshold` is given.

        Returns
        -------
        array of shape (rows,)
        """
        return np.maximum(self._answer(X).confidence, 0)

    def reject(self, X: Any) -> Mask:
        """Tell which rows the classifier abstains on.

        Returns
        -------
        array of bool of shape (rows,)
        """
        return self._answer(X).rejected

    def reject_reason(self, X: Any) -> Labels:
        """Return "ambiguous", "outlier" or "empty" for each rejected row, and "" for the others.

        Returns
        -------
        array of str of shape (rows,)
        """
        return self._answer(X).reasons

    def predict_or_reject(self, X: Any) -> np.ma.MaskedArray:
        """Return the classes as a masked array, with the rejected rows masked.

        Returns
        -------
        MaskedArray of shape (rows,)
        """
        return self._answer(X).masked(self.classes_)

    def predict_frame(self, X: Any) -> pd.DataFrame:
        """Return the columns `prediction`, `rejected`, `reason` and `score` from one pass.

        The score is :meth:`confidence`. A DataFrame's index is kept.

        Returns
        -------
        DataFrame of shape (rows, 4)
        """
        index = X.index if isinstance(X, pd.DataFrame) else None
        return self._answer(X).frame(self.classes_, index)

    @property
    def solutions_(self) -> list[Solution]:
        return fitted_model(self).geometry.ellipsoids.solutions

    @property
    def threshold_(self) -> float:
        return fitted_model(self).policy.threshold

    @property
    def columns_(self) -> pd.DataFrame:
        return fitted_model(self).encoder.report()

    @property
    def feature_importances_(self) -> Floats:
        if (importances := fitted_model(self).importances) is None:
            raise AttributeError("feature_importances_ come from the learned kernel. Use that one.")
        return importances.copy()

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "_model")

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = tags.input_tags.allow_nan = tags.input_tags.string = True
        return tags

    def _answer(self, X: Any, screen: bool = True) -> Answers:
        cells = self._read(X)
        answers = self._model.answer(cells, screen)
        self._model.warn_of_many_outliers(cells, answers.reasons == "outlier")
        return answers

    def _read(self, X: Any) -> Floats:
        check_is_fitted(self)
        table = validate_data(self, as_table(X), reset=False, skip_check_array=True)
        decimal = self.schema_.decimal if hasattr(self, "schema_") else None
        self._model.warn_of_empty_columns(cells := self._model.encoder.read(table, decimal))
        return cells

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


def fitted_model(classifier: RejectingClassifier) -> FittedModel:
    """Return the stages that a classifier answers from, to save them, plot them or stream rows."""
    check_is_fitted(classifier)
    return classifier._model


def restore_model(classifier: RejectingClassifier, model: FittedModel) -> None:
    """Give a classifier stages that were fitted earlier."""
    classifier._model = model
