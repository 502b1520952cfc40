"""The wrapper that lets any scikit-learn classifier reject, with or without a guarantee."""

from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator, ClassifierMixin, MetaEstimatorMixin, is_regressor
from sklearn.frozen import FrozenEstimator
from sklearn.utils import Tags, _safe_indexing, check_random_state, get_tags, indexable
from sklearn.utils.multiclass import check_classification_targets
from sklearn.utils.validation import check_is_fitted, column_or_1d

from esmopt._support.checks import check_classes_weighted, check_labels, check_row_weights
from esmopt._support.docstrings import documented
from esmopt._typing import Floats, Integers, Labels, Mask
from esmopt.errors import InputError, held_warnings
from esmopt.estimators.probabilities import calibrate, pair_scores, probabilities
from esmopt.estimators.routing import fit_copy
from esmopt.selection.calibration import Calibration
from esmopt.selection.folds import find_families, make_folds, set_aside
from esmopt.selection.rejection import (
    TESTING_SHARE,
    Goal,
    HeldOutRows,
    RejectionRule,
    Verdict,
    masked_labels,
)

_ANY = "table of shape (rows, columns): Whatever `estimator` takes."


class _Data(NamedTuple):
    """The arguments of `fit`. `families` are the sets of rows that are held out together."""

    X: Any
    y: Labels
    codes: Integers
    weights: Floats
    families: Integers
    given: dict[str, Any]

    def rows(self, index: Integers) -> Any:
        """Return some rows of X."""
        return (
            self.X
            if np.array_equal(index, np.arange(len(self.y)))
            else _safe_indexing(self.X, index)
        )

    def fit(self, estimator: Any, index: Integers) -> Any:
        """Return a copy of an estimator that is fitted on some rows."""
        own = (None if v is None else _safe_indexing(v, index) for v in self.given.values())
        return fit_copy(estimator, self.rows(index), self.y[index], *own)

    def held_out(self, proba: Floats, index: Integers) -> HeldOutRows:
        """Return some rows with their probabilities, as a goal takes them."""
        return HeldOutRows(lambda rule: rule.judge(proba), self.codes[index], self.weights[index])


@documented(X=_ANY)
class RejectingClassifier(MetaEstimatorMixin, ClassifierMixin, BaseEstimator):
    """Any scikit-learn classifier, with the option to reject the rows that it is unsure of.

    It rejects by the estimator's probabilities alone, in place of any threshold or outlier test
    that the estimator has. An estimator with no probabilities is calibrated on held-out rows. Give
    at most one of `reject_cost`, `coverage`, `max_error` and `max_class_error`. The default is
    ``reject_cost=0.25``.

    Parameters
    ----------
    estimator : classifier
        The classifier. A ``FrozenEstimator`` is not refitted: the rows given to :meth:`fit`, which
        it must not have seen, only set the calibration and the threshold.
    reject_cost : float, optional
        The cost of a rejection, where an error costs 1. A row is rejected if its highest
        probability is below 1 − reject_cost (Chow's rule).
    coverage : float, optional
        Accept about this fraction of the rows, the most confident first.
    max_error : float, optional
        Guarantee that the error rate among accepted rows is at most this. The guarantee is tested
        on 30% of the rows, which are not used for training, or on 70% if `estimator` is frozen.
    max_class_error : float, optional
        Accept, on average, at most this fraction of each class's rows with a wrong label. Each
        class needs 1 / max_class_error − 1 rows. That is exact if `estimator` is frozen. Otherwise
        the cuts come from the folds' models, and hold as far as the final model is like those.
    confidence_level : float
        The probability with which the guarantee of `max_error` holds.
    cv : int or splitter
        The cross-validation that gives held-out scores, if any are needed.
    random_state : int, RandomState or None
        Seeds the folds, and the choice of the rows that are set aside.

    Attributes
    ----------
    estimator_ : classifier
        The fitted estimator.
    classes_ : array of shape (classes,)
        The labels, in sorted order.
    threshold_ : float
        The least :meth:`confidence` that is accepted. It is 0 with `max_class_error`.
    cuts_ : array of shape (classes,) or None
        With `max_class_error`, a row is accepted if exactly one class's probability reaches its
        cut. :meth:`predict` then gives that class.

    Examples
    --------
    >>> from sklearn.datasets import load_iris
    >>> from sklearn.svm import SVC
    >>> X, y = load_iris(return_X_y=True)
    >>> model = RejectingClassifier(SVC(), coverage=0.8).fit(X, y)
    >>> answers = model.predict_or_reject(X)
    >>> float(np.mean(answers == y))
    1.0
    """

    estimator_: Any
    _calibration: Calibration | None
    _rule: RejectionRule

    def __init__(
        self,
        estimator: Any,
        reject_cost: float | None = None,
        coverage: float | None = None,
        max_error: float | None = None,
        max_class_error: float | None = None,
        confidence_level: float = 0.9,
        cv: Any = 5,
        random_state: Any = 0,
    ) -> None:
        self.estimator = estimator
        self.reject_cost = reject_cost
        self.coverage = coverage
        self.max_error = max_error
        self.max_class_error = max_class_error
        self.confidence_level = confidence_level
        self.cv = cv
        self.random_state = random_state

    def fit(
        self,
        X: Any,
        y: ArrayLike,
        sample_weight: ArrayLike | None = None,
        groups: ArrayLike | None = None,
    ) -> Self:
        """Fit the estimator, unless it is frozen, and set the threshold.

        Parameters
        ----------
        sample_weight : array of shape (rows,)
            The weights for the estimator, the calibration and `coverage`. The two guarantees count
            each row once.
        groups : array of shape (rows,)
            A group label for each row. The rows of a group are held out together.

        Returns
        -------
        RejectingClassifier
            This estimator, fitted.
        """
        if not hasattr(self.estimator, "__sklearn_tags__") or is_regressor(self.estimator):
            raise InputError(
                f"estimator must be a scikit-learn classifier, such as SVC() or "
                f"VariantClassifier(formulation), and not {self.estimator!r:.60}."
            )
        goal = Goal.of(self.get_params(deep=False))
        rng = np.random.default_rng(check_random_state(self.random_state).randint(2**31 - 1))
        is_frozen = isinstance(self.estimator, FrozenEstimator)
        data, classes = _read(X, y, sample_weight, groups, self.estimator if is_frozen else None)
        fit = self._fit_frozen if is_frozen else self._fit_in_folds
        model, calibration, planning, tested = fit(data, classes, goal, rng)
        rule, testing = RejectionRule(threshold=goal.least_probability), None
        if len(tested):
            # The rows of a group are alike, so only one of them counts as a trial.
            if goal.max_error is not None:
                tested = rng.permutation(tested)
                tested = tested[np.unique(data.families[tested], return_index=True)[1]]
            testing = data.held_out(probabilities(model, calibration, data.rows(tested)), tested)
        if planning is not None:
            rule = goal.planned(rule, testing or planning, classes)
            rule = goal.tested(rule, planning, testing, classes)
        return self._around(model, calibration, rule)

    def predict_proba(self, X: Any) -> Floats:
        """Return the estimator's own probabilities, or else the calibrated ones.

        Returns
        -------
        array of shape (rows, classes)
        """
        check_is_fitted(self)
        return probabilities(self.estimator_, self._calibration, X)

    def predict(self, X: Any) -> Labels:
        """Return a class for every row, including the rows that :meth:`reject` would reject.

        Returns
        -------
        array of shape (rows,)
        """
        codes = self._verdict(X).codes
        return self.classes_[codes]

    def confidence(self, X: Any) -> Floats:
        """Return the probability of the predicted class.

        With `max_error`, any weighting of the classes is undone first.

        Returns
        -------
        array of shape (rows,)
        """
        return self._verdict(X).confidence

    def reject(self, X: Any) -> Mask:
        """Tell which rows are rejected.

        Returns
        -------
        array of bool of shape (rows,)
        """
        return self._verdict(X).is_unsure

    def predict_or_reject(self, X: Any) -> np.ma.MaskedArray:
        """Return the predictions, with the rejected rows masked.

        Returns
        -------
        MaskedArray of shape (rows,)
        """
        verdict = self._verdict(X)
        return masked_labels(self.classes_, verdict.codes, verdict.is_unsure)

    def __sklearn_tags__(self) -> Tags:
        tags, inner = super().__sklearn_tags__(), get_tags(self.estimator)
        tags.input_tags = inner.input_tags
        if inner.classifier_tags is not None:
            tags.classifier_tags.multi_class = inner.classifier_tags.multi_class
            tags.classifier_tags.poor_score = inner.classifier_tags.poor_score
        return tags

    def _around(self, model: Any, calibration: Calibration | None, rule: RejectionRule) -> Self:
        """Become the fitted wrapper of a fitted model."""
        self.estimator_, self._calibration, self._rule = model, calibration, rule
        self.classes_ = np.asarray(model.classes_)
        self.threshold_, self.cuts_ = rule.threshold, rule.cuts
        for name in ("n_features_in_", "feature_names_in_"):
            self.__dict__.pop(name, None)
            if hasattr(model, name):
                setattr(self, name, getattr(model, name))
        return self

    def _verdict(self, X: Any) -> Verdict:
        proba = self.predict_proba(X)
        return self._rule.judge(proba)

    def _fit_in_folds(
        self, data: _Data, classes: Labels, goal: Goal, rng: np.random.Generator
    ) -> tuple[Any, Calibration | None, HeldOutRows | None, Integers]:
        """Return the model, its calibration, the held-out rows and those that are set aside."""
        used, share = np.flatnonzero(data.weights > 0), TESTING_SHARE * bool(goal.max_error)
        is_aside = set_aside(data.codes[used], data.families[used], share, rng)
        used, aside = used[~is_aside], used[is_aside]
        model = data.fit(self.estimator, used)
        has_own = hasattr(model, "predict_proba")
        if has_own and not goal.needs_rows:
            return model, None, None, aside
        if get_tags(self.estimator).input_tags.pairwise:
            raise InputError(
                "A precomputed kernel cannot be split into folds here. Fit the estimator yourself, "
                "and pass it as a FrozenEstimator with the kernel values of other rows."
            )
        cells, groups = np.empty((len(data.y), 0)), data.given["groups"]
        folds = make_folds(self.cv, cells, data.codes, groups, data.families, used, rng)
        with held_warnings():
            fits = [(data.fit(self.estimator, used[train]), used[test]) for train, test in folds]
        held = np.concatenate([used[:0], *(test for _, test in fits)])
        if has_own and fits:
            proba = np.vstack([own.predict_proba(data.rows(test)) for own, test in fits])
            return model, None, data.held_out(proba, held), aside
        scored = [pair_scores(own, data.rows(test)) for own, test in fits]
        calibration = calibrate(scored, data.codes[held], data.weights[held], classes)
        logs = calibration.log_proba(np.vstack([own for own, _ in scored]), len(classes))
        return model, calibration, data.held_out(np.exp(logs), held), aside

    def _fit_frozen(
        self, data: _Data, classes: Labels, goal: Goal, rng: np.random.Generator
    ) -> tuple[Any, Calibration | None, HeldOutRows | None, Integers]:
        """Return the same for a frozen model. A guarantee's own rows must serve nothing else."""
        model, used = self.estimator, np.flatnonzero(data.weights > 0)
        has_own, calibration = hasattr(model, "predict_proba"), None
        # Calibrating two classes keeps the order of their scores, and so changes no cut.
        is_split = goal.max_error or (goal.max_class_error and not has_own and len(classes) > 2)
        share = 1 - TESTING_SHARE if is_split else 0.0
        is_aside = set_aside(data.codes[used], data.families[used], share, rng)
        used, aside = used[~is_aside], used[is_aside]
        if not has_own:
            scored = [pair_scores(model, data.rows(used))]
            calibration = calibrate(scored, data.codes[used], data.weights[used], classes)
        planning = data.held_out(probabilities(model, calibration, data.rows(used)), used)
        return model, calibration, planning, aside


def _read(X: Any, y: Any, sample_weight: Any, groups: Any, frozen: Any) -> tuple[_Data, Labels]:
    """Check the arguments of `fit`, and return them with the classes."""
    if y is None:
        raise InputError("RejectingClassifier requires y to be passed, but the target y is None.")
    X, labels = indexable(X, column_or_1d(y, warn=True))
    check_classification_targets(labels)
    if frozen is None:
        classes, codes = check_labels(labels, len(labels))
    else:
        classes = np.asarray(frozen.classes_)
        if len(unknown := labels[~np.isin(labels, classes)]):
            raise InputError(
                f"y has the label {unknown.tolist()[0]!r}, which the frozen estimator was not "
                f"fitted on. Its classes are {classes.tolist()}."
            )
        codes = np.searchsorted(classes, labels)
    weights = check_row_weights(sample_weight, len(labels))
    check_classes_weighted(classes[np.unique(codes)], np.unique(codes, False, True)[1], weights)
    families = find_families(np.arange(len(labels), dtype=float)[:, None], groups)
    given = {"weights": None if sample_weight is None else weights, "groups": groups}
    return _Data(X, labels, codes, weights, families, given), classes
