"""A bare variant as a scikit-learn classifier."""

from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator, ClassifierMixin
from sklearn.utils import Tags
from sklearn.utils.multiclass import check_classification_targets
from sklearn.utils.validation import check_is_fitted, validate_data

from esmopt._support.checks import check_classes
from esmopt._support.docstrings import documented
from esmopt._support.names import split_fields
from esmopt._support.rows import LabelledRows, glimpse, leads_of
from esmopt._support.sparse_rows import distinct_rows
from esmopt._typing import Floats, Integers, Labels, Mask
from esmopt.formulations import Formulation
from esmopt.formulations.base import has_low_rank
from esmopt.selection.multi_class import (
    SPREAD_ROWS,
    check_multi_class,
    clearance_spread,
    solve_groups,
    spread_of,
)
from esmopt.selection.rules import (
    Rule,
    Threshold,
    answer_by_lead,
    check_rule,
    least_by_class,
    rule_for,
    scores_by,
    threshold_for,
)
from esmopt.solution import Solution
from esmopt.solvers import Solver

_PARTS: dict[str, Any] = {"formulation": Formulation, "solver": Solver}


@documented()
class VariantClassifier(ClassifierMixin, BaseEstimator):
    """One formulation and solver as a scikit-learn classifier, with nothing added.

    It fits on the columns as they are given. Unlike :class:`ESMClassifier`, it has no encoder,
    calibration or outlier test. For probabilities and guarantees, wrap it in
    :class:`RejectingClassifier`.

    Parameters
    ----------
    formulation : Formulation or str
        The training problem, or its name.
    solver : Solver or str
        The solver, or its name.
    rule : {"auto", "separation", "clearance"}, callable or None
        The score that classifies: :meth:`Solution.separation` (the paper's r),
        :meth:`Solution.clearance`, or your own ``rule(solution, Z)``. "auto" is the clearance for
        the midpoint formulation, and r for the others. None is r on two classes, and "auto" on
        more.
    threshold : float, "auto" or None
        A row is rejected if its :meth:`confidence` is 0, or is below this: the paper's ε. "auto" is
        0.1 for r, and else 0.1 times the typical size of the training rows' scores. None is "auto"
        on more than two classes or with ``rule="auto"``, and else 0.1.
    multi_class : {"auto", "joint", "ovo"}
        With more than two classes, fit one ellipsoid between them all ("joint"), or one for each
        pair of classes ("ovo"). "auto" is "joint" for the midpoint formulation with a nonlinear
        kernel, and "ovo" otherwise.

    Attributes
    ----------
    solutions_ : list of Solution
        One solution, or with "ovo" one for each pair of classes: (0, 1), (0, 2), …, (1, 2), ….
    solution_ : Solution
        The solution, if there is only one.
    classes_ : array of shape (classes,)
        The labels, in sorted order.
    threshold_ : float
        The least :meth:`confidence` that is accepted.

    Examples
    --------
    >>> from sklearn.datasets import load_iris
    >>> from esmopt import MidpointFormulation
    >>> X, y = load_iris(return_X_y=True)
    >>> model = VariantClassifier(MidpointFormulation(kernel="rbf", norm="nuclear")).fit(X, y)
    >>> model.score(X, y) > 0.9, model.solution_.gap <= 0.001
    (True, True)
    """

    solutions_: list[Solution]
    solution_: Solution
    _spread: float

    def __init__(
        self,
        formulation: Formulation | str = "compact",
        solver: Solver | str = "smooth",
        rule: Rule | None = None,
        threshold: Threshold | None = None,
        multi_class: str = "auto",
    ) -> None:
        self.formulation = formulation
        self.solver = solver
        self.rule = rule
        self.threshold = threshold
        self.multi_class = multi_class

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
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
        others, fields = split_fields(params, _PARTS)
        super().set_params(**others)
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
        return self._fit(X, y, sample_weight)

    def decision_function(self, X: ArrayLike) -> Floats:
        """Return the rule's scores. Of two classes, a positive score predicts the second.

        Of more classes, the greatest predicts. With "ovo", a class's score is its least against
        another class.

        Returns
        -------
        array of shape (rows,) or (rows, classes)
        """
        if len(scores := self._scores(X)) == 1:
            return scores[0]
        return least_by_class(np.column_stack(scores), len(self.classes_))

    def confidence(self, X: ArrayLike) -> Floats:
        """Return by how much the predicted class's score leads that of its closest rival.

        Returns
        -------
        array of shape (rows,)
        """
        return np.maximum(self._leads(X).max(axis=1), 0)

    def predict(self, X: ArrayLike) -> Labels:
        """Predict every row, including those that are rejected. A tie gives the earlier class.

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
        leads = self._leads(X)
        return answer_by_lead(self.classes_, leads, self.threshold_)

    def reject(self, X: ArrayLike) -> Mask:
        """Tell which rows are rejected.

        Returns
        -------
        array of bool of shape (rows,)
        """
        return np.ma.getmaskarray(self.predict_or_reject(X))

    @property
    def threshold_(self) -> float:
        check_is_fitted(self)
        rules = self.rule, self._rule
        return threshold_for(self.threshold, *rules, len(self.classes_), self._spread)

    @property
    def _rule(self) -> Rule:
        return rule_for(self.rule, Formulation.resolve(self.formulation), len(self.classes_))

    def _fit(self, X: Any, y: Any, sample_weight: Any, start: Any = None) -> Self:
        check_rule(self.rule, self.threshold)
        check_multi_class(self.multi_class)
        variant = Formulation.resolve(self.formulation).solve(self.solver)
        points, labels = validate_data(self, X, y, dtype=np.float64, accept_sparse="csr")
        check_classification_targets(labels)
        checked, classes, weights, _ = check_classes(points, labels, sample_weight, True)
        rows = LabelledRows(checked, np.searchsorted(classes, labels), weights)
        kept = np.arange(len(labels))
        if not _keeps_released_results(variant.formulation, len(classes)):
            kept, rows = _with_copies_merged(rows)
        solutions = solve_groups(variant, self.multi_class, rows, classes, start)
        return self._around([solution._with_rows(kept) for solution in solutions], points)

    def _around(self, solutions: list[Solution], X: Any, spread: float | None = None) -> Self:
        """Become the fitted classifier of some solutions. X are rows like their training rows."""
        self.solutions_ = solutions
        self.classes_ = np.unique(np.concatenate([solution.classes for solution in solutions]))
        self.__dict__.pop("solution_", None)
        if len(solutions) == 1:
            self.solution_ = solutions[0]
        if spread is None and callable(rule := self._rule):
            usual = glimpse(X, SPREAD_ROWS)
            spread = float(np.mean([spread_of(scores_by(rule, own, usual)) for own in solutions]))
        self._spread = spread or float(np.mean([clearance_spread(own.rule) for own in solutions]))
        return self

    def _scores(self, X: Any) -> list[Floats]:
        """Return the rule's scores by each ellipsoid."""
        check_is_fitted(self)
        points = validate_data(self, X, dtype=np.float64, accept_sparse="csr", reset=False)
        return [scores_by(self._rule, solution, points) for solution in self.solutions_]

    def _leads(self, X: Any) -> Floats:
        if len(scores := self._scores(X)) == 1:
            return leads_of(scores[0])
        return least_by_class(np.column_stack(scores), len(self.classes_))

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "solution_" in state:  # an earlier release has only that
            state = {"solutions_": [state["solution_"]], "_spread": 1.0} | state
        super().__setstate__({"multi_class": "auto"} | state)


def _keeps_released_results(formulation: Formulation, n_classes: int) -> bool:
    """Tell whether the rows must stay in their order, because a released result depends on it."""
    has_features = formulation.kernel is not None or has_low_rank(formulation)
    return n_classes == 2 and not ("convex" in formulation.structures and has_features)


def _with_copies_merged(rows: LabelledRows) -> tuple[Integers, LabelledRows]:
    """Return rows that are repeated or have whole weights once each, sorted, and their indices.

    A solver stops near an optimum, along a path that depends on the rows' order. In this form,
    a weight of k gives the very same fit as k copies, as scikit-learn asks, and not only as good.
    """
    keys = distinct_rows(rows.X)[1] * rows.n_classes + rows.codes
    _, kept, places = np.unique(keys, return_index=True, return_inverse=True)
    weights = np.bincount(places, rows.weights).astype(float)
    if np.any(rows.weights % 1) or np.all(weights <= 1):
        return np.arange(len(keys)), rows
    return kept, rows.take(kept)._replace(weights=weights)
