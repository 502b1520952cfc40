"""The estimators' side of scikit-learn's contract: input checks and the prediction methods."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse
from sklearn.base import BaseEstimator, ClassifierMixin
from sklearn.utils.metaestimators import available_if
from sklearn.utils.validation import check_is_fitted, validate_data

from esmopt._support.docstrings import documented
from esmopt._typing import Floats, Labels, Mask
from esmopt.solution import Solution
from esmopt.tabular.encoding.frames import as_table
from esmopt.tabular.model import FittedModel
from esmopt.tabular.rejection import Answers
from esmopt.tabular.wide import WideModel

TABLE = (
    "table of shape (rows, columns): A data frame or an array. It may hold text, dates and "
    "missing cells."
)


@documented(X=TABLE)
class TablePredictor(ClassifierMixin, BaseEstimator):
    """A classifier whose predictions come from a :class:`FittedModel`."""

    calibrate: bool
    _model: FittedModel

    def predict(self, X: Any) -> Labels:
        """Return a class for every row, including the rows that :meth:`reject` would reject.

        Returns
        -------
        array of shape (rows,)
        """
        codes = self._answer(X, screen=False).codes
        return self.classes_[codes]

    def decision_function(self, X: Any) -> Floats:
        """Return the log-odds of ``classes_[1]``, or each class's log-probability if over two.

        With ``calibrate=False`` it returns the paper's score r instead. With more than two classes,
        each class then gets its least r against any other class.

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
        """Return the calibrated probability of each class.

        The probabilities ignore the outlier test, so an outlier can have a high one.
        :meth:`confidence` combines both.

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
        """Return the paper's score r⁺, as :meth:`Solution.separation` defines it.

        With more than two classes, there is a column for each pair of classes, in the order (0, 1),
        (0, 2), …, (1, 2), ….

        Returns
        -------
        array of shape (rows,) or (rows, pairs of classes)
        """
        separation = fitted_model(self).separation(self._read(X))
        return separation[:, 0] if len(self.classes_) == 2 else separation

    def novelty(self, X: Any) -> Floats:
        """Return an outlier score: how unlike the training rows each row is.

        An ordinary row scores about 1. The score is the row's distance from its nearest training
        rows, relative to how far apart those rows are.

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
        """Return each row's confidence. A row is rejected if this is below `threshold_`.

        The confidence is the highest class probability. With `threshold` or ``calibrate=False``, it
        is \\|r\\| instead. It is 0 for an outlier and for a row with no values.

        Returns
        -------
        array of shape (rows,)
        """
        return np.maximum(self._answer(X).confidence, 0)

    def reject(self, X: Any) -> Mask:
        """Return True for each row that the classifier rejects.

        Returns
        -------
        array of bool of shape (rows,)
        """
        return self._answer(X).rejected

    def reject_reason(self, X: Any) -> Labels:
        """Return why each row is rejected, or "" if it is accepted.

        The reason is "ambiguous" if the row's confidence is too low, "outlier" if it is unlike the
        training rows, and "empty" if it has no values.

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
        """Return a table with the columns `prediction`, `rejected`, `reason` and `score`.

        They are the results of :meth:`predict`, :meth:`reject`, :meth:`reject_reason` and
        :meth:`confidence`, computed in one pass. If X is a DataFrame, its index is kept.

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
            raise AttributeError(
                "feature_importances_ needs the classifier's own learned kernel, and not a "
                "formulation's. Fit ESMClassifier(kernel='learned'), or use "
                "sklearn.inspection.permutation_importance."
            )
        return importances.copy()

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "_model")

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = tags.input_tags.allow_nan = tags.input_tags.string = True
        return tags

    def _forms(self, X: Any) -> list[Floats]:
        """Return each ellipsoid's form q for a plot, or none if they lie in a feature space."""
        encoder, geometry = self._model.encoder, self._model.geometry
        if geometry.map is not None and not getattr(geometry.map, "is_linear", False):
            return []
        mapped = geometry.transform(encoder.expand(encoder.read(X)))
        return [solution.ellipsoid.form(mapped) for solution in self.solutions_]

    def _features(self, X: Any) -> tuple[Floats, Floats, list[str]]:
        """Return rows as a single ellipsoid sees them, and their encoded columns with names."""
        encoder, geometry = self._model.encoder, self._model.geometry
        mapped = geometry.transform(encoded := encoder.expand(self._read(X)))
        names = [encoder.name_of(place) for place in getattr(encoder, "owners", ())]
        return np.diff(mapped) if geometry.ellipsoids.on_axes else mapped, encoded, names

    def _answer(self, X: Any, screen: bool = True) -> Answers:
        cells = self._read(X)
        answers = self._model.answer(cells, screen)
        self._model.warn_of_many_outliers(cells, answers.reasons == "outlier")
        return answers

    def _read(self, X: Any) -> Floats:
        check_is_fitted(self)
        is_kept = sparse.issparse(X) and isinstance(self._model, WideModel)
        table = validate_data(
            self, X if is_kept else as_table(X), reset=False, skip_check_array=True
        )
        decimal = self.schema_.decimal if hasattr(self, "schema_") else None
        self._model.warn_of_empty_columns(cells := self._model.encoder.read(table, decimal))
        return cells

    @contextmanager
    def _refitting(self) -> Iterator[None]:
        """Clear the last fit, and restore it if the new fit fails."""
        before = dict(vars(self))
        for name in before:
            if name.endswith("_"):
                delattr(self, name)
        try:
            yield
        except BaseException:
            self.__dict__ = before
            raise


def fitted_model(classifier: TablePredictor) -> FittedModel:
    """Return a classifier's fitted stages, to save them, plot them or predict in batches."""
    check_is_fitted(classifier)
    return classifier._model


def restore_model(classifier: TablePredictor, model: FittedModel) -> None:
    """Give a classifier stages that were fitted earlier."""
    classifier._model = model
