"""A bare variant as a scikit-learn classifier."""

from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator, ClassifierMixin
from sklearn.utils import Tags
from sklearn.utils.multiclass import check_classification_targets
from sklearn.utils.validation import check_is_fitted, validate_data

from esmopt._support.docstrings import documented
from esmopt._typing import Floats, Labels, Mask
from esmopt.errors import InputError
from esmopt.formulations import Formulation
from esmopt.geometry.separation import DEFAULT_THRESHOLD
from esmopt.metrics import answer_by_margin
from esmopt.metrics.rules import Rule, check_rule, scores_by
from esmopt.solution import Solution
from esmopt.solvers import Solver

_PARTS: dict[str, Any] = {"formulation": Formulation, "solver": Solver}


@documented()
class VariantClassifier(ClassifierMixin, BaseEstimator):
    """One formulation and solver as a scikit-learn classifier of two classes, with nothing added.

    It fits the ellipsoid on the columns as they are given. Unlike :class:`ESMClassifier`, it has no
    encoder, feature map, calibration or outlier test. For more classes, wrap it in
    ``OneVsOneClassifier``.

    Parameters
    ----------
    formulation : Formulation or str
        The training problem, or its name.
    solver : Solver or str
        The solver, or its name.
    rule : {"separation", "clearance"} or callable
        The score whose sign classifies: :meth:`Solution.separation` (the paper's r),
        :meth:`Solution.clearance`, or your own ``rule(solution, Z)``.
    threshold : float
        A row is rejected if its score is 0, or is below this in absolute value: the paper's ε.

    Attributes
    ----------
    solution_ : Solution
        The fitted ellipsoid, with its objective and status.
    classes_ : array of shape (2,)
        The labels. A positive score predicts the second.

    Examples
    --------
    >>> from esmopt import datasets
    >>> X, y = datasets.make_toy("blobs", 40)
    >>> VariantClassifier("midpoint", "smooth").fit(X, y).score(X, y) > 0.9
    True
    """

    solution_: Solution

    def __init__(
        self,
        formulation: Formulation | str = "compact",
        solver: Solver | str = "smooth",
        rule: Rule = "separation",
        threshold: float = DEFAULT_THRESHOLD,
    ) -> None:
        self.formulation = formulation
        self.solver = solver
        self.rule = rule
        self.threshold = threshold

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.classifier_tags.multi_class = False
        return tags

    def set_params(self, **params: Any) -> Self:
        """Set parameters.

        Parameters
        ----------
        **params : dict
            New values. A key such as ``formulation__c1`` replaces that part by a changed copy,
            because parts are immutable.

        Returns
        -------
        VariantClassifier
            This estimator.
        """
        fields: dict[str, dict[str, Any]] = {}
        for key in list(params):
            role, _, field = key.partition("__")
            if field and role in _PARTS:
                fields.setdefault(role, {})[field] = params.pop(key)
        super().set_params(**params)
        for role, changes in fields.items():
            setattr(self, role, _PARTS[role].resolve(getattr(self, role)).replace(**changes))
        return self

    def fit(self, X: ArrayLike, y: ArrayLike, sample_weight: ArrayLike | None = None) -> Self:
        """Solve the formulation on X and y.

        Returns
        -------
        VariantClassifier
            This estimator.
        """
        check_rule(self.rule, self.threshold)
        variant = Formulation.resolve(self.formulation).solve(self.solver)
        points, labels = validate_data(self, X, y, dtype=np.float64)
        check_classification_targets(labels)
        if (n_classes := len(np.unique(labels))) > 2:
            raise InputError(
                f"Only binary classification is supported, and y has {n_classes} classes. Wrap "
                "this classifier in OneVsOneClassifier, or use ESMClassifier."
            )
        self.solution_ = variant.fit(points, labels, sample_weight=sample_weight)
        self.classes_ = self.solution_.classes
        return self

    def decision_function(self, X: ArrayLike) -> Floats:
        """Return the rule's score, which is positive for the second class.

        Returns
        -------
        array of shape (rows,)
        """
        check_is_fitted(self)
        points = validate_data(self, X, dtype=np.float64, reset=False)
        return scores_by(self.rule, self.solution_, points)

    def predict(self, X: ArrayLike) -> Labels:
        """Predict every row by the sign of its score. A score of 0 gives the first class.

        Returns
        -------
        array of shape (rows,)
        """
        return np.ma.getdata(self.predict_or_reject(X))

    def predict_or_reject(self, X: ArrayLike) -> np.ma.MaskedArray:
        """Return the predictions, with the rejected rows masked.

        Returns
        -------
        MaskedArray of shape (rows,)
        """
        scores = self.decision_function(X)
        return answer_by_margin(self.classes_, scores, self.threshold)

    def reject(self, X: ArrayLike) -> Mask:
        """Tell which rows are rejected.

        Returns
        -------
        array of bool of shape (rows,)
        """
        return np.ma.getmaskarray(self.predict_or_reject(X))
